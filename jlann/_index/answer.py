"""Running a plan over a batch of checked queries."""

from typing import Any

import numpy as np

from jlann._base.threads import map_chunks, thread_count
from jlann._file.container import IndexFileError
from jlann._index.matches import Matches
from jlann._index.planning import Request, exact_plan, plan_for
from jlann._index.snapshot import Snapshot
from jlann._index.subset import View
from jlann._metadata.filters import Filter
from jlann._stages.bucket.order import alike_together
from jlann._stages.common.predicate import NO_PREDICATE, Predicate
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.exact.sieve import search_many
from jlann._stages.state.plan import Plan


def nearest_passing(
    snapshot: Snapshot, view: View, tree: Filter | None, request: Request, queries: Any, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """`nearest`, among the rows of the view that pass a filter."""
    if tree is None:
        return nearest(snapshot, view, request, queries, threads)
    matches, count = Matches.of(snapshot, view, tree), queries.shape[0]
    narrowed, predicate = matches.route(snapshot, view, request, count)
    if predicate is NO_PREDICATE:
        return nearest(snapshot, narrowed, request, queries, threads)
    rows, distances = _run(plan_for(snapshot, narrowed, request, count), predicate, queries, threads)
    if rows.min(initial=0) >= 0:
        return rows, distances
    passing = matches.own_view(snapshot, view)
    if passing.count < rows.shape[1]:  # the estimate was too high
        return nearest(snapshot, passing, request, queries, threads)
    return _completed(snapshot, passing, queries, rows, distances, threads)


def nearest(
    snapshot: Snapshot, view: View, request: Request, queries: Any, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each query's neighbours, and their distances."""
    count, k = queries.shape[0], min(request.k, view.count)
    if not count * k:
        return np.empty((count, k), np.int64), np.empty((count, k), np.float32)
    plan = plan_for(snapshot, view, request, count)
    if count > 1 and isinstance(plan, ExactPlan):
        frame = snapshot.fitted.model.space.frame if snapshot.fitted else None
        rows, distances = search_many(plan, frame, queries, threads)
    else:
        rows, distances = _run(plan, NO_PREDICATE, queries, threads)
    return _completed(snapshot, view, queries, rows, distances, threads) if rows.min() < 0 else (rows, distances)


def _completed(
    snapshot: Snapshot, view: View, queries: Any, rows: np.ndarray, distances: np.ndarray, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """With exact answers to the queries that the stages gave up on."""
    left, plan = np.flatnonzero(rows.min(axis=1) < 0), exact_plan(snapshot, view, rows.shape[1])
    rows[left], distances[left] = search_many(plan, None, queries[left], threads)
    if rows.min() < 0:
        raise IndexFileError("the index is damaged: it holds vectors that are not finite")
    return rows, distances


def _run(
    plan: Plan | ExactPlan, predicate: Predicate, queries: Any, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    count = queries.shape[0]
    rows, distances = np.empty((count, plan.k), np.int64), np.empty((count, plan.k), np.float32)
    order = alike_together(plan.model, queries, plan.k, threads) if isinstance(plan, Plan) else None

    def run(start: int, stop: int) -> None:
        at = slice(start, stop) if order is None else order[start:stop]
        answers = rows[at], distances[at]
        plan.run(queries[at], *answers, predicate=predicate)
        rows[at], distances[at] = answers

    if count == 1:
        plan.run(queries, rows, distances, predicate=predicate)
    else:
        map_chunks(run, count, max(1, min(64, count // (4 * thread_count(threads)), 50_000 // plan.k)), threads)
    return rows, distances
