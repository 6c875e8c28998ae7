"""Answering checked queries: encode, then rerank candidates until enough; or exact search where that is as cheap."""

import math
from typing import Any, NamedTuple

import numpy as np

from jlann._base.threads import map_chunks
from jlann._calibration.stages import SHORTEST_LIST
from jlann._multivector.calibrate import Calibration
from jlann._multivector.candidates import Candidates, outside
from jlann._multivector.chamfer import Scorer, best_of, search_exactly
from jlann._multivector.documents import Documents
from jlann._multivector.stopping import WORTHWHILE, features_of, may_stop, rounds
from jlann._segment.protocol import View
from jlann._stages.stop.rule import Stopping

_AHEAD = 3.5  # times the candidates needed are found at once: more save hard queries a search, at a cost to easy ones


class Encoded(NamedTuple):
    """What is built for documents that are too many for exact search."""

    candidates: Candidates
    table: Calibration
    rows: int  # how many it was built from


class Group(NamedTuple):
    """Documents whose candidates are listed together."""

    rows: np.ndarray
    view: View  # of their encodings


class Reranking(NamedTuple):
    """Documents added since the fit get a list of their own.

    If they are of a new kind, their encodings may all score too low for any of them to show up among the others.
    Theirs comes first, since it is the shorter, and what it finds lets the other stop sooner.
    """

    candidates: Candidates
    length: float  # of the first list of candidates
    stopping: Stopping  # for each group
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
    harder = math.sqrt(max(view.live / fitted_rows, 1)) * (1 + 0.25 * math.log(view.live / view.count))
    length, plan = max(table.fewest(query_length, k, recall), k), None
    if len(plans) > 1024:
        plans.clear()
    if rounds(length, WORTHWHILE * view.count):
        groups = plans.get("groups") or plans.setdefault("groups", _groups(view, candidates, fitted_rows))
        plan = Reranking(candidates, length, table.thresholds.stopping(k, (1 - recall) / harder / len(groups)), groups)
    plans[key] = plan
    return plan


def _groups(view: View, candidates: Candidates, fitted_rows: int) -> list[Group]:
    parts = np.split(view.rows, [view.rows.searchsorted(fitted_rows)])
    return [Group(rows, candidates.view_of(rows, view.live)) for rows in reversed(parts) if len(rows)]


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
                rows[i], distances[i] = best_of(*_reranked(documents, plan, queries[i], k), k)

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
    count = len(_reranked(documents, plan, query, k)[0]) if plan else view.count
    return {"exact": count == view.count, "documents_reranked": count}


def _reranked(documents: Documents, plan: Reranking, query: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that a query reranks, each once, and their distances."""
    encoded, score = plan.candidates.encoder._encode_query(query), Scorer(documents, query)
    size = max(k, SHORTEST_LIST)

    def follow(group: Group, fewest: float, rivals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rerank a group's candidates until few more would enter the k nearest of them and of the rivals."""
        listed, distances = group.rows[:0], rivals[:0]
        for round, length in rounds(fewest, WORTHWHILE * len(group.rows)):
            done = len(distances)
            if length > len(listed):
                count = min(math.ceil(length * _AHEAD), len(group.rows))
                listed = _continued(listed[:done], plan.candidates.find(encoded, count, view=group.view))
            distances = np.concatenate([distances, score(listed[done:length])[:, 0]])
            limit = np.partition(np.concatenate([distances, rivals]), size - 1)[size - 1 : size]
            if may_stop(plan.stopping, features_of(distances[None], limit, size, len(group.rows))[0], round):
                return listed[:length], distances
        listed = _continued(listed[: len(distances)], group.rows)
        return listed, np.concatenate([distances, score(listed[len(distances) :])[:, 0]])

    rows, distances = np.empty(0, np.int64), np.empty(0, np.float32)
    for group in plan.groups:
        share = len(group.rows) / sum(len(other.rows) for other in plan.groups)
        more, theirs = follow(group, max(plan.length * math.sqrt(share), k - len(rows)), distances)
        rows, distances = np.concatenate([rows, more]), np.concatenate([distances, theirs])
    return rows, distances


def _continued(done: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The rows that are done, then the others in their order."""
    return np.concatenate([done, rows[outside(rows, done)]]) if len(done) else rows
