"""Measuring the recall that an index reaches, against its own exact search."""

import math
from typing import Any

import numpy as np

from jlann._index import answer
from jlann._index.planning import Request
from jlann._index.snapshot import Snapshot
from jlann._index.subset import view_of

MADE_QUERIES = 1000


def evaluate(snapshot: Snapshot, request: Request, queries: Any, threads: int | None) -> dict[str, Any]:
    """`queries` are checked, or None for rows that do not count as their own neighbours."""
    view, own = view_of(snapshot, None, None), int(queries is None)
    if view.count <= own:
        raise ValueError("there is nothing to evaluate: the index has too few rows")
    if queries is None:
        queries = snapshot.vectors.take(np.random.default_rng(0).permutation(view.rows)[:MADE_QUERIES])
    found, true = (
        answer.nearest(snapshot, view, request._replace(k=request.k + own, recall=recall), queries, threads)[1][:, own:]
        for recall in (request.recall, 1.0)
    )
    return recall_report(found, true)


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
