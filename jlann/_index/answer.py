"""Running a plan over a batch of checked queries."""

from typing import Any

import numpy as np

from jlann._base.threads import map_chunks, thread_count
from jlann._file.container import IndexFileError
from jlann._index.planning import Request, exact_plan, plan_for
from jlann._index.snapshot import Snapshot
from jlann._index.subset import View
from jlann._simd.kernel import native
from jlann._stages.common.storage import SPARSE
from jlann._stages.exact.rows import ExactPlan, search_exactly
from jlann._stages.exact.sieve import search_many
from jlann._stages.search import search

_FIRST_K = 16  # of a search within a radius


def nearest(
    snapshot: Snapshot, view: View, request: Request, queries: Any, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each query's neighbours, and their distances."""
    count, k = queries.shape[0], min(request.k, view.count)
    rows, distances = np.empty((count, k), np.int64), np.empty((count, k), np.float32)
    if not rows.size:
        return rows, distances
    plan = plan_for(snapshot, view, request, count)
    if count == 1:
        plan.run(queries, rows, distances)
    elif isinstance(plan, ExactPlan):
        frame = snapshot.fitted.model.space.frame if snapshot.fitted else None
        rows, distances = search_many(plan, frame, queries, threads)
    else:
        chunk = max(1, min(64, count // (4 * thread_count(threads)), 50_000 // k))
        map_chunks(lambda a, b: plan.run(queries[a:b], rows[a:b], distances[a:b]), count, chunk, threads)

    if rows.min() < 0:  # queries too far out for the codes to say anything
        left = np.flatnonzero(rows.min(axis=1) < 0)
        rows[left], distances[left] = search_many(exact_plan(snapshot, view, k), None, queries[left], threads)
        if rows.min() < 0:
            raise IndexFileError("the index is damaged: it holds vectors that are not finite")
    return rows, distances


def shortcut(snapshot: Snapshot, view: View, request: Request) -> tuple[Any, ...] | None:
    """The kernel, plan, k and ids that answer one query, if its plan is final and the kernel needs nothing else."""
    if not (view.count and view.settled) or snapshot.vectors.format == SPARSE or snapshot.options.projection != "auto":
        return None
    plan = plan_for(snapshot, view, request, 0)
    return native(search_exactly if isinstance(plan, ExactPlan) else search), plan, plan.k, snapshot.ids.names


def within(
    snapshot: Snapshot, view: View, recall: float, queries: Any, radius: float, threads: int | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each query, ask for more and more neighbours until the last one is outside the radius."""
    with np.errstate(over="ignore"):
        limit = np.float32(radius)
    found: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    left, k = np.arange(queries.shape[0]), _FIRST_K
    while len(left):
        step, full = max(1, (1 << 22) // k), []
        for some in (left[at : at + step] for at in range(0, len(left), step)):
            answers = nearest(snapshot, view, Request(k, recall, None, None), queries[some], threads)
            for query, rows, distances in zip(some.tolist(), *answers, strict=True):
                inside = distances <= limit
                found[query] = rows[inside], distances[inside]
                if k < view.count and inside[-1]:
                    full.append(query)
        left, k = np.array(full, np.int64), 6 * k
    return [found[query] for query in range(queries.shape[0])]
