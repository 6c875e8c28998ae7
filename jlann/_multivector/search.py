"""Answering checked queries: encode, then rerank candidates until enough; or exact search where that is as cheap."""

import math
from typing import Any, NamedTuple

import numpy as np

from jlann._base.threads import map_chunks
from jlann._multivector.calibrate import RecallTable
from jlann._multivector.candidates import Candidates, outside
from jlann._multivector.chamfer import Scorer, best_of, search_exactly
from jlann._multivector.documents import Documents
from jlann._multivector.stopping import FEWEST, GROWTH, WORTHWHILE, allowed_missing, missing
from jlann._segment.protocol import View

_STEPS_AHEAD = 3  # for which candidates are found at once: more save hard queries a search, at a cost to easy ones


class Encoded(NamedTuple):
    """What is built for documents that are too many for exact search."""

    candidates: Candidates
    table: RecallTable
    rows: int  # how many it was built from


class Group(NamedTuple):
    """Documents whose candidates are listed together."""

    rows: np.ndarray
    view: View  # of their encodings


class Reranking(NamedTuple):
    """Documents added since the fit get a list of their own.

    If they are of a new kind, their encodings may all score too low for any of them to show up among the others.
    """

    candidates: Candidates
    length: int  # of the first list of candidates
    groups: list[Group]


def plan_for(encoded: Encoded | None, view: View, query_length: int, k: int, recall: float) -> Reranking | None:
    """None stands for exact search."""
    if encoded is None or recall == 1 or not view.count:
        return None
    plans, key = view.plans, (query_length, k, recall)
    try:
        return plans[key]
    except KeyError:
        pass
    candidates, table, fitted_rows = encoded
    # More documents bring more rivals; and the best of a few are less like the query, so harder to tell apart.
    growth = max(view.live / fitted_rows, 1)
    narrowing = view.live / view.count
    length = table.fewest(query_length, k, recall) * math.sqrt(growth) * (1 + 0.25 * math.log(narrowing))
    length, plan = math.ceil(max(length, FEWEST, (0.5 + recall) * k, k)), None
    if len(plans) > 1024:
        plans.clear()
    if length <= WORTHWHILE * view.count:
        groups = plans.get("groups") or plans.setdefault("groups", _groups(view, candidates, fitted_rows))
        plan = Reranking(candidates, length, groups)
    plans[key] = plan
    return plan


def _groups(view: View, candidates: Candidates, fitted_rows: int) -> list[Group]:
    parts = np.split(view.rows, [view.rows.searchsorted(fitted_rows)])
    return [Group(rows, candidates.view_of(rows, view.live)) for rows in parts if len(rows)]


def nearest(
    documents: Documents,
    encoded: Encoded | None,
    view: View,
    queries: list[np.ndarray],
    k: int,
    recall: float,
    threads: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each query's neighbours, and their distances."""
    k = min(k, view.count)
    rows = np.empty((len(queries), k), np.int64)
    distances = np.empty((len(queries), k), np.float32)
    if not rows.size:
        return rows, distances
    plans = [plan_for(encoded, view, len(query), k, recall) for query in queries]
    if exact := [i for i, plan in enumerate(plans) if plan is None]:
        some = [queries[i] for i in exact]
        rows[exact], distances[exact] = search_exactly(documents, view.rows, some, k, threads)

    def answer(start: int, stop: int) -> None:
        for i in range(start, stop):
            if plan := plans[i]:
                rows[i], distances[i] = best_of(*_reranked(documents, plan, queries[i], k, recall), k)

    if len(queries) == 1:
        answer(0, 1)
    elif len(exact) < len(queries):
        map_chunks(answer, len(queries), 8, threads)
    return rows, distances


def explained(
    documents: Documents, encoded: Encoded | None, view: View, query: np.ndarray, k: int, recall: float
) -> dict[str, Any]:
    """The work that one query takes."""
    k = min(k, view.count)
    plan = plan_for(encoded, view, len(query), k, recall)
    count = len(_reranked(documents, plan, query, k, recall)[0]) if plan else view.count
    return {"exact": count == view.count, "documents_reranked": count}


def _reranked(
    documents: Documents, plan: Reranking, query: np.ndarray, k: int, recall: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that a query reranks, each once, and their distances."""
    encoded, score = plan.candidates.encoder._encode_query(query), Scorer(documents, query)
    ks, allowed = np.array([k], np.int64), allowed_missing(k, recall) / len(plan.groups)

    def follow(group: Group, length: int, rivals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rerank a group's candidates until few more would enter the k nearest of them and of the rivals."""
        listed, distances = group.rows[:0], rivals[:0]
        while length <= WORTHWHILE * len(group.rows):
            done = len(distances)
            if length > len(listed):
                count = min(math.ceil((length + 1) * GROWTH**_STEPS_AHEAD), len(group.rows))
                listed = _continued(listed[:done], plan.candidates.find(encoded, count, view=group.view))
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
