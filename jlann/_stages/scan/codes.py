"""Sign codes, and the estimates that they give.

With residual r = w − c from the bucket's centre, b = signs of Pr, and s = ‖r‖² / ‖Pr‖₁, the working key to a query v is

    ‖w − v‖² ≈ offset + scale · ⟨b, Pv⟩ + ‖v − c‖²       offset = ‖r‖² + 2s⟨b, Pc⟩, scale = −2s
    −2⟨w, v⟩ ≈          scale · ⟨b, Pv⟩ − 2⟨c, v⟩        under ip

This is RaBitQ's estimator (Gao and Long, 2024). A SimHash code has c = 0, offset = ‖w‖² and scale = −2‖w‖, and
‖v‖·cos(π · Hamming distance / bits) takes the place of ⟨b, Pv⟩.
"""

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
from jlann._stages.bucket.centres import gap
from jlann._stages.common.metric import COSINE, IP
from jlann._stages.scan.blocks import HEAD
from jlann._stages.state.model import Model


def encode(model: Model, working: np.ndarray, projected: np.ndarray, buckets: np.ndarray) -> tuple[np.ndarray, float]:
    """A loose code for each of `buckets`, row by row; and the *surprise*, which is by how many of their first buckets'
    spreads the points lie further out than usual, summed."""
    codes = np.empty((buckets.size, HEAD + projected.shape[1] // 8), np.uint8)
    return codes, _encode(model, model.projected_centres, model.spreads, working, projected, buckets, codes)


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


@inline
def _is_zero_vector(model: Model, w: Floats) -> bool:
    frame = model.space.frame
    for i in range(frame.dim):  # noqa: SIM110 (kernels have no generators)
        if w[i] != np.float32(-frame.mean[i] * frame.scale):
            return False
    return True


@kernel
def _encode(
    model: Model,
    centres: FloatRows,
    spreads: Floats,
    working: FloatRows,
    projected: FloatRows,
    buckets: IntRows,
    codes: ByteRows,
) -> float:
    frame, simhash, surprise = model.space.frame, model.router.key_bits > 0, 0.0
    for i in range(len(codes)):
        row, copy = i // buckets.shape[1], i % buckets.shape[1]
        centre = 0 if simhash else buckets[row, copy]
        square = gap(working[row], model.centres[centre], False)
        size, along = _signs(projected[row], centres[centre], view(codes[i][HEAD:], np.int32))
        scale = -2 * (math.sqrt(square) if simhash else min(square / max(size, 1e-30), 1e15))
        rounded = (view(np.float32(scale), np.int32) + 0xFFFF) >> 16  # away from zero, which the guarantee relies on
        offset = 0.0 if frame.metric == IP else square - view(np.int32(rounded << 16), np.float32) * along
        if frame.metric == COSINE and _is_zero_vector(model, working[row]):
            offset += frame.scale * frame.scale  # it counts as being at right angles to every query
        view(codes[i], np.float32)[0] = offset
        view(codes[i], np.uint16)[2] = rounded
        if copy == 0:
            surprise += min(square / (spreads[centre] + 1e-30), 4.0) - 1
    return surprise
