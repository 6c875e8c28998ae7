"""Exact keys of packed rows, by population count."""

import numpy as np

from jlann._simd import (
    Bytes,
    Floats,
    Vec,
    Words,
    equal,
    inline,
    load,
    popcount,
    shuffle,
    splat,
    subroutine,
    total,
    view,
)
from jlann._stages.common.metric import HAMMING, JACCARD

LANES = 4  # words at a time


@subroutine
def pack_query(values: Floats, packed: Bytes) -> bool:
    """Write it as a stored row is, and say whether each of its numbers is 0 or 1."""
    whole, valid = len(values) // 8, 255
    packed[whole:] = 0
    for i in range(whole):
        eight = load(values, 8 * i, 8)
        eight = shuffle(eight, eight, (7, 6, 5, 4, 3, 2, 1, 0))
        packed[i] = equal(eight, 1)
        valid &= equal(eight, 1) | equal(eight, 0)
    for i in range(8 * whole, len(values)):
        packed[whole] |= (values[i] == 1) << 7 - i % 8
        valid *= (values[i] == 1) | (values[i] == 0)
    return valid == 255


@inline
def telling(x: Vec, q: Vec, metric: int) -> Vec:
    """Under hamming the bits that differ, and under jaccard those of the query that a row lacks.

    Each caller gives a constant for the metric, so that the test of it is compiled away.
    """
    return x ^ q if metric == HAMMING else (x ^ q) & q


@inline
def _count(x: Words, q: Words, metric: int) -> int:
    sums, whole = splat(np.uint64(0), LANES), len(q) & -LANES
    for at in range(0, whole, LANES):
        sums += popcount(telling(load(x, at, LANES), load(q, at, LANES), metric))
    count = total(view(sums, np.int64))
    for at in range(whole, min(len(q), whole + LANES - 1)):  # so few that the compiler makes no vectors of them
        count += popcount(telling(x[at], q[at], metric))
    return count


@subroutine
def bits_key(row: Bytes, query: Bytes, metric: int, count: float) -> float:
    """`count` is the query's number of bits."""
    x, q = view(row, np.uint64), view(query, np.uint64)
    apart = _count(x, q, HAMMING)
    if metric == HAMMING or apart == 0:
        return np.float64(apart)
    return apart / (apart + 2 * (count - _count(x, q, JACCARD)))
