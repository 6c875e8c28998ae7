"""The scanned blocks that wait in a shortlist, and which of their points to measure.

Points whose estimates beat the list are *likely*, and are measured after each round. Those that beat it only within
their error wait until the end, by when the list has usually ruled them out. Only measured keys rule anything out: the
lowest of many noisy estimates lies far below the truth.

Whether a block holds such a point is close to a coin's toss, so the loops here are written not to branch on it.
"""

import math

import numpy as np

from jlann._simd import (
    Floats,
    Ints,
    Vec,
    below,
    inline,
    least,
    load,
    lowest_bit,
    maximum,
    minimum,
    most,
    popcount,
    prefetch,
    splat,
    store,
    subroutine,
    where,
)
from jlann._stages.rerank.shortlist import AT_ONCE, JUDGED, PASSED_OVER, ROW, WAITING, Shortlist, mark_seen, note_seen
from jlann._stages.scan.blocks import ALL_LANES, BLOCK
from jlann._stages.scan.lists import Lists, rows_of
from jlann._stages.state.prepared import PreparedQuery, is_visible, limit_for

_MOST_HALVINGS = 64  # of the range of the estimates: those that are still together after so many count as tied


@inline
def collect(
    short: Shortlist, lists: Lists, waiting: int, block: int, estimates: Vec, lower: Vec, limit: float, lanes: int
) -> int:
    """Put a block after the `waiting` ones if one of these lanes has a bound below the limit, and count them."""
    if lanes != ALL_LANES:
        never = splat(np.float32(math.inf), BLOCK)
        estimates, lower = where(lanes, estimates, never), where(lanes, lower, never)
    short.blocks[waiting] = block
    store(short.estimates, waiting * BLOCK, estimates)
    store(short.lower_bounds, waiting * BLOCK, lower)
    is_hit = least(lower) < np.float32(limit)
    for half in range(0, BLOCK, BLOCK // 2):  # a cache line of the rows' numbers
        prefetch(rows_of(lists, block if is_hit else 0), half)
    return waiting + is_hit


@subroutine
def take_likely(short: Shortlist, prepared: PreparedQuery, lists: Lists, count: int) -> Ints:
    """About `count` of the rows with the lowest estimates since the last call. The caller must measure them."""
    first, limit = short.tallies[JUDGED], limit_for(prepared, short.best_keys[0])
    short.tallies[JUDGED] = short.tallies[WAITING]
    estimates, due, wanted = short.estimates[first * BLOCK : short.tallies[WAITING] * BLOCK], 0, count
    while True:
        cut = _cut(estimates, wanted, limit)
        places = _places_below(estimates, cut, first * BLOCK, short.places)
        passed_over = short.tallies[PASSED_OVER]
        due = _take(short, prepared, lists, places[: 2 * wanted], due)  # further ties can wait
        if due >= count or not cut < limit:
            return short.due[:due]
        if 2 * (short.tallies[PASSED_OVER] - passed_over) > wanted:
            _strike_out_hidden(short, prepared, lists, first, limit)
        else:
            wanted = wanted * count // max(due, 1) + 1  # some of those points were hidden, or met before


@subroutine
def _strike_out_hidden(short: Shortlist, prepared: PreparedQuery, lists: Lists, first: int, limit: float) -> None:
    """Where most points are hidden, it is quicker to test them all once than to look for the likely ones among them."""
    for at in range(first, short.tallies[WAITING]):
        rows, hits = rows_of(lists, short.blocks[at]), below(load(short.estimates, at * BLOCK, BLOCK), limit)
        hidden = 0
        while hits:
            lane = lowest_bit(hits)
            hits &= hits - 1
            row = rows[lane] & ROW
            hidden |= np.int64(row < prepared.row_count and not is_visible(prepared, row)) << lane
        for keys in (short.estimates, short.lower_bounds):
            store(keys, at * BLOCK, where(hidden, splat(np.float32(math.inf), BLOCK), load(keys, at * BLOCK, BLOCK)))
        short.tallies[PASSED_OVER] += popcount(hidden)


@subroutine
def take_waiting(short: Shortlist, prepared: PreparedQuery, lists: Lists, slack: float) -> Ints:
    """The waiting rows that are not yet ruled out, which the caller must measure. `due_bounds` has their bounds.

    Lower bounds allow for the worst case, in which all neighbours tie with the last. Where they lie `slack` inside
    it, a bound is raised by that much, but at most halfway to its estimate.
    """
    bounds, limit = short.lower_bounds[: short.tallies[WAITING] * BLOCK], limit_for(prepared, short.best_keys[0])
    for at in range(0, len(bounds) if slack else 0, BLOCK):
        lower = load(bounds, at, BLOCK)
        store(bounds, at, lower - maximum((lower - load(short.estimates, at, BLOCK)) * 0.5, -slack))
    due = _take(short, prepared, lists, _places_below(bounds, limit, 0, short.places), 0)
    drop_waiting(short)
    return short.due[:due]


@inline
def drop_waiting(short: Shortlist) -> None:
    short.tallies[WAITING] = short.tallies[JUDGED] = 0


@inline
def _count_below(values: Floats, limit: float) -> int:
    count = 0
    for at in range(0, len(values), BLOCK):
        count += popcount(below(load(values, at, BLOCK), limit))
    return count


@inline
def _cut(values: Floats, count: int, limit: float) -> float:
    """A number that `count` of the values are below, or more if they tie; but at most the limit."""
    if _count_below(values, limit) <= count:
        return limit
    lows, highs = splat(np.float32(math.inf), BLOCK), splat(np.float32(-math.inf), BLOCK)
    for at in range(0, len(values), BLOCK):
        lanes = load(values, at, BLOCK)  # an empty slot's is infinite, and the sum below turns that into NaN
        lows, highs = minimum(lanes, lows), maximum(lanes + (lanes - lanes), highs)
    low, high, cut = np.float64(least(lows)), min(np.float64(most(highs)), limit), limit
    for _ in range(_MOST_HALVINGS):
        middle = (low + high) / 2
        excess = _count_below(values, middle) - count
        if excess == 0:
            return middle
        low, high, cut = (middle, high, cut) if excess < 0 else (low, middle, middle)
    return cut


@inline
def _places_below(values: Floats, limit: float, first: int, room: Ints) -> Ints:
    """The places of the values that are below the limit, counted from `first`."""
    count = 0
    for at in range(0, len(values), BLOCK):
        hits = below(load(values, at, BLOCK), limit)
        written, count = count, count + popcount(hits)
        while True:
            for i in range(AT_ONCE):  # those that are too many are written over
                room[written + i] = first + at + lowest_bit(hits)
                hits &= hits - 1
            if not hits:
                break
            written += AT_ONCE
    return room[:count]


@subroutine
def _take(short: Shortlist, prepared: PreparedQuery, lists: Lists, places: Ints, due: int) -> int:
    """Add the new, visible rows at these places to the `due` ones, and return their number."""
    rows, bounds, kept = short.due[due:], short.due_bounds[due:], 0
    for i in range(len(places)):  # a loop of its own, so that the processor waits for all these reads at once
        rows[i] = rows_of(lists, short.blocks[places[i] // BLOCK])[places[i] % BLOCK]
        prefetch(short.seen, rows[i] >> 3)
    for i in range(len(places)):
        row = rows[i] & ROW
        if row < prepared.row_count and is_visible(prepared, row):
            rows[kept], bounds[kept] = row, short.lower_bounds[places[i]]
            kept += mark_seen(short, row)
        else:
            short.tallies[PASSED_OVER] += row < prepared.row_count
    note_seen(short, rows[:kept])
    return due + kept
