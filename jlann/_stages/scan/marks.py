"""One field in bucket order, coarsely: what lets a scan apply a filter to 32 codes at once, and skip whole buckets.

Each slot has a *mark*, one of 128, that says roughly what its row's value is. A filter wants a set of marks, which
includes those of all rows that pass it. A set of marks is two 64-bit words.
"""

import numpy as np

from jlann._simd import (
    WIDTH,
    Bytes,
    IntRows,
    Ints,
    LongRows,
    Struct,
    equal,
    inline,
    interleave,
    kernel,
    load,
    lookup,
    lowest_bit,
    popcount,
    prefetch,
    splat,
    view,
)
from jlann._stages.scan.blocks import ALL_LANES, BLOCK
from jlann._stages.scan.lists import Lists

NO_VALUE, ANY_VALUE = 126, 127  # no filter wants the first, and all want the second; the values have the lower marks
MOST_UNSCANNED = 512  # rows of one bucket
_WORDS, _PAIRS = WIDTH // 8, WIDTH // 16  # in a register
_POWERS = 0x8040201008040201 - 2**64  # the bytes 1, 2, 4 ... 128


class Marks(Struct):
    """Of the packed blocks. Rows that were added since have none."""

    blocks: int
    by_slot: Bytes  # with room to load a whole register at its last block
    by_bucket: LongRows  # the set that each has

    @staticmethod
    def of(lists: Lists, by_row: np.ndarray) -> "Marks":
        """Rows past the end of `by_row` may have any value."""
        by_slot = np.full(len(lists.packed.rows) + WIDTH, NO_VALUE, np.uint8)
        marks = Marks(len(lists.packed.data), by_slot, np.zeros((len(lists.starts) - 1, 2), np.int64))
        _mark(lists, by_row, marks)
        return marks

    def forget(self, lists: Lists, slots: np.ndarray) -> None:
        """Let these slots have any value. That misleads no search, so it is done in place."""
        self.by_slot[slots] = ANY_VALUE
        self.by_bucket[lists.starts.searchsorted(slots // BLOCK, "right") - 1, 1] |= -(2**63)


class Wanted(Struct):
    marks: Marks
    low: int
    high: int

    @staticmethod
    def of(marks: Marks, bits: int) -> "Wanted":
        """Bit i is set if mark i is wanted. ANY_VALUE, the sign of the second word, always is."""
        return Wanted(marks, (bits + 2**63) % 2**64 - 2**63, (bits >> 64) - 2**63)


UNMARKED = Wanted(Marks(0, np.zeros(0, np.uint8), np.zeros((0, 2), np.int64)), 0, 0)


@inline
def is_ruled_out(wanted: Wanted, bucket: int) -> bool:
    """Whether none of a bucket's packed rows can pass."""
    has = wanted.marks.by_bucket
    return bucket < len(has) and has[bucket, 0] & wanted.low | has[bucket, 1] & wanted.high == 0


@inline
def wanted_lanes(wanted: Wanted, block: int, marked: int) -> int:
    """A bit for each of a block's rows that may pass, where the first `marked` blocks have marks."""
    if block >= marked:
        return ALL_LANES
    marks = load(wanted.marks.by_slot, block * BLOCK, WIDTH)
    table = view(interleave(splat(wanted.low, _PAIRS), splat(wanted.high, _PAIRS)), np.uint8)
    powers = view(splat(np.int64(_POWERS), _WORDS), np.uint8)
    eights = view(view(marks, np.uint16) >> 3, np.uint8) & 15
    return ~np.int64(equal(lookup(table, eights) & lookup(powers, marks & 7), 0)) & ALL_LANES


@inline
def is_worth_scanning(wanted: Wanted, lists: Lists, bucket: int, few: float) -> bool:
    """Whether more than `few` rows to a packed block may pass. Fewer are quicker to measure than to scan for."""
    if not wanted.marks.blocks:
        return True
    first, end, count = lists.starts[bucket], lists.starts[bucket + 1], 0
    for block in range(first, first if is_ruled_out(wanted, bucket) else end):
        count += popcount(wanted_lanes(wanted, block, end))
    return count > min(few * (end - first), MOST_UNSCANNED)


@inline
def note_wanted(wanted: Wanted, lists: Lists, bucket: int, slots: Ints, count: int) -> int:
    """Add the packed slots that may pass to the first `count`, as far as there is room, and return their number."""
    first, end = lists.starts[bucket], lists.starts[bucket + 1]
    for block in range(first, first if is_ruled_out(wanted, bucket) else end):
        lanes = wanted_lanes(wanted, block, end)
        while lanes and count < len(slots):
            slots[count] = block * BLOCK + lowest_bit(lanes)
            prefetch(lists.packed.rows, slots[count])
            count, lanes = count + 1, lanes & lanes - 1
    return count


def slots_by_row(lists: Lists, copies: int) -> np.ndarray:
    """The packed slots of each row, and −1 where it has fewer."""
    slots = np.full((lists.packed.rows.max(initial=-1) + 1, copies), -1, np.int32)
    _note_slots(lists.packed.rows, slots)
    return slots


@kernel
def _mark(lists: Lists, by_row: Bytes, marks: Marks) -> None:
    for bucket in range(len(marks.by_bucket)):
        low = high = 0
        for slot in range(lists.starts[bucket] * BLOCK, lists.starts[bucket + 1] * BLOCK):
            row = lists.packed.rows[slot]
            mark = NO_VALUE if row < 0 else by_row[row] & ANY_VALUE if row < len(by_row) else ANY_VALUE
            marks.by_slot[slot] = mark
            low, high = low | (1 - (mark >> 6)) << (mark & 63), high | (mark >> 6) << (mark & 63)
        marks.by_bucket[bucket, 0], marks.by_bucket[bucket, 1] = low, high


@kernel
def _note_slots(rows: Ints, slots: IntRows) -> None:
    for slot in range(len(rows)):
        if rows[slot] >= 0:
            own = slots[rows[slot]]
            for copy in range(len(own) - 1, 0, -1):
                own[copy] = own[copy - 1]
            own[0] = slot
