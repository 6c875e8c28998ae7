"""Making sign codes. `fitted`, `simhash` and `packed` say what their offsets and scales mean."""

import math

import numpy as np

from jlann._simd import (
    ByteRows,
    FloatRows,
    Floats,
    IntRows,
    Ints,
    below,
    inline,
    kernel,
    load,
    magnitudes,
    splat,
    total,
    view,
)
from jlann._stages.common.metric import IP
from jlann._stages.project.frame import is_own_code, zero_vector_penalty
from jlann._stages.scan.blocks import HEAD
from jlann._stages.state.model import Model, to_centre


def encode(model: Model, working: np.ndarray, projected: np.ndarray, buckets: np.ndarray) -> np.ndarray:
    """A loose code for each of `buckets`, row by row."""
    codes = np.empty((buckets.size, HEAD + model.space.code_bits // 8), np.uint8)
    if is_own_code(frame := model.space.frame):
        bits = (working > (0.01 - frame.mean) * frame.scale).repeat(buckets.shape[1], axis=0)  # a 1 is far above that
        codes[:, :HEAD].view(np.float32)[:] = bits.sum(axis=1)[:, None] * [1, 0]
        codes[:, HEAD:] = np.packbits(bits, axis=1, bitorder="little")
    else:
        _encode(model, working, projected, buckets, codes)
    return codes


@inline
def _signs(y: Floats, centre: Floats, bits: Ints) -> tuple[float, float]:
    """Write the signs b of y − centre, and return ‖y − centre‖₁ and ⟨b, centre⟩."""
    size = along = zero = splat(np.float32(0), 32)
    for i in range(len(bits)):
        c = load(centre, 32 * i, 32)
        r = load(y, 32 * i, 32) - c
        bits[i] = below(zero, r)
        size += magnitudes(r)
        negative = view(r - 1e-37, np.int32) & -0x80000000  # the sign bits, with zero counted as negative
        along += view(view(c, np.int32) ^ negative, np.float32)
    return total(size), total(along)


@kernel
def _encode(
    model: Model,
    working: FloatRows,
    projected: FloatRows,
    buckets: IntRows,
    codes: ByteRows,
) -> None:
    frame, simhash = model.space.frame, model.router.key_bits > 0
    for i in range(len(codes)):
        row, copy = i // buckets.shape[1], i % buckets.shape[1]
        centre = 0 if simhash else buckets[row, copy]
        square = to_centre(model, working[row], centre, False)
        size, along = _signs(projected[row], model.projected_centres[centre], view(codes[i][HEAD:], np.int32))
        scale = -2 * (math.sqrt(square) if simhash else min(square / max(size, 1e-30), 1e15))
        rounded = (view(np.float32(scale), np.int32) + 0xFFFF) >> 16  # away from zero, which the guarantee relies on
        along *= not model.local[centre]
        offset = 0.0 if frame.metric == IP else square - view(np.int32(rounded << 16), np.float32) * along
        offset += zero_vector_penalty(frame, working[row])
        view(codes[i], np.float32)[0] = offset
        view(codes[i], np.uint16)[2] = rounded
