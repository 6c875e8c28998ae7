"""Exact search: row by row for a few queries, and behind a matrix product for many."""

import math
from typing import Any

import numpy as np

from jlann._simd import (
    Bytes,
    DoubleRows,
    FloatRows,
    Floats,
    IntRows,
    Ints,
    LongRows,
    Longs,
    Struct,
    below,
    inline,
    kernel,
    load,
    lowest_bit,
    subroutine,
)
from jlann._stages import memory
from jlann._stages.bitmap import has
from jlann._stages.frame import LONGEST, Frame, key_map, to_working, working_limit
from jlann._stages.heap import clear_heap, offer, sort_heap
from jlann._stages.metric import IP
from jlann._stages.products import PANEL, TILE, tile_products, to_panels
from jlann._stages.queries import NO_EXTRAS, Extras, query_at
from jlann._stages.rerank import Query, distance_of, dot64, exact_key, fetch_row, inline_key
from jlann._stages.scratch import Room, Scratch, scratch_with
from jlann._stages.shortlist import AHEAD
from jlann._stages.storage import SPARSE, Store, decode
from jlann._threads import map_chunks, thread_count

_ROWS_AT_ONCE = 8 * TILE
_CACHED = 1 << 18  # bytes of listed rows that need no prefetching
_STEP = 4_000_000_000  # multiplications between two looks at Ctrl-C


class ExactPlan(Struct):
    """The rows to compare a query with: those `listed`, or if none are, all but the `hidden`."""

    vectors: Store
    metric: int
    listed: Ints
    hidden: Bytes
    k: int

    @property
    def count(self) -> int:
        return len(self.listed) or len(self.vectors)

    @property
    def room(self) -> Room:
        return Room(width=1 if self.vectors.format == SPARSE else self.vectors.dim, k=self.k)

    def run(self, queries: Any, rows: np.ndarray, distances: np.ndarray, skip: np.ndarray | None = None) -> np.ndarray:
        """Answer checked queries one by one on this thread, and return the counts of work done."""
        if self.vectors.format == SPARSE:
            dense, extras = np.zeros(0, np.float32), Extras.of(sparse=queries, skip=skip)
        else:
            dense, extras = queries, NO_EXTRAS if skip is None else Extras.of(skip=skip)
        search_exactly(self, scratch_with(self.room), dense, extras, rows, distances)
        return np.array([0, 0, len(rows) * self.count])


@inline
def _row_at(plan: ExactPlan, position: int) -> int:
    return int(plan.listed[position]) if len(plan.listed) else position


@kernel
def search_exactly(
    plan: ExactPlan, scratch: Scratch, queries: Floats, extras: Extras, rows: Longs, distances: Floats
) -> int:
    """As `search`, comparing with every row."""
    k, vectors, unanswered = plan.k, plan.vectors, 0
    dim, count = 0 if vectors.format == SPARSE else vectors.dim, len(plan.listed) or vectors.rows.count
    if k > len(scratch.shortlist.best) or dim > len(scratch.working) or len(queries) * k != len(rows) * dim:
        return len(rows) // k
    scattered = len(plan.listed) * vectors.rows.base.shape[1] > _CACHED
    keys, best = scratch.shortlist.best_keys[:k], scratch.shortlist.best[:k]
    for i in range(len(rows) // k):
        query = query_at(
            vectors, plan.metric, queries[i * dim : (i + 1) * dim], extras, i, scratch.marks, scratch.spare[0]
        )
        own = extras.skip[i, 0] if len(extras.skip) else -1
        clear_heap(keys, best)
        for position in range(count if query.square < math.inf else 0):
            if scattered:
                fetch_row(vectors, plan.listed[min(position + AHEAD, count - 1)])
            row = _row_at(plan, position)
            if row != own and not has(plan.hidden, row):
                offer(keys, best, inline_key(vectors, row, query), row)
        unanswered += best[0] < 0
        sort_heap(keys, best)
        for j in range(k):
            rows[i * k + j] = best[j]
            distances[i * k + j] = distance_of(plan.metric, keys[j])
    return unanswered


class _Sieve(Struct):
    """A batch of queries on its way through the rows.

    A float32 product of working vectors, less its largest rounding error, shows which rows need an exact distance.
    """

    frame: Frame
    queries: FloatRows
    panels: FloatRows
    skip: Ints
    facts: DoubleRows  # for each query: its squared length, gain and shift
    limits: Floats  # what a row's bias − 2⟨w, v⟩ must get below
    keys: DoubleRows
    best: IntRows
    tile: FloatRows
    biases: Floats
    spare: Floats

    @staticmethod
    def of(frame: Frame, queries: np.ndarray, k: int, skip: np.ndarray) -> "_Sieve":
        count = len(queries)
        limits = np.full(memory.round_up(count, PANEL), -np.inf, np.float32)
        limits[:count] = np.inf
        return _Sieve(
            *(frame, queries, to_panels(frame.apply(queries, as_queries=True)[:, : frame.dim]), skip),
            *(np.zeros((count, 4)), limits, np.full((count, k), np.inf), np.full((count, k), -1, np.int32)),
            memory.zeros((_ROWS_AT_ONCE, len(frame.mean) + 16), np.float32),  # the 16 keep rows in different cache sets
            *(np.zeros(_ROWS_AT_ONCE, np.float32), memory.zeros(len(frame.mean), np.float32)),
        )


def search_many(
    plan: ExactPlan, frame: Frame | None, queries: Any, threads: int | None, skip: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The exact rows and distances for a batch. A dense index's `frame` lets a large batch use matrix products.

    `skip` has one column: a row that each query is not to find.
    """
    count = queries.shape[0]
    rows, distances = np.empty((count, plan.k), np.int64), np.empty((count, plan.k), np.float32)
    skip = np.full((count, 1), -1, np.int32) if skip is None else skip
    if frame is None or plan.vectors.format == SPARSE or count < 8 or plan.count < 8 * plan.k:
        chunk = max(1, min(64, 200_000_000 // max(plan.vectors.nbytes, 1)))
        map_chunks(lambda a, b: plan.run(queries[a:b], rows[a:b], distances[a:b], skip[a:b]), count, chunk, threads)
        return rows, distances

    workers = thread_count(threads)
    chunk = memory.round_up(min(-(-count // workers), max(64, (1 << 17) // frame.dim)), PANEL)
    step = memory.round_up(_STEP // (chunk * frame.dim) + 1, _ROWS_AT_ONCE)

    def sift_together(starts: range) -> None:
        sieves = [_Sieve.of(frame, queries[a : a + chunk], plan.k, skip[a : a + chunk]) for a in starts]
        for first in range(0, plan.count, step):
            last = min(first + step, plan.count)
            map_chunks(lambda i, _: _sift(plan, sieves[i], first, last), len(sieves), 1, workers)  # noqa: B023
        for a, sieve in zip(starts, sieves, strict=True):
            _finish(sieve, rows[a : a + chunk], distances[a : a + chunk])

    for at in range(0, count, chunk * workers):
        sift_together(range(at, min(at + chunk * workers, count), chunk))
    return rows, distances


@inline
def _slack(dim: int) -> float:
    return (dim + 64) * 2.0**-24


@subroutine
def _offer_hits(plan: ExactPlan, sieve: _Sieve, row: int, first: int, hits: int) -> None:
    while hits:
        i = first + lowest_bit(hits)
        hits &= hits - 1
        if i >= len(sieve.queries) or row == sieve.skip[i] or has(plan.hidden, row):
            continue
        square, gain, shift, working = sieve.facts[i, 0], sieve.facts[i, 1], sieve.facts[i, 2], sieve.facts[i, 3]
        query = Query(plan.metric, sieve.queries[i], sieve.skip[:0], plan.hidden[:0], square, sieve.spare)
        offer(sieve.keys[i], sieve.best[i], exact_key(plan.vectors, row, query), row)
        if working < LONGEST * LONGEST:
            limit = working_limit(plan.metric, sieve.keys[i, 0], gain, shift)
            limit -= 0.0 if plan.metric == IP else working * (1 - _slack(sieve.frame.dim))
            sieve.limits[i] = limit + abs(limit) * 2.0**-22 if limit > -math.inf else limit


@kernel
def _sift(plan: ExactPlan, sieve: _Sieve, first: int, last: int) -> None:
    frame, slack = sieve.frame, _slack(sieve.frame.dim)
    for i in range(0 if first else len(sieve.queries)):
        square = dot64(sieve.queries[i], sieve.queries[i])
        gain, shift = key_map(frame, sieve.queries[i], square)
        sieve.facts[i, 0], sieve.facts[i, 1], sieve.facts[i, 2] = square, gain, shift
        sieve.facts[i, 3] = to_working(frame, sieve.queries[i], True, sieve.spare)
    for start in range(first, last, _ROWS_AT_ONCE):
        count = min(_ROWS_AT_ONCE, last - start)
        for j in range(count):
            decode(plan.vectors, _row_at(plan, start + j), sieve.spare)
            square = to_working(frame, sieve.spare, False, sieve.tile[j])
            bias = -2 * slack * math.sqrt(square) if plan.metric == IP else square * (1 - slack)
            sieve.biases[j] = bias if square < LONGEST * LONGEST else -math.inf
        for panel in range(len(sieve.panels)):
            for top in range(0, count, TILE):
                j = top
                for products in tile_products(sieve.tile[top:], sieve.panels[panel]):
                    hits = below(products * -2 + sieve.biases[j], load(sieve.limits, panel * PANEL, PANEL))
                    if hits and j < count:
                        _offer_hits(plan, sieve, _row_at(plan, start + j), panel * PANEL, hits)
                    j += 1


@kernel
def _finish(sieve: _Sieve, rows: LongRows, distances: FloatRows) -> None:
    for i in range(len(rows)):
        sort_heap(sieve.keys[i], sieve.best[i])
        for j in range(rows.shape[1]):
            rows[i, j] = sieve.best[i, j]
            distances[i, j] = distance_of(sieve.frame.metric, sieve.keys[i, j])
