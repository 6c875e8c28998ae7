"""Between scan and rerank: the candidates whose estimates, less their error, could still be among the k nearest."""

import math

import numpy as np

from jlann._base import memory
from jlann._simd import (
    Bytes,
    Doubles,
    Floats,
    Ints,
    Longs,
    Struct,
    Vec,
    below,
    inline,
    lowest_bit,
    store,
    subroutine,
)
from jlann._stages.common.bitmap import has, insert
from jlann._stages.common.heap import clear_heap, offer, replace_worst
from jlann._stages.common.storage import Store
from jlann._stages.project.frame import working_limit
from jlann._stages.rerank.distances import Query, fetch_row, inline_key, rows_ahead
from jlann._stages.scan.blocks import BLOCK

ADMITTED = 1 << 32  # marks a candidate that has passed `admit`
ROW = ADMITTED - 1
WAITING, TOUCHED, IMPROVED, RERANKED, BARRED = range(5)  # the tallies


class Shortlist(Struct):
    rows: Longs  # of the candidates
    bounds: Floats  # their lowest plausible working keys
    lanes: Floats
    hope_keys: Doubles  # a heap of the k lowest estimates, each raised by its standard error
    hopes: Ints  # their places among the candidates
    best_keys: Doubles  # a heap of the k lowest exact keys
    best: Ints
    due: Longs
    seen: Bytes  # a bitmap, since a row may be filed twice
    touched: Ints  # the rows in it, so that it can be cleared quickly
    tallies: Longs

    @staticmethod
    def of(k: int, rows: int) -> "Shortlist":
        room = room_for(k)
        return Shortlist(
            rows=np.zeros(room, np.int64),
            bounds=np.zeros(room, np.float32),
            lanes=memory.zeros(2 * BLOCK, np.float32),
            hope_keys=np.zeros(k, np.float64),
            hopes=np.zeros(k, np.int32),
            best_keys=np.zeros(k, np.float64),
            best=np.zeros(k, np.int32),
            due=np.zeros(k, np.int64),
            seen=np.zeros(rows // 8 + 1, np.uint8),
            touched=np.zeros(room, np.int32),
            tallies=np.zeros(5, np.int64),
        )


@inline
def room_for(k: int) -> int:
    """How many candidates may wait. A larger list, left from another search, must not change the answer."""
    return 2048 + 16 * min(k, 4096)


@inline
def begin(short: Shortlist, k: int) -> None:
    if short.tallies[TOUCHED] > len(short.touched):
        short.seen[:] = 0
    else:
        for i in range(short.tallies[TOUCHED]):
            short.seen[short.touched[i] >> 3] = 0
    short.tallies[:] = 0
    clear_heap(short.hope_keys[:k], short.hopes[:k])
    clear_heap(short.best_keys[:k], short.best[:k])


@inline
def admit(short: Shortlist, row: int, count: int, hidden: Bytes) -> bool:
    """True once for each row that this search may return."""
    if row >= count or has(short.seen, row):
        return False
    insert(short.seen, row)
    short.touched[min(short.tallies[TOUCHED], len(short.touched) - 1)] = row
    short.tallies[TOUCHED] += 1
    short.tallies[BARRED] += has(hidden, row)
    return not has(hidden, row)


@inline
def collect(
    short: Shortlist, k: int, rows: Ints, lower: Vec, upper: Vec, limit: float, count: int, hidden: Bytes
) -> None:
    """Take the points of a block whose lower bounds are below the limit."""
    hits, waiting = below(lower, limit), short.tallies[WAITING]
    store(short.lanes, 0, lower)
    store(short.lanes, BLOCK, upper)
    while hits:
        lane = lowest_bit(hits)
        hits &= hits - 1
        row, hope = rows[lane] & ROW, short.lanes[BLOCK + lane]
        if hope < min(limit, short.hope_keys[0]) and admit(short, row, count, hidden):
            replace_worst(short.hope_keys[:k], short.hopes[:k], hope, waiting)
            short.tallies[IMPROVED] = 1
            row |= ADMITTED
        short.rows[waiting] = row
        short.bounds[waiting] = short.lanes[lane]
        waiting += 1
    short.tallies[WAITING] = waiting


@inline
def count_hidden(short: Shortlist, hidden: Bytes, limit: float) -> tuple[int, int]:
    """Of the waiting candidates that are still good enough, how many are hidden and how many are not."""
    barred = good = 0
    for i in range(short.tallies[WAITING]):
        if short.bounds[i] < limit:
            barred += has(hidden, short.rows[i] & ROW)
            good += 1
    return barred, good - barred


@subroutine
def _rerank(
    short: Shortlist, k: int, rows: Longs, bounds: Floats, vectors: Store, query: Query, gain: float, shift: float
) -> float:
    """Compute the exact keys of the rows whose `bounds`, if given, are still good enough. Returns the new limit."""
    keys, best = short.best_keys[:k], short.best[:k]
    limit = working_limit(query.metric, keys[0], gain, shift)
    ahead = rows_ahead(vectors)
    for i in range(-ahead, len(rows)):
        if i + ahead < len(rows) and (len(bounds) == 0 or bounds[i + ahead] < limit):
            fetch_row(vectors, rows[i + ahead])
        if i >= 0 and (len(bounds) == 0 or bounds[i] < limit):
            offer(keys, best, inline_key(vectors, rows[i], query), rows[i])
            limit = working_limit(query.metric, keys[0], gain, shift)
            short.tallies[RERANKED] += 1
    return limit


@subroutine
def settle(short: Shortlist, k: int, vectors: Store, hidden: Bytes, query: Query, gain: float, shift: float) -> float:
    """Rerank the candidates and return the new limit. The k likeliest go first, which spares most of the rest."""
    due = 0
    for i in range(k):
        if short.hopes[i] >= 0:
            short.due[due] = short.rows[short.hopes[i]] & ROW
            short.bounds[short.hopes[i]] = math.inf
            due += 1
    clear_heap(short.hope_keys[:k], short.hopes[:k])
    limit = _rerank(short, k, short.due[:due], short.bounds[:0], vectors, query, gain, shift)
    left = 0
    for i in range(short.tallies[WAITING]):
        row = short.rows[i]
        if short.bounds[i] < limit and (row >= ADMITTED or admit(short, row, vectors.rows.count, hidden)):
            short.rows[left] = row & ROW
            short.bounds[left] = short.bounds[i]
            left += 1
    short.tallies[WAITING] = 0
    return _rerank(short, k, short.rows[:left], short.bounds, vectors, query, gain, shift)
