"""Each bucket's blocks: a packed run, then a chain of tail blocks for the rows added since."""

import numpy as np

from jlann._base import memory
from jlann._simd import ByteRows, Bytes, IntRows, Ints, Longs, Struct, inline, kernel, prefetch, view
from jlann._stages.scan.blocks import BLOCK, HEAD, Blocks, put_code

_CHUNK = 1 << 16
_LEAD = 6000  # bytes of codes being fetched while a block is scanned: enough to hide the memory's latency


class Tail(Struct):
    """Written in place by one writer while others read: a reader ignores the rows that are newer than its own count."""

    blocks: Blocks
    first: Ints  # by bucket: a block, or −1
    next: Ints  # by block
    owners: Ints  # by block: its bucket
    last: Ints  # by bucket
    sizes: Ints  # by bucket
    used: Longs  # the blocks taken, and the codes written

    @staticmethod
    def empty(buckets: int, capacity: int, bits: int) -> "Tail":
        first, chain, owners, last = (np.full(size, -1, np.int32) for size in (buckets, capacity, capacity, buckets))
        return Tail(
            Blocks.empty(capacity, bits), first, chain, owners, last, np.zeros(buckets, np.int32), np.zeros(2, np.int64)
        )

    def with_room(self, codes: int) -> "Tail":
        used = int(self.used[0])
        needed = used + min(codes, len(self.first)) + codes // BLOCK
        if needed <= len(self.next):
            return self
        grown = Tail.empty(len(self.first), max(needed, used + used // 2, 64), self.blocks.bits)
        for name in ("first", "next", "owners", "last", "sizes", "used"):
            old = getattr(self, name)
            getattr(grown, name)[: len(old)] = old
        grown.blocks.data[:used] = self.blocks.data[:used]
        grown.blocks.rows[: used * BLOCK] = self.blocks.rows[: used * BLOCK]
        return grown


class Lists(Struct):
    packed: Blocks
    starts: Ints  # each bucket's first block, and the end of the last
    tail: Tail
    lead: int  # blocks that are fetched ahead
    added: int = 0  # codes in the tail

    @staticmethod
    def of(packed: Blocks, starts: np.ndarray) -> "Lists":
        return Lists(packed, starts, Tail.empty(len(starts) - 1, 0, packed.bits), _LEAD // packed.data.shape[1] + 1)

    @staticmethod
    def laid_out(buckets: np.ndarray, count: int, bits: int, on_disk: bool = False) -> tuple["Lists", np.ndarray]:
        """Empty lists with room for one code in each of `buckets`, and those codes' slots."""
        starts = np.concatenate([[0], np.cumsum(-(-np.bincount(buckets.ravel(), minlength=count) // BLOCK))])
        slots = memory.byte_rows(buckets.size, 8, on_disk).view(np.int64).reshape(buckets.shape)
        _number(buckets, starts[:-1] * BLOCK, slots)
        return Lists.of(Blocks.empty(int(starts[-1]), bits, on_disk), starts.astype(np.int32)), slots

    @property
    def nbytes(self) -> int:
        blocks = len(self.packed.data) + int(self.tail.used[0])
        return blocks * (self.packed.data.shape[1] + 4 * BLOCK) + self.starts.nbytes

    def sizes(self) -> np.ndarray:
        """The number of codes in each bucket."""
        filled = np.concatenate([[0], np.count_nonzero(self.packed.rows.reshape(-1, BLOCK) >= 0, axis=1).cumsum()])
        return np.diff(filled[self.starts]) + self.tail.sizes

    def appended(self, buckets: np.ndarray, codes: np.ndarray, rows: np.ndarray) -> "Lists":
        """With the codes of these new rows too: one for each of a row's `buckets`."""
        if not len(rows):
            return self
        tail = self.tail.with_room(len(codes))
        if not _append(tail, buckets, codes, rows):
            raise ValueError("a code is in no bucket")
        return Lists(self.packed, self.starts, tail, self.lead, self.added + len(codes))

    def before(self, count: int) -> "Lists":
        """For a writer: without the codes that an interrupted write has left, of the rows from `count` on."""
        if self.tail.used[1] == self.added:
            return self
        return Lists.of(self.packed, self.starts).appended(*self.tail_codes(count))

    def tail_codes(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What to append to the packed codes to make this tail again, for the first `count` rows."""
        tail = self.tail
        slots = np.flatnonzero(tail.blocks.rows.view(np.uint32) < count)
        slots = slots[np.argsort(tail.blocks.rows[slots], kind="stable")]
        codes = tail.blocks.get(slots) if len(slots) else np.zeros((0, HEAD + self.packed.bits // 8), np.uint8)
        return tail.owners[slots // BLOCK, None], codes, tail.blocks.rows[slots]

    def filed(self, keep: np.ndarray) -> list[tuple[Blocks, np.ndarray, np.ndarray]]:
        """For the packed and the tail blocks, the slots and buckets of the rows that `keep` flags."""
        owners = np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))
        keep, found = np.append(keep, False), []
        for blocks, by_block in ((self.packed, owners), (self.tail.blocks, self.tail.owners)):
            slots = np.flatnonzero(keep.take(blocks.rows.view(np.uint32), mode="clip"))
            found.append((blocks, slots, by_block[slots // BLOCK]))
        return found

    def repacked(self, keep: np.ndarray) -> "Lists":
        """The codes of the rows that `keep` flags, in their order, with no tail."""
        parts = self.filed(keep)
        buckets = np.concatenate([buckets for _, _, buckets in parts])
        lists, targets = Lists.laid_out(buckets, len(self.starts) - 1, self.packed.bits)
        for blocks, slots, _ in parts:
            for at in range(0, len(slots), _CHUNK):
                some = slots[at : at + _CHUNK]
                lists.packed.put(targets[at : at + len(some)], blocks.get(some), blocks.rows[some])
            targets = targets[len(slots) :]
        return lists


# A search numbers the packed blocks first, and those of the tail after them. −1 follows a bucket's last.


@inline
def _tail_block(lists: Lists, block: int) -> int:
    return -1 if block < 0 else len(lists.packed.data) + block


@inline
def first_tail_block(lists: Lists, bucket: int) -> int:
    return _tail_block(lists, lists.tail.first[bucket])


@inline
def first_block(lists: Lists, bucket: int) -> int:
    start = int(lists.starts[bucket])
    return start if start < lists.starts[bucket + 1] else first_tail_block(lists, bucket)


@inline
def next_block(lists: Lists, block: int, bucket: int) -> int:
    if block + 1 < lists.starts[bucket + 1]:
        return block + 1
    packed = len(lists.packed.data)
    return _tail_block(lists, lists.tail.first[bucket] if block < packed else lists.tail.next[block - packed])


@inline
def codes_of(lists: Lists, block: int) -> Bytes:
    packed = lists.packed.data
    return packed[block] if block < len(packed) else lists.tail.blocks.data[block - len(packed)]


@inline
def rows_of(lists: Lists, block: int) -> Ints:
    packed = len(lists.packed.data)
    return lists.packed.rows[block * BLOCK :] if block < packed else lists.tail.blocks.rows[(block - packed) * BLOCK :]


@inline
def codes_ahead(lists: Lists, block: int, bucket: int, following: int) -> Bytes:
    """What to be fetching while a block is scanned: a later one of its bucket, or else one of the following bucket."""
    packed, end = lists.packed.data, lists.starts[bucket + 1]
    if block >= len(packed):
        return codes_of(lists, max(next_block(lists, block, bucket), 0))
    ahead = block + lists.lead
    if ahead >= end:
        ahead = min(ahead - end + lists.starts[following], lists.starts[following + 1] - 1)
    return packed[max(ahead, 0)]


@inline
def fetch_bucket(lists: Lists, bucket: int, scanned_before: int) -> None:
    """Start to read those of a bucket's first blocks that the scan of the blocks before it is too short to fetch."""
    start = np.int64(lists.starts[bucket])
    stop = min(start + max(lists.lead - scanned_before, 0), lists.starts[bucket + 1])
    codes = view(lists.packed.data[start:stop], np.uint8)
    for at in range(0, len(codes), 64):
        prefetch(codes, at)


@inline
def tail_blocks_in(lists: Lists, bucket: int) -> int:
    return (lists.tail.sizes[bucket] + BLOCK - 1) // BLOCK


@inline
def blocks_in(lists: Lists, bucket: int) -> int:
    return lists.starts[bucket + 1] - lists.starts[bucket] + tail_blocks_in(lists, bucket)


@kernel
def _number(buckets: Ints, free: Longs, slots: Longs) -> None:
    for i in range(len(buckets)):
        slots[i] = free[buckets[i]]
        free[buckets[i]] += 1


@kernel
def _append(tail: Tail, buckets: IntRows, codes: ByteRows, rows: Ints) -> int:
    tail.used[1] += len(codes)
    for i in range(len(codes)):
        row = i // buckets.shape[1]
        bucket = buckets[row, i % buckets.shape[1]]
        if not 0 <= bucket < len(tail.sizes):
            return 0
        size = tail.sizes[bucket]
        if size % BLOCK == 0:
            block = tail.used[0]
            tail.used[0] += 1
            tail.owners[block] = bucket
            if size:
                tail.next[tail.last[bucket]] = block
            else:
                tail.first[bucket] = block
            tail.last[bucket] = block
        put_code(tail.blocks, np.int64(tail.last[bucket]) * BLOCK + size % BLOCK, codes[i], rows[row])
        tail.sizes[bucket] += 1
    return 1
