"""The inverted lists of a run of sparse rows."""

import math

import numpy as np

from jlann._base import memory
from jlann._simd import Bytes, Doubles, Floats, Ints, Longs, Struct, inline, kernel, view
from jlann._stages.common.storage import Store, entries_of

MOST_ROWS = 1 << 16  # so that a row's number takes two bytes, and a query's sums stay in the processor's cache
LANES = 16  # rows that a search bounds at once
LEVELS = 250  # of a byte that stands for a length of at most 1, and is rounded up
POSTING_BYTES = 6

# A column is common if more than one row in so many has it. A search may skip such a column's list, but the more
# columns are common, the looser is its bound on what they would have added.
_COMMON = 48
_FREE = -1
_FULLEST = 0.7  # of the hash table: its memory, against the length of a probe


class Partition(Struct):
    """For each column, its postings: the rows that have it, and their values once each row is scaled to length 1."""

    first: int  # row
    count: int
    row_entries: float  # the mean
    columns: Ints  # a hash table, with linear probing
    starts: Longs  # of each slot's postings, and then their end
    rows: Bytes  # uint16s, counted from `first`
    weights: Floats
    lengths: Doubles  # of the rows, a shade too long
    common_lengths: Bytes  # of the part of each scaled row that is in common columns, in LEVELS

    @staticmethod
    def of(vectors: Store, first: int, stop: int) -> "Partition":
        extents = vectors.rows.take(np.arange(first, stop)).view(np.int64)
        count, entries = stop - first, int(np.diff(extents).sum())
        slots = 16 + min(entries // 10, 2 * vectors.dim)
        while True:
            columns, sizes = np.full(slots, _FREE, np.int32), np.zeros(slots, np.int32)
            if _count_postings(vectors, first, stop, columns, sizes):
                break
            slots *= 2
        starts, padded = np.concatenate([[0], sizes.cumsum(dtype=np.int64)]), memory.round_up(count, LANES)
        rows, weights = np.empty(2 * entries, np.uint8), np.empty(entries, np.float32)
        by_row = memory.zeros(padded, np.float64), memory.zeros(padded, np.uint8)
        partition = Partition(first, count, entries / count, columns, starts, rows, weights, *by_row)
        _fill(partition, vectors, starts[:-1].copy())
        return partition

    @property
    def stop(self) -> int:
        return self.first + self.count


@inline
def slot_of(columns: Ints, column: int) -> int:
    """The column's slot, or else a free one, whose list is empty."""
    slot = (((column * 0x9E3779B1) & 0xFFFFFFFF) >> 1) * len(columns) >> 31
    while columns[slot] != column and columns[slot] != _FREE:
        slot = slot + 1 if slot + 1 < len(columns) else 0
    return slot


@inline
def list_size(partition: Partition, slot: int) -> int:
    return partition.starts[slot + 1] - partition.starts[slot]


@inline
def is_common(partition: Partition, slot: int) -> bool:
    return list_size(partition, slot) * _COMMON > partition.count


@kernel
def _count_postings(vectors: Store, first: int, stop: int, columns: Ints, sizes: Ints) -> int:
    """Give each column a slot and count its rows. Returns 0 if the table is too small."""
    room = int(_FULLEST * len(columns))
    for row in range(first, stop):
        entries = entries_of(vectors, row)
        for i in range(0, len(entries), 2):
            slot = slot_of(columns, entries[i])
            room -= sizes[slot] == 0
            if room < 0:
                return 0
            columns[slot] = entries[i]
            sizes[slot] += 1
    return 1


@kernel
def _fill(partition: Partition, vectors: Store, ends: Longs) -> None:
    rows = view(partition.rows, np.uint16)
    for row in range(partition.count):
        entries = entries_of(vectors, partition.first + row)
        values, square, common = view(entries, np.float32), 0.0, 0.0
        for i in range(1, len(entries), 2):
            square += np.float64(values[i]) ** 2
        scale = 1 / math.sqrt(square) if square > 0 else 0.0
        for i in range(0, len(entries), 2):
            slot, weight = slot_of(partition.columns, entries[i]), values[i + 1] * scale
            rows[ends[slot]] = row
            partition.weights[ends[slot]] = weight
            ends[slot] += 1
            common += weight * weight * is_common(partition, slot)
        partition.lengths[row] = math.sqrt(square) * (1 + 2.0**-50)  # so that a tie under l2 never seems to be a gain
        partition.common_lengths[row] = int(math.sqrt(common) * LEVELS + 1.01) if common > 0 else 0
