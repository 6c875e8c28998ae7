"""Answering checked queries: encode, find candidates and rerank; or exact search where that is as cheap."""

import math
from typing import Any, NamedTuple

import numpy as np

from jlann._base.threads import map_chunks
from jlann._index.subset import View
from jlann._multivector.calibrate import WORTHWHILE, candidates_for
from jlann._multivector.candidates import Candidates
from jlann._multivector.chamfer import rerank, search_exactly
from jlann._multivector.snapshot import Snapshot
from jlann._stages.common import bitmap


class Plan(NamedTuple):
    candidates: Candidates
    length: int  # of the list of candidates
    filters: dict[str, Any]  # for the index of encodings


def plan_for(snapshot: Snapshot, view: View, k: int, recall: float) -> Plan | None:
    """None stands for exact search."""
    if snapshot.fitted is None or recall == 1 or not view.count:
        return None
    plan = view.plans.get((k, recall))
    if plan is None:
        candidates, rungs, fitted_rows = snapshot.fitted
        # More documents bring more rivals; and the best of a few are less like the query, so harder to tell apart.
        growth = max(snapshot.ids.live / fitted_rows, 1)
        narrowing = snapshot.ids.live / view.count
        length = candidates_for(rungs, k, recall) * math.sqrt(growth) * (1 + 0.25 * math.log(narrowing))
        if length > WORTHWHILE * view.count:
            return None
        if len(view.plans) > 256:
            view.plans.clear()
        plan = view.plans[k, recall] = Plan(candidates, math.ceil(length), _filters(snapshot, view, candidates))
    return plan


def _filters(snapshot: Snapshot, view: View, candidates: Candidates) -> dict[str, Any]:
    if view.count == snapshot.ids.live:
        return {}
    if 2 * view.count < view.total:
        return {"allow": candidates.encodings.subset(view.rows)}
    return {"exclude": np.flatnonzero(bitmap.unpack(view.hidden, view.total))}


def nearest(
    snapshot: Snapshot, view: View, queries: list[np.ndarray], k: int, recall: float, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each query's neighbours, and their distances."""
    k = min(k, view.count)
    rows = np.empty((len(queries), k), np.int64)
    distances = np.empty((len(queries), k), np.float32)
    if not rows.size:
        return rows, distances
    plan = plan_for(snapshot, view, k, recall)
    if plan is None:
        return search_exactly(snapshot.documents, view.rows, queries, k, threads)
    candidates, length, filters = plan

    def answer(start: int, stop: int) -> None:
        for i in range(start, stop):
            found = candidates.find(candidates.encoder._encode_query(queries[i]), length, **filters)
            rows[i], distances[i] = rerank(snapshot.documents, np.sort(found), queries[i], k)

    if len(queries) == 1:
        answer(0, 1)
    else:
        map_chunks(answer, len(queries), 8, threads)
    return rows, distances


def explained(snapshot: Snapshot, view: View, query: np.ndarray, k: int, recall: float) -> dict[str, Any]:
    """The work that one query takes."""
    plan = plan_for(snapshot, view, min(k, view.count), recall)
    return {"exact": plan is None, "documents_reranked": plan.length if plan else view.count}
