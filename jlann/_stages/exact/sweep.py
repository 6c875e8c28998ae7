"""Exact search of packed rows that lie together, 32 at a time.

A sweep only counts each row's `telling` bits. Under jaccard, a row that lacks m of the query's b bits is at least m / b
away. The few rows that such a count does not rule out then get their keys.
"""

import numpy as np

from jlann._simd import (
    Bytes,
    Vec,
    Words,
    below,
    convert,
    fold,
    inline,
    interleave,
    load,
    popcount,
    prefetch,
    shuffle,
    splat,
    subroutine,
    view,
    where,
)
from jlann._stages.common.metric import HAMMING, JACCARD
from jlann._stages.common.storage import AppendBuffer
from jlann._stages.rerank.popcounts import LANES, telling

SWEEP = 32  # rows
_TWICE = 2 * SWEEP
_AHEAD = 256  # words being fetched


@inline
def ruled_out_from(metric: int, count: float, key: float) -> int:
    """A number of telling bits from which on no row gets below a key, where the query has `count` bits."""
    if metric == HAMMING:
        return int(min(key, 2.0**30))
    return int(count * 2 * key / (1 + key)) + 1 if key < 1 else 1 << 30


@inline
def _counts(words: Words, at: int, width: int, q: Vec, mask: Vec, metric: int) -> tuple[Vec, Vec]:
    """For four rows, the counts of LANES words from `at` on, with two rows in the halves of each lane."""
    a = popcount(telling(load(words, at, LANES), q, metric) & mask)
    b = popcount(telling(load(words, at + width, LANES), q, metric) & mask)
    c = popcount(telling(load(words, at + 2 * width, LANES), q, metric) & mask)
    d = popcount(telling(load(words, at + 3 * width, LANES), q, metric) & mask)
    return a | b << 32, c | d << 32


@inline
def _sweep(words: Words, width: int, q: Words, metric: int, bound: int) -> int:
    if width == 2:
        for at in range(0, _TWICE, 8):
            prefetch(words, at + _AHEAD)
        counts = popcount(telling(load(words, 0, _TWICE), interleave(splat(q[0], SWEEP), splat(q[1], SWEEP)), metric))
        halves = view(convert(counts, np.int32), np.int64)
        return below((halves >> 32) + (halves & 0xFFFF), bound)
    if width == 1:
        for at in range(0, SWEEP, 8):
            prefetch(words, at + _AHEAD)
        return below(view(popcount(telling(load(words, 0, SWEEP), splat(q[0], SWEEP), metric)), np.int64), bound)
    hits, last, ones = 0, (width - 1) & -LANES, view(splat(np.int64(-1), LANES), np.uint64)
    mask = where((1 << width - last) - 1, ones, ones ^ ones)  # the last words may reach into the next row
    for row in range(0, SWEEP, 4):
        start = row * width
        prefetch(words, start + 4 * last + _AHEAD)
        prefetch(words, start + 4 * last + 8 + _AHEAD)
        first, second = _counts(words, start + last, width, load(q, last, LANES), mask, metric)
        for at in range(0, last, LANES):
            prefetch(words, start + 4 * at + _AHEAD)
            prefetch(words, start + 4 * at + 8 + _AHEAD)
            more = _counts(words, start + at, width, load(q, at, LANES), ones, metric)
            first, second = first + more[0], second + more[1]
        sums = fold(shuffle(first, second, (0, 4, 2, 6)) + shuffle(first, second, (1, 5, 3, 7)), 2)
        hits |= below(view(sums, np.int32), bound) << row
    return hits


@subroutine
def sweep(rows: AppendBuffer, first: int, query: Bytes, metric: int, bound: int) -> int:
    """Of SWEEP rows from `first` on, a mask of those that exist and may have fewer telling bits than `bound`.

    The query has room after it, up to a multiple of LANES words.
    """
    old, width, q = len(rows.base), rows.base.shape[1] // 8, view(query, np.uint64)
    run = rows.base[first:] if first < old else rows.tail[first - old : rows.count - old]
    if len(run) <= SWEEP + 1:  # the last few have no rows after them to reach into
        return (1 << min(rows.count - first, SWEEP)) - 1
    if metric == HAMMING:
        return _sweep(view(run, np.uint64), width, q, HAMMING, bound)
    return _sweep(view(run, np.uint64), width, q, JACCARD, bound)
