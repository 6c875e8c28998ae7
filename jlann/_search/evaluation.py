"""Measuring the recall that an index reaches, against its own exact search."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jlann._calibration.sample import Sampler
from jlann._collection.snapshot import Snapshot
from jlann._search.hits import Hits
from jlann._segment.rows import VectorRows
from jlann._segment.vector import VectorSegment

MADE_QUERIES = 1000


class Queries(NamedTuple):
    batch: Any
    own: np.ndarray | None = None  # the id of the row that each was made from, which does not count as its neighbour


def evaluate(search: Callable[[Any, int, bool], list[Hits]], parts: list[Queries], k: int) -> dict[str, Any]:
    """`search` takes queries, k, and whether to be exact. A tie with the k-th true neighbour counts as found."""

    def distances(exact: bool) -> list[np.ndarray]:
        return [
            hits.distances if own is None else hits.distances[hits.ids != own[at]][:k]
            for batch, own in parts
            for at, hits in enumerate(search(batch, k + (own is not None), exact))
        ]

    found, true = distances(False), distances(True)
    if not true:
        raise ValueError("there is nothing to evaluate: give at least one query")
    if not any(map(len, true)):
        raise ValueError("there is nothing to evaluate: no rows pass the filter")
    furthest = np.array([some.max(initial=-np.inf) for some in true])
    recalls = np.array([(some <= kth).mean() if len(some) else 1.0 for some, kth in zip(found, furthest, strict=True)])
    hardest = np.argsort(-furthest, kind="stable")[: math.ceil(len(true) / 10)]
    return {
        "recall": float(recalls.mean()),
        "standard_error": float(recalls.std() / math.sqrt(max(len(recalls) - 1, 1))),
        "hardest_tenth": float(recalls[hardest].mean()),
        "per_query": recalls.tolist(),
    }


def made_queries(snapshot: Snapshot[VectorRows]) -> list[Queries]:
    """Rows, and as many mixtures of rows, which have no relatives in the index to flatter it."""
    rng, live = np.random.default_rng(0), snapshot.live_rows()
    picked = rng.permutation(live)[: MADE_QUERIES // 2]
    rows = Queries(snapshot.rows.take(picked), snapshot.ids.of_rows(picked))
    if not (isinstance(segment := snapshot.segment, VectorSegment) and segment.frame):
        return [rows]
    sampler = Sampler(segment.vectors, snapshot.removed, segment.frame, rng, None)
    return [rows, Queries(sampler.between(rows.batch, snapshot.rows.take(rng.choice(live, len(picked)))))]
