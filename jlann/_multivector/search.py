"""Answering checked queries: encode, then rerank candidates until enough; or exact search where that is as cheap."""

import math
from typing import Any, NamedTuple

import numpy as np

from jlann._base.threads import map_chunks
from jlann._index.subset import View
from jlann._multivector.candidates import Candidates, outside
from jlann._multivector.chamfer import Scorer, best_of, search_exactly
from jlann._multivector.snapshot import Snapshot
from jlann._multivector.stopping import FEWEST, GROWTH, WORTHWHILE, allowed_missing, missing

_STEPS_AHEAD = 3  # for which candidates are found at once: more save hard queries a search, at a cost to easy ones


class Group(NamedTuple):
    """Documents whose candidates are listed together."""

    rows: np.ndarray
    filters: dict[str, Any]  # for the index of encodings


class Plan(NamedTuple):
    """Documents added since the fit get a list of their own.

    If they are of a new kind, their encodings may all score too low for any of them to show up among the others.
    """

    candidates: Candidates
    length: int  # of the first list of candidates
    groups: list[Group]


def plan_for(snapshot: Snapshot, view: View, query_length: int, k: int, recall: float) -> Plan | None:
    """None stands for exact search."""
    if snapshot.fitted is None or recall == 1 or not view.count:
        return None
    plans, key = view.plans, (query_length, k, recall)
    try:
        return plans[key]
    except KeyError:
        pass
    candidates, table, fitted_rows = snapshot.fitted
    # More documents bring more rivals; and the best of a few are less like the query, so harder to tell apart.
    growth = max(snapshot.ids.live / fitted_rows, 1)
    narrowing = snapshot.ids.live / view.count
    length = table.fewest(query_length, k, recall) * math.sqrt(growth) * (1 + 0.25 * math.log(narrowing))
    length, plan = math.ceil(max(length, FEWEST, (0.5 + recall) * k, k)), None
    if len(plans) > 1024:
        plans.clear()
    if length <= WORTHWHILE * view.count:
        groups = plans.get("groups") or plans.setdefault("groups", _groups(snapshot, view, candidates, fitted_rows))
        plan = Plan(candidates, length, groups)
    plans[key] = plan
    return plan


def _groups(snapshot: Snapshot, view: View, candidates: Candidates, fitted_rows: int) -> list[Group]:
    def filters(rows: np.ndarray) -> dict[str, Any]:
        if len(rows) == snapshot.ids.live:
            return {}
        if 2 * len(rows) < view.total:
            return {"allow": candidates.encodings.subset(rows)}
        others = np.ones(view.total, bool)
        others[rows] = False
        return {"exclude": candidates.encodings.subset(np.flatnonzero(others))}

    parts = np.split(view.rows, [view.rows.searchsorted(fitted_rows)])
    return [Group(rows, filters(rows)) for rows in parts if len(rows)]


def nearest(
    snapshot: Snapshot, view: View, queries: list[np.ndarray], k: int, recall: float, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each query's neighbours, and their distances."""
    k = min(k, view.count)
    rows = np.empty((len(queries), k), np.int64)
    distances = np.empty((len(queries), k), np.float32)
    if not rows.size:
        return rows, distances
    plans = [plan_for(snapshot, view, len(query), k, recall) for query in queries]
    if exact := [i for i, plan in enumerate(plans) if plan is None]:
        some = [queries[i] for i in exact]
        rows[exact], distances[exact] = search_exactly(snapshot.documents, view.rows, some, k, threads)

    def answer(start: int, stop: int) -> None:
        for i in range(start, stop):
            if plan := plans[i]:
                rows[i], distances[i] = best_of(*_reranked(snapshot, plan, queries[i], k, recall), k)

    if len(queries) == 1:
        answer(0, 1)
    elif len(exact) < len(queries):
        map_chunks(answer, len(queries), 8, threads)
    return rows, distances


def explained(snapshot: Snapshot, view: View, query: np.ndarray, k: int, recall: float) -> dict[str, Any]:
    """The work that one query takes."""
    k = min(k, view.count)
    plan = plan_for(snapshot, view, len(query), k, recall)
    count = len(_reranked(snapshot, plan, query, k, recall)[0]) if plan else view.count
    return {"exact": count == view.count, "documents_reranked": count}


def _reranked(
    snapshot: Snapshot, plan: Plan, query: np.ndarray, k: int, recall: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that a query reranks, each once, and their distances."""
    encoded, score = plan.candidates.encoder._encode_query(query), Scorer(snapshot.documents, query)
    ks, allowed = np.array([k], np.int64), allowed_missing(k, recall) / len(plan.groups)

    def follow(group: Group, length: int, rivals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rerank a group's candidates until few more would enter the k nearest of them and of the rivals."""
        listed, distances = group.rows[:0], rivals[:0]
        while length <= WORTHWHILE * len(group.rows):
            done = len(distances)
            if length > len(listed):
                count = min(math.ceil((length + 1) * GROWTH**_STEPS_AHEAD), len(group.rows))
                listed = _continued(listed[:done], plan.candidates.find(encoded, count, **group.filters))
            distances = np.concatenate([distances, score(listed[done:length])[:, 0]])
            kth = np.partition(np.concatenate([distances, rivals]), k - 1)[None, k - 1 : k]
            if missing(distances[None], length, kth, ks, len(group.rows))[0, 0] <= allowed:
                return listed[:length], distances
            length = math.ceil(length * GROWTH)
        listed = _continued(listed[: len(distances)], group.rows)
        return listed, np.concatenate([distances, score(listed[len(distances) :])[:, 0]])

    rows, distances = np.empty(0, np.int64), np.empty(0, np.float32)
    for group in plan.groups:
        share = len(group.rows) / sum(len(other.rows) for other in plan.groups)
        more, theirs = follow(group, max(math.ceil(plan.length * math.sqrt(share)), FEWEST, k - len(rows)), distances)
        rows, distances = np.concatenate([rows, more]), np.concatenate([distances, theirs])
    return rows, distances


def _continued(done: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The rows that are done, then the others in their order."""
    return np.concatenate([done, rows[outside(rows, done)]]) if len(done) else rows
