"""Scoring a query against all the centres, with the scan of stage 3.

Centres lie in groups of 32 that are near each other. Each is coded by its residual from its group's middle, in one or
two planes of signs: the second holds the signs of what the first leaves over. Where those would be too rough to tell a
group's centres apart, they only say when the group is due to be scored exactly.
"""

import math

import numpy as np

from jlann._simd import (
    ByteRows,
    Bytes,
    FloatRows,
    Floats,
    HalfRows,
    IntRows,
    Struct,
    Vec,
    below,
    convert,
    inline,
    kernel,
    least,
    load,
    minimum,
    splat,
    store,
    subroutine,
    to_float,
    total,
    view,
)
from jlann._stages import memory
from jlann._stages.blocks import BLOCK, interleaved
from jlann._stages.scan import Tables, table_sums

GROUP = BLOCK
NEVER = 3e38  # the score of padding, and of buckets that have been taken
_ROUGH = 0.4  # the error of a score, against the squared distance to the next centre
_TIGHT = 0.55  # the share of its centres' squared lengths that a tight group's middle has


class Centres(Struct):
    """A centre's score is about bias − 2⟨y, centre⟩."""

    dims: int
    planes: int
    middles: HalfRows  # of the groups
    codes: ByteRows  # for each group, its planes
    scales: Floats
    offsets: Floats
    rough: Bytes  # a flag for each group
    whole: HalfRows  # the centres themselves, if any group is rough
    bias: Floats

    @staticmethod
    def of(centres: np.ndarray, bias: np.ndarray, planes: int, near: bool = True) -> "Centres":
        """`near` says that the scores which matter are those of queries near the centres."""
        dims, padding = centres.shape[1], (0, -len(centres) % GROUP)
        groups = np.pad(centres, (padding, (0, 0)), "symmetric").reshape(-1, GROUP, dims)
        bias, halves = np.pad(bias, padding, constant_values=np.inf).astype(np.float32), _halves(_middles(groups))
        middles = np.pad(halves.view(np.float16).astype(np.float32), ((0, 0), (0, dims - halves.shape[1])))
        residuals = groups - middles[:, None]
        doubts = near * _doubts(residuals, planes)
        signs, scales = np.empty((planes, len(bias), dims // 32), np.int32), np.empty(len(bias), np.float32)
        _code(residuals.reshape(-1, dims), signs[0], signs[-1], planes, scales)
        codes = np.stack([interleaved(plane.view(np.uint8)) for plane in signs], axis=1).reshape(-1, 4 * dims)
        errors = near * np.einsum("gcd,gd->gc", residuals, middles)  # what the codes get wrong at the middle
        offsets, rough = bias - (2 * errors + doubts).ravel(), doubts.any(axis=1).astype(np.uint8)
        whole = _halves(groups.reshape(-1, dims)[: len(bias) if rough.any() else 0])
        return Centres(dims, planes, halves, memory.aligned(codes), scales, offsets, rough, whole, bias)


def _halves(rows: np.ndarray) -> np.ndarray:
    return memory.aligned(rows.clip(-65504, 65504), np.float16).view(np.uint16)


def _doubts(residuals: np.ndarray, planes: int) -> np.ndarray:
    """By how much each score may be too high; or 0 in the groups where that is small against the centres' spacing."""
    squares = np.einsum("gcd,gcd->gc", residuals, residuals)
    apart = squares[:, :, None] + squares[:, None] - 2 * residuals @ residuals.swapaxes(1, 2)
    spacings = apart.min(axis=2, where=~np.eye(GROUP, dtype=bool), initial=np.inf)
    errors = squares * np.float32(1.5 / planes / math.sqrt(residuals.shape[2]))  # standard errors
    return 3 * errors * ((errors > _ROUGH * spacings).mean(axis=1, keepdims=True) > 0.25)


@kernel
def _code(residuals: FloatRows, first: IntRows, last: IntRows, planes: int, scales: Floats) -> None:
    """Write the planes, and what a code's worth is multiplied by in a score. Each residual becomes its code's error."""
    zero = splat(np.float32(0), 32)
    for j in range(len(residuals)):
        r, squares, along = residuals[j], zero, zero
        for i in range(0, len(r), 32):
            squares += load(r, i, 32) * load(r, i, 32)
        spread = math.sqrt(total(squares) / len(r))
        for i in range(0, len(r), 32):
            levels, first[j, i // 32], last[j, i // 32] = _levels(load(r, i, 32), spread, planes)
            along += levels * load(r, i, 32)
        scale = total(squares) / max(total(along), 1e-30)
        for i in range(0, len(r), 32):
            store(r, i, load(r, i, 32) - _levels(load(r, i, 32), spread, planes)[0] * scale)
        scales[j] = -2 * scale


@inline
def _levels(r: Vec, spread: float, planes: int) -> tuple[Vec, int, int]:
    """±1 for each number, or with two planes ±1 and ±3; then the bits of the first plane and of the last."""
    first = _signs(r)
    last = _signs(r - first * spread) if planes == 2 else first
    return first * (2 * planes - 2) + last, below(first * -1, 0), below(last * -1, 0)


@inline
def _signs(v: Vec) -> Vec:
    return view(view(v, np.int32) & -0x80000000 | view(np.float32(1), np.int32), np.float32)


def _middles(groups: np.ndarray) -> np.ndarray:
    """Means that a wild centre cannot drag far; or rows of no width, if they lie so near the origin that it will do."""
    lengths = np.sqrt(np.einsum("gcd,gcd->gc", groups, groups))
    usual = np.median(lengths, axis=1)
    weights = 1 / np.maximum(lengths, 2 * usual[:, None] + 1e-9)
    middles = np.einsum("gc,gcd->gd", weights / weights.sum(axis=1, keepdims=True), groups)
    return middles if (np.square(middles).sum(axis=1) > _TIGHT * usual**2).mean() > 0.2 else middles[:, :0]


_NO_ROWS, _NO_FLOATS = np.zeros((0, 0), np.uint16), np.zeros(0, np.float32)
NO_CENTRES = Centres(
    0, 0, _NO_ROWS, _NO_ROWS.view("u1"), _NO_FLOATS, _NO_FLOATS, _NO_FLOATS.view("u1"), _NO_ROWS, _NO_FLOATS
)


@subroutine
def gap(w: Floats, centre: np.ndarray, inner: bool) -> float:
    """‖w − centre‖², or −2⟨w, centre⟩ if `inner`."""
    sums = splat(np.float32(0), 32)
    for i in range(0, len(centre), 32):
        c, x = to_float(load(centre, i, 32)), load(w, i, 32)
        sums += c * x if inner else (c - x) * (c - x)
    return total(sums) * (-2.0 if inner else 1.0)


@subroutine
def score_all(centres: Centres, y: Floats, tables: Tables, scores: Floats, lowest: Floats) -> None:
    """Write each centre's score, and the lowest of each group. Short loops let the processor overlap their turns."""
    entries, codes, planes = tables.entries[: 4 * centres.dims], centres.codes, centres.planes
    for group in range(len(centres.middles)):
        sums = splat(np.int32(0), GROUP)
        for plane in range(group * planes, (group + 1) * planes):
            ahead = codes[min(plane + 2, len(codes) - 1)]
            sums += sums + convert(table_sums(codes[plane], entries, ahead), np.int32)
        store(view(scores, np.int32), GROUP * group, sums)
    for group in range(len(centres.middles)):
        lowest[group] = gap(y, centres.middles[group], True)
    origin = tables.origin * ((1 << planes) - 1) * len(entries) / len(tables.entries)
    for group in range(len(centres.middles)):
        at = GROUP * group
        products = to_float(load(view(scores, np.int32), at, GROUP)) * tables.step + origin
        lanes = products * load(centres.scales, at, GROUP) + load(centres.offsets, at, GROUP) + lowest[group]
        store(scores, at, minimum(lanes, NEVER))
        lowest[group] = least(minimum(lanes, NEVER))


@inline
def score_exactly(centres: Centres, group: int, y: Floats, scores: Floats) -> None:
    for i in range(GROUP * group, GROUP * (group + 1)):
        scores[i] = centres.bias[i] + gap(y, centres.whole[i], True)
