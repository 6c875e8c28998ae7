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
    splat,
    store,
    total,
    view,
    where,
)
from jlann._stages.common.metric import IP
from jlann._stages.project.frame import is_own_code, zero_vector_penalty
from jlann._stages.scan.anti_sparse import flatten
from jlann._stages.scan.blocks import HEAD
from jlann._stages.state.model import Model, to_centre

NO_SIGNS = np.zeros((0, 0), np.int32)
_NEARLY_AS_GOOD = 0.8  # ⟨b, y − centre⟩ for given signs, against that for the best


def encode(
    model: Model, working: np.ndarray, projected: np.ndarray, buckets: np.ndarray, signs: np.ndarray = NO_SIGNS
) -> np.ndarray:
    """A loose code for each of `buckets`, row by row. A row's own `signs` are its code if they are good enough."""
    codes = np.empty((buckets.size, HEAD + model.space.code_bits // 8), np.uint8)
    if is_own_code(frame := model.space.frame):
        bits = (working > (0.01 - frame.mean) * frame.scale).repeat(buckets.shape[1], axis=0)  # a 1 is far above that
        codes[:, :HEAD].view(np.float32)[:] = bits.sum(axis=1)[:, None] * [1, 0]
        codes[:, HEAD:] = np.packbits(bits, axis=1, bitorder="little")
    else:
        _encode(model, working, projected, buckets, signs, np.empty((5, projected.shape[1]), np.float32), codes)
    return codes


@inline
def _products(y: Floats, centre: Floats, bits: Ints) -> tuple[float, float]:
    """⟨b, y − centre⟩ and ⟨b, centre⟩, for the signs b that the bits stand for."""
    size = along = splat(np.float32(0), 32)
    for i in range(len(bits)):
        c = load(centre, 32 * i, 32)
        signs = where(np.int64(bits[i]), splat(np.float32(1), 32), splat(np.float32(-1), 32))
        size += signs * (load(y, 32 * i, 32) - c)
        along += signs * c
    return total(size), total(along)


@kernel
def _encode(
    model: Model,
    working: FloatRows,
    projected: FloatRows,
    buckets: IntRows,
    signs: IntRows,
    room: FloatRows,
    codes: ByteRows,
) -> None:
    frame, simhash = model.space.frame, model.router.key_bits > 0
    for i in range(len(codes)):
        row, copy = i // buckets.shape[1], i % buckets.shape[1]
        centre = 0 if simhash else buckets[row, copy]
        square = to_centre(model, working[row], centre, False)
        y, c, bits = projected[row], model.projected_centres[centre], view(codes[i][HEAD:], np.int32)
        for at in range(0, len(y), 32):
            store(room[0], at, load(y, at, 32) - load(c, at, 32))
        if model.is_anti_sparse:
            flatten(model.space.projector, frame.dim, room[0], room[1:])
        for word in range(len(bits)):
            bits[word] = below(splat(np.float32(0), 32), load(room[0], 32 * word, 32))
        size, along = _products(y, c, bits)
        if len(signs) and _products(y, c, signs[row])[0] >= _NEARLY_AS_GOOD * size:
            bits[:] = signs[row]
            size, along = _products(y, c, bits)
        scale = -2 * (math.sqrt(square) if simhash else min(square / max(size, 1e-30), 1e15))
        rounded = (view(np.float32(scale), np.int32) + 0xFFFF) >> 16  # away from zero, which the guarantee relies on
        along *= not model.local[centre]
        offset = 0.0 if frame.metric == IP else square - view(np.int32(rounded << 16), np.float32) * along
        offset += zero_vector_penalty(frame, working[row])
        view(codes[i], np.float32)[0] = offset
        view(codes[i], np.uint16)[2] = rounded
