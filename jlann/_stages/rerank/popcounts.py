"""Exact keys of packed rows, by population count.

A sweep over many rows counts only the bits that *tell*: under hamming those that differ, and under jaccard those of the
query that a row lacks. A row that lacks m of the query's b bits is at least m / b away. The few rows that such a count
does not rule out then get their keys.
"""

import numpy as np

from jlann._simd import (
    Bytes,
    Floats,
    Ints,
    Words,
    below,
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
from jlann._stages.common.storage import AppendBuffer, row_of

SWEEP = 32  # rows at a time
_LANES = 4  # words at a time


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
def _telling(x: Words, q: Words, metric: int) -> int:
    """Each caller gives a constant for the metric, so that the tests of it are compiled away."""
    count, i = 0, len(q) & -_LANES
    if i:
        sums = splat(np.uint64(0), _LANES)
        for at in range(0, i, _LANES):
            apart = load(x, at, _LANES) ^ load(q, at, _LANES)
            sums += popcount(apart if metric == HAMMING else apart & load(q, at, _LANES))
        count = total(view(sums, np.int64))
    for at in range(i, min(len(q), i + _LANES - 1)):  # so few that the compiler makes no vectors of them
        count += popcount(x[at] ^ q[at] if metric == HAMMING else q[at] & ~x[at])
    return count


@subroutine
def bits_key(row: Bytes, query: Bytes, metric: int, count: float) -> float:
    """`count` is the query's number of bits."""
    x, q = view(row, np.uint64), view(query, np.uint64)
    apart = _telling(x, q, HAMMING)
    if metric == HAMMING or apart == 0:
        return np.float64(apart)
    return apart / (apart + 2 * (count - _telling(x, q, JACCARD)))


@inline
def ruled_out_from(metric: int, count: float, key: float) -> int:
    """A number of telling bits from which on no row gets below a key."""
    if metric == HAMMING:
        return int(min(key, 2.0**30))
    return int(count * 2 * key / (1 + key)) + 1 if key < 1 else 1 << 30


@inline
def _sweep_run(words: Words, q: Words, metric: int, bound: int, count: int) -> int:
    if len(q) == 1 and count == SWEEP:
        apart = load(words, 0, SWEEP) ^ q[0]
        return below(view(popcount(apart if metric == HAMMING else apart & q[0]), np.int64), bound)
    hits = 0
    for i in range(count):
        if _telling(words[i * len(q) :], q, metric) < bound:
            hits |= 1 << i
    return hits


@subroutine
def sweep_run(rows: AppendBuffer, first: int, count: int, query: Bytes, metric: int, bound: int) -> int:
    """Of up to SWEEP rows from `first` on, a mask of those that may have fewer telling bits than `bound`."""
    old, q = len(rows.base), view(query, np.uint64)
    if first < old < first + count:
        return (1 << count) - 1
    words = view(rows.base[first:] if first < old else rows.tail[first - old :], np.uint64)
    if metric == HAMMING:
        return _sweep_run(words, q, HAMMING, bound, count)
    return _sweep_run(words, q, JACCARD, bound, count)


@inline
def _sweep_listed(rows: AppendBuffer, listed: Ints, q: Words, metric: int, bound: int) -> int:
    hits = 0
    for i in range(len(listed)):
        if 0 <= listed[i] < rows.count and _telling(view(row_of(rows, listed[i]), np.uint64), q, metric) < bound:
            hits |= 1 << i
    return hits


@subroutine
def sweep_listed(rows: AppendBuffer, listed: Ints, query: Bytes, metric: int, bound: int) -> int:
    """The same for a list of rows, in which those that do not exist are passed over."""
    if metric == HAMMING:
        return _sweep_listed(rows, listed, view(query, np.uint64), HAMMING, bound)
    return _sweep_listed(rows, listed, view(query, np.uint64), JACCARD, bound)
