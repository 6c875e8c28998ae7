"""Measuring the recall that an index reaches, against its own exact search."""

import math
from typing import Any

import numpy as np

from jlann._calibration.sample import Sampler
from jlann._collection.snapshot import Snapshot
from jlann._segment.request import Request
from jlann._segment.rows import VectorRows
from jlann._segment.vector import VectorSegment

MADE_QUERIES = 1000


def evaluate(snapshot: Snapshot[VectorRows], request: Request, queries: Any, threads: int | None) -> dict[str, Any]:
    """`queries` are checked, or None for some that are made from the rows."""
    view, made = snapshot.view, queries is None
    if view.count <= made:
        raise ValueError("there is nothing to evaluate: the index has too few rows")

    def distances(queries: Any, recall: float, own: int) -> np.ndarray:
        asked = request._replace(k=min(request.k, view.count - made) + own, recall=recall)
        return view.segment.search(view, None, asked, queries, threads)[1][:, own:]

    parts = _made_queries(snapshot, snapshot.live_rows()) if made else [(queries, 0)]
    return recall_report(
        *(np.vstack([distances(some, recall, own) for some, own in parts]) for recall in (request.recall, 1.0))
    )


def _made_queries(snapshot: Snapshot[VectorRows], live: np.ndarray) -> list[tuple[Any, int]]:
    """Rows, whose nearest is themselves and does not count; and as many mixtures of rows, which have no relatives in
    the index to flatter it."""
    rng = np.random.default_rng(0)
    rows = snapshot.rows.take(rng.permutation(live)[: MADE_QUERIES // 2])
    if not (isinstance(segment := snapshot.segment, VectorSegment) and segment.frame):
        return [(rows, 1)]
    sampler = Sampler(segment.vectors, snapshot.removed, segment.frame, rng, None)
    return [(rows, 1), (sampler.between(rows, snapshot.rows.take(rng.choice(live, rows.shape[0]))), 0)]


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
