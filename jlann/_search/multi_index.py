"""All hashes within a few bits of one another, exactly, by multi-index hashing (Norouzi, Punjani and Fleet, 2012).

A hash is cut into m keys, and each key has a table. Let the numbers of *flips* f₁ + … + fₘ add up to r + 1 − m. Of two
hashes that are at most r bits apart, some key i then differs by at most fᵢ bits, so only those keys are looked up.
A search for neighbours cannot do as well: it would go on to the k-th, however far outside the radius that lies.
"""

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from jlann._base.threads import map_chunks
from jlann._search.graph import AllRows, chunks
from jlann._search.radius import Answers
from jlann._simd import Floats, Ints, Longs, Struct, Words, inline, kernel, popcount, prefetch

MOST_BITS = 64
_LOOK_UP_PRICE = 32  # in rows that are compared
_BUDGET = 128  # rows to compare for each hash, times √n. Beyond that, a search of the buckets is the quicker.
_SAMPLE = 256  # hashes on which that is counted
_CHUNK, _HITS_AT_ONCE = 1024, 1 << 18


class Tables(Struct):
    """Table t's key is `hash >> t * stride`, cut to `key_bits`. Each table holds all the hashes, in its keys' order."""

    radius: int
    stride: int
    key_bits: int
    flips: Longs  # for each table
    look_ups: Longs  # each is `table << key_bits | the bits to flip`
    starts: Longs  # by `table << key_bits | key`
    hashes: Words
    rows: Ints


class MultiIndex:
    def __init__(self, hashes: np.ndarray, tables: Tables, threads: int | None) -> None:
        self._hashes, self._tables, self._threads = hashes, tables, threads

    @staticmethod
    def of(rows: AllRows, dim: int, radius: float, threads: int | None) -> "MultiIndex | None":
        """None if it would not pay, as for a wide radius or for hashes that share most of their bits."""
        count = len(rows.ids)
        if dim > MOST_BITS or radius >= dim or not count:
            return None
        key_bits, budget, reach = count.bit_length(), _BUDGET * math.sqrt(count), int(radius)
        parts = min(max(round(dim / max(key_bits - 4, 4)), 1), reach + 1)  # about 16 rows for each key
        stride, flips = dim // parts, (reach - np.arange(parts, dtype=np.int64)) // parts
        key_bits = min(key_bits, stride)
        if _LOOK_UP_PRICE * sum(math.comb(key_bits, flip) for most in flips for flip in range(most + 1)) > budget:
            return None
        hashes = np.concatenate([_hashes(rows.as_queries(some)) for some in chunks(np.arange(count), dim)])
        tables = _tables(hashes, reach, stride, key_bits, flips)
        sample = np.unique(hashes[:: -(-count // _SAMPLE)])  # copies take one search between them
        return MultiIndex(hashes, tables, threads) if _work(tables, sample) <= budget * len(sample) else None

    def as_queries(self, rows: np.ndarray) -> np.ndarray:
        return self._hashes[rows]

    def answers(self, queries: np.ndarray) -> Iterator[Answers]:
        def answer(start: int, stop: int) -> list[Answers]:
            room = _HITS_AT_ONCE + len(self._hashes)
            rows, distances, found = np.empty(room, np.int32), np.empty(room, np.float32), []
            while start < stop:
                counts = np.zeros(stop - start, np.int64)
                done = _search(self._tables, queries[start:stop], counts, rows, distances)
                numbers, used = np.arange(start, start := start + done), counts.sum()
                found.append(Answers(numbers, counts[:done], rows[:used].copy(), distances[:used].copy()))
            return found

        found = list(chain.from_iterable(map_chunks(answer, len(queries), _CHUNK, self._threads)))
        while found:
            yield found.pop()


def _hashes(rows: Any) -> np.ndarray:
    packed = np.packbits((rows if isinstance(rows, np.ndarray) else rows.toarray()) != 0, axis=1, bitorder="little")
    return np.pad(packed, ((0, 0), (0, 8 - packed.shape[1]))).view("<u8").ravel()


def _tables(hashes: np.ndarray, radius: int, stride: int, key_bits: int, flips: np.ndarray) -> Tables:
    weights = np.zeros(1, np.int8)  # of each key, the number of its bits that are set
    for _ in range(key_bits):
        weights = np.concatenate([weights, weights + 1])
    look_ups = np.concatenate([table << key_bits | np.flatnonzero(weights <= most) for table, most in enumerate(flips)])
    starts, size = np.zeros((len(flips) << key_bits) + 1, np.int64), len(flips) * len(hashes)
    tables = Tables(
        radius, stride, key_bits, flips, look_ups, starts, np.empty(size, np.uint64), np.empty(size, np.int32)
    )
    _fill(tables, hashes)
    return tables


@inline
def _key(tables: Tables, hash: int, table: int) -> Any:
    return np.int64(hash) >> table * tables.stride & (1 << tables.key_bits) - 1


@inline
def _slot(tables: Tables, hash: int, look_up: int) -> int:
    return look_up ^ _key(tables, hash, look_up >> tables.key_bits)


@kernel
def _fill(tables: Tables, hashes: Words) -> None:
    """A counting sort."""
    for table in range(len(tables.flips)):
        for row in range(len(hashes)):
            tables.starts[_slot(tables, hashes[row], table << tables.key_bits)] += 1
    for slot in range(1, len(tables.starts)):
        tables.starts[slot] += tables.starts[slot - 1]
    for table in range(len(tables.flips)):
        for row in range(len(hashes)):
            slot = _slot(tables, hashes[row], table << tables.key_bits)
            tables.starts[slot] -= 1
            tables.hashes[tables.starts[slot]], tables.rows[tables.starts[slot]] = hashes[row], row


@kernel
def _work(tables: Tables, queries: Words) -> int:
    work = 0
    for i in range(len(queries)):
        for j in range(len(tables.look_ups)):
            slot = _slot(tables, queries[i], tables.look_ups[j])
            work += _LOOK_UP_PRICE + tables.starts[slot + 1] - tables.starts[slot]
    return work


@kernel
def _search(tables: Tables, queries: Words, counts: Longs, rows: Ints, distances: Floats) -> int:
    """Say how many queries it answered before it ran short of room."""
    used, most = 0, len(tables.rows) // len(tables.flips)
    for i in range(len(queries)):
        if used + most > len(rows):
            return i
        query, first = queries[i], used
        for j in range(len(tables.look_ups)):
            prefetch(tables.hashes, tables.starts[_slot(tables, query, tables.look_ups[j])])
        for j in range(len(tables.look_ups)):
            slot = _slot(tables, query, tables.look_ups[j])
            for at in range(tables.starts[slot], tables.starts[slot + 1]):
                apart = tables.hashes[at] ^ query
                if popcount(apart) <= tables.radius and _first_table(tables, apart) == slot >> tables.key_bits:
                    rows[used], distances[used] = tables.rows[at], popcount(apart)
                    used += 1
        counts[i] = used - first
    return len(queries)


@inline
def _first_table(tables: Tables, apart: int) -> int:
    """In which a hash is found that differs from the query in these bits. The others pass it over."""
    table = 0
    while popcount(_key(tables, apart, table)) > tables.flips[table]:
        table += 1
    return table
