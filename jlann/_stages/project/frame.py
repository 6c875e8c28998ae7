"""The working space of stages 1 to 3, where every metric is Euclidean geometry of about unit size.

A stored vector x becomes w = (x − mean) · scale, after normalising under cosine and jaccard. So does a query, except
under ip, where it is only normalised. Estimates are of the *working key*: ‖w − v‖² for a query v, or −2⟨w, v⟩ under ip.
"""

import math

import numpy as np

from jlann._base import memory
from jlann._simd import (
    Doubles,
    FloatRows,
    Floats,
    Struct,
    convert,
    inline,
    kernel,
    load,
    splat,
    store,
    subroutine,
    total,
)
from jlann._stages.common.metric import IP, by_direction, is_binary

LONGEST = 1e12  # working vectors are shortened to this, so that float32 sums of their squares stay finite
_LONGEST_OWN_CODE = 448  # bits. Longer rows get shorter codes, which keep a file small. Saved files depend on this.


class Frame(Struct):
    metric: int
    dim: int
    mean: Doubles  # padded with zeros to a multiple of 64, as are working vectors
    scale: float

    @staticmethod
    def fit(metric: int, sample: np.ndarray, centred: bool = True) -> "Frame":
        """Centre and scale by a sample's bulk, which a few wild rows must not move."""
        x, mean = sample.astype(np.float64), memory.zeros(memory.round_up(sample.shape[1], 64), np.float64)
        if by_direction(metric):
            x /= np.maximum(_lengths(x), 1e-300)[:, None]
        if centred:
            away = _lengths(x - np.median(x[:: 1 + len(x) // 64], axis=0))
            mean[: x.shape[1]] = x[away <= 100 * np.quantile(away, 0.9)].mean(axis=0)
        lengths = _lengths(x - mean[: x.shape[1]])
        lengths[lengths < 1e-10 * np.linalg.norm(mean)] = 0  # a bulk of copies is only a rounding error from its mean
        return Frame(metric, x.shape[1], mean, 1 / float(np.quantile(lengths, 0.9) or lengths.max() or 1))

    def apply(self, rows: np.ndarray, as_queries: bool = False) -> np.ndarray:
        working = np.empty((len(rows), len(self.mean)), np.float32)
        _to_working_rows(self, rows, as_queries, working)
        return working


def _lengths(x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", x, x))


@inline
def is_own_code(frame: Frame) -> bool:
    """Whether each row is bits, and so few that it is scanned as it is: see `scan.packed`."""
    return is_binary(frame.metric) and len(frame.mean) <= _LONGEST_OWN_CODE


@inline
def _move(w: Floats, unit: float, mean: Doubles, weight: float, scale: float, write: bool) -> float:
    """The squared length of (w · unit − mean · weight) · scale, and with `write` the vector itself."""
    sums = splat(0.0, 16)
    for i in range(0, len(mean), 16):
        lanes = (convert(load(w, i, 16), np.float64) * unit - load(mean, i, 16) * weight) * scale
        sums += lanes * lanes
        if write:
            store(w, i, convert(lanes, np.float32))
    return total(sums)


@subroutine
def to_working(frame: Frame, x: Floats, as_query: bool, w: Floats) -> float:
    """Write x's working vector, and return its squared length: LONGEST² if it had to be shortened."""
    w[frame.dim : len(frame.mean)] = 0
    w[: frame.dim] = x
    unit, direction = 1.0, as_query and frame.metric == IP
    if direction or by_direction(frame.metric):
        square = _move(w, 1.0, frame.mean, 0.0, 1.0, False)
        unit = 1 / math.sqrt(square) if square > 0 else 0.0
    weight, scale = (0.0, 1.0) if direction else (1.0, frame.scale)
    square = _move(w, unit, frame.mean, weight, scale, True)
    if square < LONGEST * LONGEST:
        return square
    w[: frame.dim] = x
    _move(w, unit, frame.mean, weight, scale * LONGEST / math.sqrt(square), True)
    return LONGEST * LONGEST


@subroutine
def key_map(frame: Frame, query: Floats, square: float) -> tuple[float, float]:
    """(gain, shift), where a working key is gain · key + shift. `square` is the query's squared length."""
    if frame.metric != IP:
        return frame.scale * frame.scale * (2 if by_direction(frame.metric) else 1), 0.0
    gain = 2 * frame.scale / math.sqrt(square) if square > 0 else 1.0
    sums, whole = splat(0.0, 16), frame.dim & -16
    for i in range(0, whole, 16):
        sums += convert(load(query, i, 16), np.float64) * load(frame.mean, i, 16)
    along = total(sums)
    for i in range(whole, frame.dim):
        along += query[i] * frame.mean[i]
    return gain, gain * along


@inline
def working_limit(metric: int, key: float, gain: float, shift: float) -> float:
    """The working key that a row must get below to beat `key`. Nothing beats a distance of zero."""
    return -math.inf if key == 0 and metric != IP else gain * key + shift


@inline
def zero_vector_penalty(frame: Frame, w: Floats) -> float:
    """What to add to a point's working keys: under cosine, a zero vector counts as at right angles to every query."""
    for i in range(frame.dim if by_direction(frame.metric) else 0):
        if w[i] != np.float32(-frame.mean[i] * frame.scale):
            return 0.0
    return frame.scale * frame.scale if by_direction(frame.metric) else 0.0


@kernel
def _to_working_rows(frame: Frame, rows: FloatRows, as_queries: bool, out: FloatRows) -> None:
    for i in range(len(rows)):
        to_working(frame, rows[i], as_queries, out[i])
