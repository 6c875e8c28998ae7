"""Between scan and rerank: the best rows so far, the rows met on the way, and those that could still displace them."""

import math

import numpy as np

from jlann._base import memory
from jlann._simd import Bytes, Doubles, Floats, Ints, Longs, Struct, inline, subroutine
from jlann._stages.common.bitmap import has, insert
from jlann._stages.common.ranking import PADDING, clear_ranking, keep_best, offer_to
from jlann._stages.scan.blocks import BLOCK
from jlann._stages.scan.marks import MOST_UNSCANNED
from jlann._stages.state.prepared import PreparedQuery, is_visible

_MOST_WAITING = 512, 4096  # blocks, and where the vectors are paged; when there are more, they are measured early
MOST_DUE = _MOST_WAITING[1] * BLOCK  # rows that are measured at a time
AT_ONCE = 4  # `places` are written in runs of this many
_MOST_TOUCHED = MOST_DUE  # past this many rows it is as quick to clear the whole bitmap
SIZE, WAITING, JUDGED, TOUCHED, ENTERED, RERANKED, HIDDEN, PASSED_OVER, READS = range(9)  # the tallies
ROW = 0xFFFFFFFF  # makes the −1 of an empty slot a row that does not exist


class Shortlist(Struct):
    best_keys: Doubles  # a ranking of the lowest measured keys
    best: Ints
    blocks: Ints  # that are WAITING; the likely points of the first JUDGED have been taken
    estimates: Floats  # of their points' working keys
    lower_bounds: Floats
    places: Ints  # room for some of those points
    unscanned: Ints  # slots whose rows are to be measured without a scan
    due: Ints  # rows that are about to be measured
    due_bounds: Floats
    seen: Bytes  # a bitmap of the rows that have been measured: a row may be filed twice, and linked many times
    touched: Ints  # the rows in it, so that it can be cleared quickly
    tallies: Longs

    @staticmethod
    def of(size: int, rows: int) -> "Shortlist":
        return Shortlist(
            best_keys=memory.zeros(size + PADDING, np.float64),
            best=memory.zeros(size + PADDING, np.int32),
            blocks=np.zeros(MOST_DUE // BLOCK, np.int32),
            estimates=memory.zeros(MOST_DUE, np.float32),
            lower_bounds=memory.zeros(MOST_DUE, np.float32),
            places=np.zeros(MOST_DUE + AT_ONCE, np.int32),
            unscanned=np.zeros(3 * MOST_UNSCANNED, np.int32),
            due=np.zeros(max(MOST_DUE, size), np.int32),
            due_bounds=np.zeros(MOST_DUE, np.float32),
            seen=np.zeros(rows // 8 + 1, np.uint8),
            touched=np.zeros(_MOST_TOUCHED, np.int32),
            tallies=np.zeros(READS + 1, np.int64),
        )


@inline
def most_waiting(prepared: PreparedQuery) -> int:
    return _MOST_WAITING[1] if prepared.is_paged else _MOST_WAITING[0]


@inline
def begin(short: Shortlist, size: int) -> None:
    if short.tallies[TOUCHED] >= _MOST_TOUCHED:
        short.seen[:] = 0
    else:
        for i in range(short.tallies[TOUCHED]):
            short.seen[short.touched[i] >> 3] = 0
    short.tallies[:] = 0
    short.tallies[SIZE] = size
    clear_ranking(short.best_keys, short.best, size)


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
def mark_seen(short: Shortlist, row: int) -> int:
    """1 if the row is new, and then the caller must `note_seen` it. This has no branch on that, a coin's toss."""
    byte = short.seen[row >> 3]
    short.seen[row >> 3] = byte | 1 << (row & 7)
    return ~byte >> (row & 7) & 1


@inline
def note_seen(short: Shortlist, rows: Ints) -> None:
    touched = short.tallies[TOUCHED]
    short.touched[min(touched, _MOST_TOUCHED - len(rows)) :][: len(rows)] = rows
    short.tallies[TOUCHED] = touched + len(rows)


@inline
def keep_new(short: Shortlist, rows: Ints, count: int, new: Ints) -> int:
    """Copy the rows for which `is_new` holds, and say how many."""
    kept = 0
    for i in range(len(rows)):
        row = rows[i] & ROW
        if row < count:
            new[kept] = row
            kept += mark_seen(short, row)
    note_seen(short, new[:kept])
    return kept


@inline
def is_candidate(short: Shortlist, prepared: PreparedQuery, row: int) -> bool:
    return row < prepared.row_count and not has(short.seen, row) and is_visible(prepared, row)


@inline
def enter(short: Shortlist, key: float, row: int) -> bool:
    """Offer a measured, visible row to the list, and say whether it got in."""
    if not offer_to(short.best_keys, short.best, short.tallies[SIZE], key, row):
        return False
    short.tallies[ENTERED] += 1
    return True


@subroutine
def depth_of(short: Shortlist, prepared: PreparedQuery, count: int) -> float:
    """How far the first `count` rows of the ranking, which are mostly its worst, lie inside its last row on average.

    This is a working key, and 0 until the list is full.
    """
    keys = 0.0
    for i in range(count):
        keys += short.best_keys[i]
    return prepared.gain * (short.best_keys[0] - keys / count) if keys < math.inf else 0.0


@subroutine
def shorten(short: Shortlist, k: int) -> None:
    """Keep only the best k of the list, which is longer than k only where it is short enough to be in order."""
    if k < short.tallies[SIZE]:
        keep_best(short.best_keys, short.best, short.tallies[SIZE], k)
        short.tallies[SIZE] = k
