"""Coding the centres' residuals in one or two planes of signs: the second holds the signs of what the first leaves."""

import math

import numpy as np

from jlann._base import memory
from jlann._simd import FloatRows, Floats, IntRows, Vec, below, inline, kernel, load, splat, store, total, view
from jlann._stages.bucket.distance import centre_distance
from jlann._stages.scan.blocks import BLOCK, interleaved

_BLUR = 0.4  # the error of a score that blurs a centre, against the squared distance to the next one
_BLURRED = 0.25  # a group with more blurred centres than this share is worth the time of exact scores
_TABLE_ERROR = 0.06  # of a score from rounded tables, against the length of the query


def coded(residuals: np.ndarray, planes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's planes as nibbles; each code's scale; and each residual less its scaled code."""
    (count, dims), errors = residuals.shape, residuals.copy()
    signs, scales = np.empty((planes, count, dims // 32), np.int32), np.empty(count, np.float32)
    _code(errors, signs[0], signs[-1], planes, scales)
    codes = np.stack([interleaved(plane.view(np.uint8)) for plane in signs], axis=1)
    return memory.aligned(codes.reshape(-1, 4 * dims)), scales, errors


def crowding_margins(residuals: np.ndarray, origins: np.ndarray, planes: int) -> np.ndarray:
    """For each group, by how much its scores may be too high; or zeros, if that is little against their spacing."""
    spacings = np.empty(len(residuals), np.float32)
    _measure_spacings(residuals, spacings)
    near, far = (np.sqrt(np.einsum("ij,ij->i", rows, rows)) for rows in (residuals, origins))
    errors = near * (1.5 / planes * near + 2 * _TABLE_ERROR * far) / math.sqrt(residuals.shape[1])
    crowded = (errors > _BLUR * spacings).reshape(-1, BLOCK).mean(axis=1, keepdims=True) > _BLURRED
    return np.where(crowded, 3 * errors.reshape(-1, BLOCK), 0).astype(np.float32)


@kernel
def _measure_spacings(points: FloatRows, out: Floats) -> None:
    """Each point's squared distance to the nearest other one in its group."""
    out[:] = math.inf
    for j in range(len(points)):
        for other in range(j & -BLOCK, j):
            square = centre_distance(points[j], points[other], False)
            out[j], out[other] = min(out[j], square), min(out[other], square)


@kernel
def _code(residuals: FloatRows, first: IntRows, last: IntRows, planes: int, scales: Floats) -> None:
    """Write the planes, and the scales that make the codes unbiased. Each residual becomes its code's error."""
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
        scales[j] = scale


@inline
def _levels(r: Vec, spread: float, planes: int) -> tuple[Vec, int, int]:
    """±1 for each number, or with two planes ±1 and ±3; then the bits of the first plane and of the last."""
    first = _signs(r)
    last = _signs(r - first * spread) if planes == 2 else first
    return first * (2 * planes - 2) + last, below(first * -1, 0), below(last * -1, 0)


@inline
def _signs(v: Vec) -> Vec:
    return view(view(v, np.int32) & -0x80000000 | view(np.float32(1), np.int32), np.float32)
