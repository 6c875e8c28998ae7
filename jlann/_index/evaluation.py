"""Measuring the recall that an index reaches, against its own exact search."""

import math
from typing import Any

import numpy as np

from jlann._calibration.sample import Sampler
from jlann._index import answer
from jlann._index.planning import Request
from jlann._index.snapshot import Snapshot
from jlann._index.subset import view_of

MADE_QUERIES = 1000


def evaluate(snapshot: Snapshot, request: Request, queries: Any, threads: int | None) -> dict[str, Any]:
    """`queries` are checked, or None for some that are made from the rows."""
    view, made = view_of(snapshot, None, None), queries is None
    if view.count <= made:
        raise ValueError("there is nothing to evaluate: the index has too few rows")

    def distances(queries: Any, recall: float, own: int) -> np.ndarray:
        asked = request._replace(k=min(request.k, view.count - made) + own, recall=recall)
        return answer.nearest(snapshot, view, asked, queries, threads)[1][:, own:]

    parts = _made_queries(snapshot, view.rows) if made else [(queries, 0)]
    return recall_report(
        *(np.vstack([distances(some, recall, own) for some, own in parts]) for recall in (request.recall, 1.0))
    )


def _made_queries(snapshot: Snapshot, live: np.ndarray) -> list[tuple[Any, int]]:
    """Rows, whose nearest is themselves and does not count; and as many mixtures of rows, which have no relatives in
    the index to flatter it."""
    rng = np.random.default_rng(0)
    rows = snapshot.vectors.take(rng.permutation(live)[: MADE_QUERIES // 2])
    if snapshot.fitted is None:
        return [(rows, 1)]
    sampler = Sampler(snapshot.vectors, snapshot.ids.dead, snapshot.fitted.model.space.frame, rng, None)
    return [(rows, 1), (sampler.between(rows, snapshot.vectors.take(rng.choice(live, rows.shape[0]))), 0)]


def recall_report(found: np.ndarray, true: np.ndarray) -> dict[str, Any]:
    """From the distances of what each query found and of its true neighbours. A tie with the k-th counts as found."""
    if not true.size:
        raise ValueError("there is nothing to evaluate: give at least one query")
    recalls = (found <= true[:, -1:]).mean(axis=1)
    hardest = np.argsort(-true[:, -1], kind="stable")[: math.ceil(len(true) / 10)]
    return {
        "recall": float(recalls.mean()),
        "standard_error": float(recalls.std() / math.sqrt(max(len(recalls) - 1, 1))),
        "hardest_tenth": float(recalls[hardest].mean()),
    }
