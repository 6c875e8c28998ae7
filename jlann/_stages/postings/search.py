"""Exact search of a partition, a list at a time.

With the query q and a row x scaled to length 1, and S the common columns whose lists were skipped,

    cos(q, x)  ≤  Σ qᵢxᵢ over the lists that were read  +  ‖q in S‖ · ‖x in common columns‖

That and the two lengths give a lower bound on the row's key under any metric, and only a row whose bound beats the
k-th best key is reranked. A row that shares no column with the query is bounded like any other, with a sum of 0.
"""

import math
from typing import NamedTuple

import numpy as np

from jlann._base import memory
from jlann._simd import (
    Bytes,
    DoubleRows,
    Doubles,
    FloatRows,
    Floats,
    IntRows,
    Ints,
    LongRows,
    Longs,
    Struct,
    Vec,
    below,
    convert,
    inline,
    kernel,
    load,
    lowest_bit,
    popcount,
    store,
    subroutine,
    to_float,
    view,
)
from jlann._stages.common.bitmap import has
from jlann._stages.common.heap import clear_heap, offer, sort_heap
from jlann._stages.common.metric import COSINE, IP, JACCARD
from jlann._stages.common.predicate import Predicate, is_active, rejects
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.postings.partition import LANES, LEVELS, MOST_ROWS, Partition, is_common, list_size, slot_of
from jlann._stages.rerank.distances import MARKS, Query, distance_of, exact_key, sparse_query

RERANKED, POSTINGS = range(2)  # the counts of work done

_ROUNDING = 2.0**-21  # more than float32 can lose on one posting, so that a sum with this added is an upper bound
_SAMPLED = 16  # one row in so many shows how many would be reranked
_RERANK, _RERANK_ENTRY = 100, 8  # the price of a rerank in postings: for the row, and for each of its entries
_ALIKE = 3  # common lists are read together if their worth is within this factor: fewer samples, against more postings


class Workspace(Struct):
    """One thread's working memory."""

    sums: Floats  # by row of a partition
    estimates: Doubles  # of LANES keys
    marks: Bytes
    entries: Ints  # the query, in the store's form
    slots: Longs  # of its common columns
    unread: Doubles  # its scaled values in those, or 0 once the list has been read
    work: Longs

    @staticmethod
    def of(entries: int) -> "Workspace":
        return Workspace(
            sums=memory.zeros(MOST_ROWS, np.float32),
            estimates=memory.zeros(LANES, np.float64),
            marks=np.zeros(MARKS // 8, np.uint8),
            entries=np.empty(2 * entries, np.int32),
            slots=np.empty(entries, np.int64),
            unread=np.empty(entries, np.float64),
            work=np.zeros(2, np.int64),
        )


class _Bound(NamedTuple):
    metric: int
    square: float  # the query's squared length
    length: float
    skipped: float  # ‖q in S‖, for each level of a row's common length


@kernel
def search_partition(
    plan: ExactPlan,
    partition: Partition,
    space: Workspace,
    ends: Longs,
    columns: Ints,
    values: Floats,
    skip: Ints,
    predicate: Predicate,
    keys: DoubleRows,
    best: IntRows,
) -> None:
    """Offer a partition's rows to the heap of each CSR query. They come in order, and the first starts the heaps."""
    for i in range(len(keys)):
        query, own = _query_at(plan, space, ends, columns, values, i), skip[i] if len(skip) else -1
        if partition.first == 0:
            clear_heap(keys[i], best[i])
        common = _read_rare_lists(partition, space, query)
        limit = keys[i, 0]
        if partition.first == 0:
            limit = _first_limit(plan, partition, space, query, own, predicate, keys[i], best[i])
        bound = _read_common_lists(partition, space, query, common, limit)
        for at in range(0, partition.count, LANES):
            hits = _hits(_lower_bounds(partition, space.sums, at, bound), limit)
            while hits:
                row = partition.first + at + lowest_bit(hits)
                hits &= hits - 1
                if row < partition.first + partition.count and _is_wanted(plan, predicate, own, row):
                    offer(keys[i], best[i], exact_key(plan.vectors, row, query), row)
                    limit = min(limit, keys[i, 0])  # a later row loses a tie
                    space.work[RERANKED] += 1


@kernel
def finish(
    plan: ExactPlan,
    first: int,
    space: Workspace,
    ends: Longs,
    columns: Ints,
    values: Floats,
    skip: Ints,
    predicate: Predicate,
    keys: DoubleRows,
    best: IntRows,
    rows: LongRows,
    distances: FloatRows,
) -> None:
    """Offer the rows from `first` on, which are in no partition, and write the answers."""
    for i in range(len(keys)):
        query, own = _query_at(plan, space, ends, columns, values, i), skip[i] if len(skip) else -1
        for row in range(first, plan.vectors.rows.count):
            if _is_wanted(plan, predicate, own, row):
                offer(keys[i], best[i], exact_key(plan.vectors, row, query), row)
                space.work[RERANKED] += 1
        sort_heap(keys[i], best[i])
        for j in range(plan.k):
            rows[i, j] = best[i, j]
            distances[i, j] = distance_of(plan.metric, keys[i, j])


@inline
def _query_at(plan: ExactPlan, space: Workspace, ends: Longs, columns: Ints, values: Floats, i: int) -> Query:
    entries = space.entries[: 2 * (ends[i + 1] - ends[i])]
    for j in range(len(entries) // 2):
        entries[2 * j] = columns[ends[i] + j]
        entries[2 * j + 1] = view(values[ends[i] + j], np.int32)
    return sparse_query(plan.metric, values[:0], entries, space.marks, values[:0])


@inline
def _is_wanted(plan: ExactPlan, predicate: Predicate, own: int, row: int) -> bool:
    """A partition may have rows that were added after the plan's vectors were taken."""
    if row >= plan.vectors.rows.count or row == own or has(plan.hidden, row):
        return False
    return not (is_active(predicate) and rejects(predicate, row))


@inline
def _lower_bounds(partition: Partition, sums: Floats, at: int, bound: _Bound) -> Vec:
    """On the keys of LANES rows."""
    skipped = to_float(load(partition.common_lengths, at, LANES)) * np.float32(bound.skipped)
    cosines = convert(load(sums, at, LANES) + skipped, np.float64)
    if bound.metric == COSINE:
        return cosines * -1.0 + 1.0
    lengths = load(partition.lengths, at, LANES)
    if bound.metric == IP:
        return cosines * lengths * -bound.length
    squares = lengths * lengths + bound.square
    apart = squares - cosines * lengths * (2 * bound.length)
    return apart / (squares + 1e-30) if bound.metric == JACCARD else apart


@inline
def _hits(lower_bounds: Vec, limit: float) -> int:
    return int(below(lower_bounds, limit))


@inline
def _read_list(partition: Partition, space: Workspace, slot: int, value: float) -> None:
    start, stop = partition.starts[slot], partition.starts[slot + 1]
    rows, weights, sums = view(partition.rows, np.uint16)[start:stop], partition.weights[start:stop], space.sums
    for i in range(len(rows)):
        sums[rows[i]] += weights[i] * np.float32(value) + np.float32(_ROUNDING)
    space.work[POSTINGS] += len(rows)


@subroutine
def _read_rare_lists(partition: Partition, space: Workspace, query: Query) -> int:
    """Start the sums, and set the query's common columns aside. Returns how many those are."""
    space.sums[: len(partition.lengths)] = 0
    count, common = len(query.entries) // 2, 0
    for i in range(count):  # apart from the next loop, so that the cache misses overlap
        space.slots[i] = slot_of(partition.columns, query.entries[2 * i])
    for i in range(count if query.square > 0 else 0):
        slot, value = space.slots[i], view(query.entries[2 * i + 1], np.float32) / math.sqrt(query.square)
        if is_common(partition, slot):
            space.slots[common] = slot
            space.unread[common] = value
            common += 1
        else:
            _read_list(partition, space, slot, value)
    return common


@subroutine
def _first_limit(
    plan: ExactPlan,
    partition: Partition,
    space: Workspace,
    query: Query,
    own: int,
    predicate: Predicate,
    keys: Doubles,
    best: Ints,
) -> float:
    """A key that k rows are below: those that the sums so far make the best. It borrows their empty heap."""
    bound = _Bound(query.metric, query.square, math.sqrt(query.square), 0.0)
    for at in range(0, partition.count, LANES):
        estimates = _lower_bounds(partition, space.sums, at, bound)
        hits = _hits(estimates, keys[0])
        store(space.estimates, 0, estimates)
        while hits:
            lane = lowest_bit(hits)
            hits &= hits - 1
            if at + lane < partition.count and _is_wanted(plan, predicate, own, at + lane):
                offer(keys, best, space.estimates[lane], at + lane)
    limit = math.inf
    if best[0] >= 0:
        limit = -math.inf
        for i in range(len(best)):
            limit = max(limit, exact_key(plan.vectors, best[i], query))
    clear_heap(keys, best)
    return limit + abs(limit) * 1e-9 + 1e-300


@subroutine
def _read_common_lists(partition: Partition, space: Workspace, query: Query, count: int, limit: float) -> _Bound:
    """Read those that tighten the bound most for their size, for as long as that is cheaper than reranking."""
    slots, unread = space.slots[:count], space.unread[:count]
    while True:
        square = most_worth = 0.0
        for i in range(count):
            square += unread[i] ** 2
            most_worth = max(most_worth, unread[i] ** 2 / list_size(partition, slots[i]))
        skipped = (math.sqrt(square) + _ROUNDING) / LEVELS if square > 0 else 0.0
        bound = _Bound(query.metric, query.square, math.sqrt(query.square), skipped)
        if not most_worth > 0:
            return bound

        postings = reranks = 0
        for i in range(count):
            size = list_size(partition, slots[i])
            postings += size if _ALIKE * unread[i] ** 2 >= most_worth * size else 0
        for at in range(0, partition.count, _SAMPLED * LANES):
            reranks += _SAMPLED * popcount(_hits(_lower_bounds(partition, space.sums, at, bound), limit))
        if reranks * (_RERANK + _RERANK_ENTRY * partition.row_entries) < postings:
            return bound
        for i in range(count):
            if _ALIKE * unread[i] ** 2 >= most_worth * list_size(partition, slots[i]):
                _read_list(partition, space, slots[i], unread[i])
                unread[i] = 0
