"""Scoring a query against int8 centres, a group of 32 at a time."""

import numpy as np

from jlann._simd import (
    FLOATS,
    WIDTH,
    Bytes,
    Floats,
    Int8Rows,
    Struct,
    convert,
    dot4,
    join,
    load,
    magnitudes,
    maximum,
    most,
    splat,
    store,
    subroutine,
    to_float,
    view,
)
from jlann._stages import memory

GROUP = 32
NEVER = 3e38  # the score of padding, and of buckets that have been taken


class Centres(Struct):
    """Centres as int8, a group to a row: 32 centres × 4 dimensions at a time. A score is bias − 2⟨y, centre⟩."""

    levels: Int8Rows
    steps: Floats
    zeros: Floats  # what the levels sum to against a query of zeros, which is stored as 64s
    bias: Floats

    @staticmethod
    def of(centres: np.ndarray, bias: np.ndarray) -> "Centres":
        padding = (0, -len(centres) % GROUP)
        centres = np.pad(centres, (padding, (0, 0)))
        steps = np.maximum(np.abs(centres).max(axis=1, initial=0), np.float32(1e-30)) / 127
        levels = np.rint(centres / steps[:, None]).astype(np.int8)
        grouped = levels.view(np.int32).reshape(-1, GROUP, levels.shape[1] // 4).swapaxes(1, 2)
        return Centres(
            memory.aligned(grouped).view(np.int8).reshape(len(grouped), GROUP * levels.shape[1]),
            steps,
            64 * levels.sum(axis=1, dtype=np.int32).astype(np.float32),
            np.pad(np.minimum(bias, NEVER).astype(np.float32), padding, constant_values=NEVER),
        )


@subroutine
def quantise(y: Floats, levels: Bytes) -> float:
    """Write y as 64 + y / step in 7 bits, and return the step."""
    top = splat(np.float32(0), 32)
    for i in range(0, len(y), 32):
        top = maximum(top, magnitudes(load(y, i, 32)))
    step = max(most(top), 1e-30) / 63
    for i in range(0, len(y), 32):
        store(levels, i, convert(convert(load(y, i, 32) * (1 / step) + 64.5, np.int32), np.uint8))
    return step


@subroutine
def score_group(centres: Centres, group: int, query: Bytes, step: float, out: Floats) -> None:
    """Write a group's scores in their place in `out`, for a query from `quantise`."""
    levels, words = centres.levels[group], view(query, np.int32)
    a = b = c = d = splat(np.int32(0), FLOATS)
    for i in range(len(levels) // 128):
        four, at = view(splat(words[i], FLOATS), np.uint8), 128 * i
        a = dot4(a, four, load(levels, at, WIDTH))
        b = dot4(b, four, load(levels, at + WIDTH, WIDTH))
        if WIDTH == 32:
            c = dot4(c, four, load(levels, at + 64, WIDTH))
            d = dot4(d, four, load(levels, at + 96, WIDTH))
    sums = join(join(a, b), join(c, d)) if WIDTH == 32 else join(a, b)
    at = GROUP * group
    dots = (to_float(sums) - load(centres.zeros, at, GROUP)) * load(centres.steps, at, GROUP)
    store(out, at, dots * (-2 * step) + load(centres.bias, at, GROUP))
