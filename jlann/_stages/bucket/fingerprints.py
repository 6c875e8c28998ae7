"""A hash table of the stored vectors, so that a query which is one of them finds it wherever it is filed."""

import numpy as np

from jlann._simd import (
    Bytes,
    Floats,
    Ints,
    Longs,
    Struct,
    inline,
    kernel,
    load,
    prefetch,
    splat,
    store,
    subroutine,
    view,
)
from jlann._stages.common.storage import SPARSE, Store, decode, entries_of

_ROWS_A_CHAIN = 2  # fewer take more memory, and more take more cache misses


class Fingerprints(Struct):
    """Chains of rows, newest first. One writer lengthens them in place while others read, as with `lists.Tail`."""

    heads: Ints  # a row, or −1; there are none in an index without fingerprints
    earlier: Ints  # by row: the next in its chain
    tags: Bytes  # by row: eight more bits of its hash
    written: Longs  # how many rows the chains hold; more than a reader's own count, if it is behind the writer

    @staticmethod
    def none() -> "Fingerprints":
        return Fingerprints.of_hashes(np.zeros(0, np.int32))

    @staticmethod
    def of_hashes(hashes: np.ndarray) -> "Fingerprints":
        count = len(hashes)
        heads = np.full(-(-count // _ROWS_A_CHAIN), -1, np.int32)
        table = Fingerprints(heads, np.empty(count, np.int32), np.empty(count, np.uint8), np.zeros(1, np.int64))
        _chain(table, hashes)
        return table

    @property
    def nbytes(self) -> int:
        return self.heads.nbytes + 5 * int(self.written[0])

    def has_room_for(self, count: int) -> bool:
        """Whether its chains would stay short."""
        return count <= 2 * _ROWS_A_CHAIN * len(self.heads)

    def appended(self, hashes: np.ndarray, first_row: int) -> "Fingerprints":
        if not len(self.heads):
            return self
        table, count = self, first_row + len(hashes)
        if count > len(self.earlier) or self.written[0] != first_row:  # a table from a file is always full
            table = self.copy(first_row, count + count // 2)
        _chain(table, hashes)
        return table

    def copy(self, count: int, capacity: int) -> "Fingerprints":
        """As it was with `count` rows."""
        heads, earlier, tags = self.heads.copy(), np.zeros(capacity, np.int32), np.zeros(capacity, np.uint8)
        late = np.flatnonzero(heads >= count)
        while len(late):
            earlier_rows = self.earlier.take(heads[late], mode="clip")
            heads[late] = np.where(earlier_rows < heads[late], earlier_rows, -1)  # which ends a damaged chain too
            late = late[heads[late] >= count]
        earlier[:count], tags[:count] = self.earlier[:count], self.tags[:count]
        return Fingerprints(heads, earlier, tags, np.array([count], np.int64))


def hash_rows(vectors: Store, start: int, stop: int) -> np.ndarray:
    hashes = np.empty(stop - start, np.int32)
    _hash_rows(vectors, start, np.empty(16 + vectors.room, np.float32), hashes)
    return hashes


@inline
def mixed(state: int, word: int) -> int:
    state = (state ^ word) * 0x2545F4914F6CDD1D
    return state ^ (state >> 29)


@subroutine
def hash_of(numbers: Floats, entries: Ints, lanes: Floats) -> int:
    """32 bits from a dense vector's numbers, or from a sparse one's entries. Zeros of either sign count alike."""
    sums, whole, state = splat(np.uint32(0), 16), len(numbers) & -16, 0
    for i in range(0, whole, 16):
        sums = (sums ^ view(load(numbers, i, 16) + 0.0, np.uint32)) * 0x2C1B3C6D
        sums ^= sums >> 15
    store(view(lanes, np.uint32), 0, sums)
    for i in range(8):
        state = mixed(state, view(lanes, np.int64)[i])
    for i in range(whole, len(numbers)):
        state = mixed(state, view(numbers[i] + np.float32(0), np.int32))
    for i in range(0, len(entries), 2):
        if entries[i + 1] & 0x7FFFFFFF:
            state = mixed(mixed(state, entries[i]), entries[i + 1])
    return mixed(state, 0) & 0xFFFFFFFF


@inline
def _chain_of(table: Fingerprints, hashed: int) -> int:
    return (hashed & 0xFFFFFFFF) * len(table.heads) >> 32


@inline
def fetch_chain(table: Fingerprints, hashed: int) -> None:
    prefetch(table.heads, _chain_of(table, hashed))


@inline
def next_match(table: Fingerprints, hashed: int, after: int) -> int:
    """The first row that may have this hash, or with `after` ≥ 0 the one after that row; −1 if there is none."""
    if not len(table.heads):
        return -1
    above = len(table.earlier) if after < 0 else after
    row = table.heads[_chain_of(table, hashed)] if after < 0 else table.earlier[after]
    while 0 <= row < above:  # rows descend, so even a damaged chain ends
        if table.tags[row] == hashed & 255:
            return row
        above, row = row, table.earlier[row]
    return -1


@kernel
def _hash_rows(vectors: Store, start: int, spare: Floats, hashes: Ints) -> None:
    for i in range(len(hashes)):
        if vectors.format == SPARSE:
            hashes[i] = hash_of(spare[:0], entries_of(vectors, start + i), spare)
        else:
            decode(vectors, start + i, spare[16:])
            hashes[i] = hash_of(spare[16 : 16 + vectors.dim], hashes[:0], spare)


@kernel
def _chain(table: Fingerprints, hashes: Ints) -> None:
    for i in range(len(hashes)):
        row, chain = table.written[0], _chain_of(table, hashes[i])
        table.earlier[row], table.tags[row] = table.heads[chain], hashes[i] & 255
        table.heads[chain] = row
        table.written[0] += 1
