"""Between scan and rerank: the best rows so far, and the candidates that could still displace them.

Candidates whose estimates beat the list are *likely*, and are measured after each round. Those that beat it only
within their error wait until the end, by when the list has usually ruled them out. Only measured keys rule anything
out: the lowest of many noisy estimates lies far below the truth.
"""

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
    load,
    lowest_bit,
    maximum,
    prefetch,
    store,
    subroutine,
)
from jlann._stages.common.bitmap import has, insert
from jlann._stages.common.heap import clear_heap, offer, replace_worst, worse
from jlann._stages.common.metric import IP
from jlann._stages.common.storage import Store
from jlann._stages.rerank.distances import fetch_row, inline_key, rows_ahead
from jlann._stages.rerank.narrow import AHEAD, fetch_narrow, key_variance, narrow_key
from jlann._stages.scan.blocks import BLOCK
from jlann._stages.scan.lists import Lists, rows_of
from jlann._stages.state.probe import Probe, is_visible, limit_for

MOST_WAITING = 512  # blocks; when there are more, they are measured early
MOST_DUE = 1 << 15  # rows that are measured at a time
_MOST_TOUCHED = 1 << 14  # past this many rows it is as quick to clear the whole bitmap
SIZE, WAITING, TOUCHED, ENTERED, RERANKED, BOUNDED, HIDDEN = range(7)  # the tallies
_NARROW_Z = 4.0  # standard errors by which a narrow row must miss the list, for its stored vector to be left unread
ROW = 0xFFFFFFFF  # makes the −1 of an empty slot a row that does not exist


class Shortlist(Struct):
    best_keys: Doubles  # a heap of the lowest measured keys
    best: Ints
    likely_keys: Doubles  # a heap of this round's lowest estimates
    likely: Ints
    blocks: Ints  # that are waiting
    estimates: Floats  # of their points' working keys
    lower_bounds: Floats
    due: Ints  # rows that are about to be measured
    due_bounds: Floats
    seen: Bytes  # a bitmap of the rows that have been measured: a row may be filed twice, and linked many times
    touched: Ints  # the rows in it, so that it can be cleared quickly
    tallies: Longs

    @staticmethod
    def of(size: int, rows: int) -> "Shortlist":
        points = MOST_WAITING * BLOCK
        return Shortlist(
            best_keys=np.zeros(size, np.float64),
            best=np.zeros(size, np.int32),
            likely_keys=np.zeros(size, np.float64),
            likely=np.zeros(size, np.int32),
            blocks=np.zeros(MOST_WAITING, np.int32),
            estimates=memory.zeros(points, np.float32),
            lower_bounds=memory.zeros(points, np.float32),
            due=np.zeros(max(MOST_DUE, size), np.int32),
            due_bounds=np.zeros(points, np.float32),
            seen=np.zeros(rows // 8 + 1, np.uint8),
            touched=np.zeros(_MOST_TOUCHED, np.int32),
            tallies=np.zeros(7, np.int64),
        )


@inline
def begin(short: Shortlist, size: int) -> None:
    if short.tallies[TOUCHED] >= _MOST_TOUCHED:
        short.seen[:] = 0
    else:
        for i in range(short.tallies[TOUCHED]):
            short.seen[short.touched[i] >> 3] = 0
    short.tallies[:] = 0
    short.tallies[SIZE] = size
    clear_heap(short.likely_keys[:size], short.likely[:size])
    clear_heap(short.best_keys[:size], short.best[:size])


@inline
def is_new(short: Shortlist, row: int, count: int) -> bool:
    """True once for each row that exists."""
    if row >= count or has(short.seen, row):
        return False
    insert(short.seen, row)
    short.touched[min(short.tallies[TOUCHED], _MOST_TOUCHED - 1)] = row
    short.tallies[TOUCHED] += 1
    return True


@inline
def keep_new(short: Shortlist, rows: Ints, count: int, new: Ints) -> int:
    """Copy the rows for which `is_new` holds, and say how many. This has no branch on that, which is a coin's toss."""
    seen, kept = short.seen, 0
    for i in range(len(rows)):
        row = rows[i] & ROW
        if row < count:
            byte, new[kept] = seen[row >> 3], row
            seen[row >> 3] = byte | 1 << (row & 7)
            kept += ~byte >> (row & 7) & 1
    touched = short.tallies[TOUCHED]
    short.touched[min(touched, _MOST_TOUCHED - kept) :][:kept] = new
    short.tallies[TOUCHED] = touched + kept
    return kept


@inline
def is_candidate(short: Shortlist, probe: Probe, row: int) -> bool:
    return row < probe.row_count and not has(short.seen, row) and is_visible(probe, row)


@inline
def enter(short: Shortlist, key: float, row: int) -> None:
    """Offer a measured, visible row to the list."""
    size = short.tallies[SIZE]
    if worse(short.best_keys[0], short.best[0], key, row):
        replace_worst(short.best_keys[:size], short.best[:size], key, row)
        short.tallies[ENTERED] += 1


@inline
def collect(short: Shortlist, probe: Probe, lists: Lists, block: int, estimates: Vec, lower: Vec, limit: float) -> None:
    """Take a block in which some lower bound is below the limit."""
    at, size = short.tallies[WAITING] * BLOCK, short.tallies[SIZE]
    short.blocks[short.tallies[WAITING]] = block
    short.tallies[WAITING] += 1
    store(short.estimates, at, estimates)
    store(short.lower_bounds, at, lower)
    hits = below(estimates, min(limit, short.likely_keys[0]))
    while hits:
        lane = lowest_bit(hits)
        hits &= hits - 1
        estimate, row = short.estimates[at + lane], rows_of(lists, block)[lane] & ROW
        if estimate < short.likely_keys[0] and is_candidate(short, probe, row):
            replace_worst(short.likely_keys[:size], short.likely[:size], estimate, row)


@inline
def take_likely(short: Shortlist, count: int) -> Ints:
    """The round's likely rows, which the caller must measure."""
    size, due = short.tallies[SIZE], 0
    for i in range(size):
        if short.likely[i] >= 0:
            short.due[due] = short.likely[i]
            due += is_new(short, short.likely[i], count)
    clear_heap(short.likely_keys[:size], short.likely[:size])
    return short.due[:due]


@subroutine
def rerank(short: Shortlist, probe: Probe, vectors: Store, rows: Ints, bounds: Floats) -> None:
    """Offer visible rows by their exact keys, but for those whose lower `bounds`, if given, rule them out by then."""
    limit, ahead = limit_for(probe, short.best_keys[0]), rows_ahead(vectors)
    for i in range(-ahead, len(rows)):
        if i + ahead < len(rows) and (len(bounds) == 0 or bounds[i + ahead] < limit):
            fetch_row(vectors, rows[i + ahead])
        if i >= 0 and (len(bounds) == 0 or bounds[i] < limit):
            enter(short, inline_key(vectors, rows[i], probe.query), rows[i])
            short.tallies[RERANKED] += 1
            if len(bounds):
                limit = limit_for(probe, short.best_keys[0])


@subroutine
def _screen_and_rerank(short: Shortlist, probe: Probe, vectors: Store, rows: Ints, bounds: Floats) -> None:
    """`rerank`, after the narrow rows, if there are any, have ruled out what they can."""
    narrow, limit, inner = probe.narrow.rows, limit_for(probe, short.best_keys[0]), probe.query.metric == IP
    if narrow.codes.count and abs(limit) < math.inf and len(rows) <= len(short.due_bounds):
        reach, left = _NARROW_Z * math.sqrt(key_variance(probe.narrow, limit, inner)), 0
        for i in range(-AHEAD, len(rows)):
            if i + AHEAD < len(rows):
                fetch_narrow(narrow, rows[i + AHEAD])
            if i >= 0:
                key, square = narrow_key(probe.narrow, rows[i], inner)
                rows[left], short.due_bounds[left] = rows[i], key - reach * math.sqrt(square) if square else -math.inf
                left += short.due_bounds[left] < limit
        short.tallies[BOUNDED] += len(rows)
        rows, bounds = rows[:left], short.due_bounds
    rerank(short, probe, vectors, rows, bounds)


@inline
def rerank_likely(short: Shortlist, probe: Probe, vectors: Store) -> None:
    _screen_and_rerank(short, probe, vectors, take_likely(short, probe.row_count), short.due_bounds[:0])


@subroutine
def take_waiting(short: Shortlist, probe: Probe, lists: Lists, slack: float) -> Ints:
    """The waiting candidates that are not yet ruled out, which the caller must measure. `due_bounds` has their bounds.

    Lower bounds allow for the worst case, in which all neighbours tie with the last. Where they lie `slack` inside
    it, a bound is raised by that much, but at most halfway to its estimate.
    """
    limit, due, left = limit_for(probe, short.best_keys[0]), 0, 0
    for i in range(short.tallies[WAITING]):
        lower = load(short.lower_bounds, i * BLOCK, BLOCK)
        lower -= maximum((lower - load(short.estimates, i * BLOCK, BLOCK)) * 0.5, -slack)
        hits = below(lower, limit)
        if hits:  # fetch the numbers of all such blocks' rows before any is read
            prefetch(rows_of(lists, short.blocks[i]), lowest_bit(hits))
            store(short.lower_bounds, left * BLOCK, lower)
            short.blocks[left] = short.blocks[i]
            left += 1
    for i in range(left):
        hits = below(load(short.lower_bounds, i * BLOCK, BLOCK), limit)
        while hits:
            lane = lowest_bit(hits)
            hits &= hits - 1
            row = rows_of(lists, short.blocks[i])[lane] & ROW
            if is_candidate(short, probe, row):
                short.due[due] = row
                short.due_bounds[due] = short.lower_bounds[i * BLOCK + lane]
                due += is_new(short, row, probe.row_count)
    short.tallies[WAITING] = 0
    return short.due[:due]


@inline
def rerank_waiting(short: Shortlist, probe: Probe, lists: Lists, vectors: Store, slack: float) -> None:
    _screen_and_rerank(short, probe, vectors, take_waiting(short, probe, lists, slack), short.due_bounds)


@subroutine
def depth_of(short: Shortlist, probe: Probe, count: int) -> float:
    """How far the first `count` rows of the heap, which are mostly its worst, lie inside its last row on average.

    This is a working key, and 0 until the list is full.
    """
    keys = 0.0
    for i in range(count):
        keys += short.best_keys[i]
    return probe.gain * (short.best_keys[0] - keys / count) if keys < math.inf else 0.0


@subroutine
def shorten(short: Shortlist, k: int) -> None:
    """Keep only the best k of the list."""
    size = short.tallies[SIZE]
    if k < size:
        clear_heap(short.likely_keys[:k], short.likely[:k])
        for i in range(size):
            offer(short.likely_keys[:k], short.likely[:k], short.best_keys[i], short.best[i])
        short.best_keys[:k] = short.likely_keys
        short.best[:k] = short.likely
        short.tallies[SIZE] = k
