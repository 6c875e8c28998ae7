"""Exact search of packed rows for many queries. They all sweep one tile of rows while that is in the cache."""

import numpy as np

from jlann._base import memory
from jlann._base.threads import map_chunks, thread_count
from jlann._simd import ByteRows, DoubleRows, Doubles, FloatRows, IntRows, LongRows, kernel
from jlann._stages.common.predicate import NO_PREDICATE, Predicate
from jlann._stages.common.ranking import PADDING, clear_ranking, sort_ranking
from jlann._stages.exact.rows import ExactPlan, offer_swept
from jlann._stages.exact.sweep import SWEEP
from jlann._stages.rerank.distances import Query, distance_of, dot64
from jlann._stages.rerank.popcounts import LANES, pack_query

_TILE = 1 << 16  # bytes
_MOST_QUERIES, _MOST_BYTES = 32, 1 << 32  # in one call, and that it sweeps between two looks at Ctrl-C


def sweep_many(
    plan: ExactPlan, queries: np.ndarray, skip: np.ndarray, threads: int | None, rows: np.ndarray, distances: np.ndarray
) -> None:
    """As `search_many`, for a plan that lists no rows."""
    width = memory.round_up(plan.vectors.rows.base.shape[1], 8 * LANES)

    def run(start: int, stop: int) -> None:
        at, shape = slice(start, stop), (stop - start, plan.k + PADDING)
        room = (
            np.empty((stop - start, width), np.uint8),
            np.empty(stop - start),
            np.empty(shape),
            np.empty(shape, np.int32),
        )
        _sweep_tiles(plan, NO_PREDICATE, queries[at], skip[at], *room, rows[at], distances[at])

    most = min(_MOST_QUERIES, _MOST_BYTES // max(plan.vectors.nbytes, 1), len(queries) // thread_count(threads))
    map_chunks(run, len(queries), max(most, 1), threads)


@kernel
def _sweep_tiles(
    plan: ExactPlan,
    predicate: Predicate,
    queries: FloatRows,
    skip: IntRows,
    packed: ByteRows,
    squares: Doubles,
    keys: DoubleRows,
    best: IntRows,
    rows: LongRows,
    distances: FloatRows,
) -> None:
    for i in range(len(queries)):
        pack_query(queries[i], packed[i])
        squares[i] = dot64(queries[i], queries[i])
        clear_ranking(keys[i], best[i], plan.k)
    count, step = plan.vectors.rows.count, (_TILE // (SWEEP * plan.vectors.rows.base.shape[1]) + 1) * SWEEP
    for first in range(0, count, step):
        for i in range(len(queries)):
            query = Query(plan.metric, queries[i], best[i][:0], packed[i], squares[i], queries[i][:0])
            offer_swept(plan, first, min(first + step, count), predicate, query, skip[i, 0], keys[i], best[i])
    for i in range(len(queries)):
        sort_ranking(keys[i], best[i], plan.k)
        for j in range(plan.k):
            rows[i, j], distances[i, j] = best[i, j], distance_of(plan.metric, keys[i, j])
