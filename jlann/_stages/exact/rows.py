"""Exact search, row by row. `sieve` does the same faster for many queries."""

import math
from typing import Any

import numpy as np

from jlann._simd import (
    Bytes,
    Doubles,
    Floats,
    Ints,
    Longs,
    Struct,
    inline,
    kernel,
    lowest_bit,
    subroutine,
)
from jlann._stages.common.bitmap import has
from jlann._stages.common.predicate import NO_PREDICATE, Predicate, is_active, rejects
from jlann._stages.common.ranking import PADDING, clear_ranking, offer_to, sort_ranking
from jlann._stages.common.storage import BITS, SPARSE, Store, room_to_decode, row_of
from jlann._stages.exact.sweep import SWEEP, ruled_out_from, sweep
from jlann._stages.rerank.distances import Query, distance_of, fetch_row, inline_key, rows_ahead
from jlann._stages.rerank.popcounts import bits_key
from jlann._stages.rerank.queries import NO_EXTRAS, Extras, name_of, query_at
from jlann._stages.state.scratch import VECTORS, WORK, Room, Scratch, scratch_with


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
        return Room(width=self.vectors.room, k=self.k)

    def run(
        self,
        queries: Any,
        rows: np.ndarray,
        distances: np.ndarray,
        skip: np.ndarray | None = None,
        predicate: Predicate = NO_PREDICATE,
    ) -> np.ndarray:
        """Answer checked queries one by one on this thread, and return the counts of work done."""
        if self.vectors.format == SPARSE:
            dense, extras = np.zeros(0, np.float32), Extras.of(sparse=queries, skip=skip)
        else:
            dense, extras = queries, NO_EXTRAS if skip is None else Extras.of(skip=skip)
        search_exactly(self, scratch_with(self.room), dense, extras, predicate, rows, distances)
        work = np.zeros(len(WORK), np.int64)
        work[VECTORS] = len(rows) * (len(predicate.listed) or self.count)
        return work


@inline
def row_at(plan: ExactPlan, position: int) -> int:
    return int(plan.listed[position]) if len(plan.listed) else position


@subroutine
def offer_swept(
    plan: ExactPlan, first: int, last: int, predicate: Predicate, query: Query, own: int, keys: Doubles, best: Ints
) -> None:
    """Offer a ranking the packed rows from `first`, which is a multiple of SWEEP, up to `last`."""
    rows, metric = plan.vectors.rows, plan.metric
    packed, bound = query.marks[: rows.base.shape[1]], ruled_out_from(metric, query.square, keys[0])
    for start in range(first, last, SWEEP):
        hits = sweep(rows, start, query.marks, metric, bound)
        while hits:
            row = start + lowest_bit(hits)
            hits &= hits - 1
            if row != own and not has(plan.hidden, row) and not (is_active(predicate) and rejects(predicate, row)):
                offer_to(keys, best, plan.k, bits_key(row_of(rows, row), packed, metric, query.square), row)
                bound = ruled_out_from(metric, query.square, keys[0])


@kernel
def search_exactly(
    plan: ExactPlan,
    scratch: Scratch,
    queries: Floats,
    extras: Extras,
    predicate: Predicate,
    rows: Longs,
    distances: Floats,
) -> int:
    """As `search`, comparing with every row of the plan that passes the predicate, or with those that it lists."""
    k, vectors, unanswered = plan.k, plan.vectors, 0
    listed = predicate.listed if len(predicate.listed) else plan.listed
    dim, count = 0 if vectors.format == SPARSE else vectors.dim, len(listed) or vectors.rows.count
    has_room = k + PADDING <= len(scratch.shortlist.best) and room_to_decode(vectors) <= len(scratch.working)
    if not has_room or len(queries) * k != len(rows) * dim:
        return len(rows) // k
    ahead, is_swept = rows_ahead(vectors), vectors.format == BITS and not len(listed)
    keys, best = scratch.shortlist.best_keys, scratch.shortlist.best
    for i in range(len(rows) // k):
        query = query_at(
            vectors, plan.metric, queries[i * dim : (i + 1) * dim], extras, i, scratch.marks, scratch.spare[0]
        )
        own = extras.skip[i, 0] if len(extras.skip) else -1
        clear_ranking(keys, best, k)
        if is_swept and query.square < math.inf:
            offer_swept(plan, 0, count, predicate, query, own, keys, best)
        for position in range(count if query.square < math.inf and not is_swept else 0):
            row = listed[position] if len(listed) else position
            if position + ahead < len(listed):
                fetch_row(vectors, listed[position + ahead])
            if row != own and not has(plan.hidden, row) and not (is_active(predicate) and rejects(predicate, row)):
                offer_to(keys, best, k, inline_key(vectors, row, query), row)
        unanswered += best[0] < 0
        sort_ranking(keys, best, k)
        for j in range(k):
            rows[i * k + j] = name_of(extras, best[j])
            distances[i * k + j] = distance_of(plan.metric, keys[j])
    return unanswered
