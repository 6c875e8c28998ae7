"""Sample queries and their true neighbours: what an index is designed and calibrated by."""

from typing import Any, NamedTuple

import numpy as np

from jlann._stages.common import bitmap
from jlann._stages.common.metric import COSINE, IP
from jlann._stages.common.storage import SPARSE, Store
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.exact.sieve import search_many
from jlann._stages.project.frame import Frame

SAMPLE = 1000
NEIGHBOURS = 100
_MOST_TWINS = 24
_TWIN_RATIO = 2  # twins are this many times nearer than the next neighbour


class Sample(NamedTuple):
    queries: Any
    skip: np.ndarray  # for each query, the rows that count as absent, padded with −1
    rows: np.ndarray
    distances: np.ndarray

    @staticmethod
    def of_queries(queries: Any, vectors: Store, dead: np.ndarray, frame: Frame, threads: int | None) -> "Sample":
        queries, no_rows = _in_range(queries, frame.metric), np.full((queries.shape[0], 1), -1, np.int32)
        plan = ExactPlan(vectors, frame.metric, np.zeros(0, np.int32), dead, NEIGHBOURS)
        return Sample(queries, no_rows, *search_many(plan, frame, queries, threads))

    @staticmethod
    def of_rows(
        own: np.ndarray, vectors: Store, frame: Frame, rng: np.random.Generator, threads: int | None
    ) -> "Sample":
        """Rows as queries. Each skips itself, and its copies and near-copies too: they are found at no cost, and would
        flatter the index to queries that have no such twins."""
        queries, own = _in_range(vectors.take(own), frame.metric), own.astype(np.int32)[:, None]
        plan = ExactPlan(vectors, frame.metric, np.zeros(0, np.int32), bitmap.EMPTY, NEIGHBOURS + _MOST_TWINS)
        rows, distances = search_many(plan, frame, queries, threads, own)
        twins = _count_twins(distances, frame.metric)
        outlooks = np.hstack([distances, rows[:, -1:]])  # equal for equal queries, of which one is enough
        kept = np.sort(np.unique(outlooks, axis=0, return_index=True)[1])
        kept = kept[twins[kept] <= _MOST_TWINS]
        if len(kept) < len(own) / 8:  # nearly all rows are copies of a few
            kept, twins = np.arange(len(own)), 0 * twins
        kept = kept[np.cumsum(1 + twins[kept]) <= len(vectors) // 3]  # the rest are left to train on
        queries, rows, distances, twins = queries[kept], rows[kept], distances[kept], twins[kept, None]
        skip = np.hstack([own[kept], np.where(np.arange(_MOST_TWINS) < twins, rows[:, :_MOST_TWINS], -1)])
        if vectors.format != SPARSE and _often_tied(np.take_along_axis(distances, twins + np.arange(9, 11), 1)):
            queries = _nudged(queries, _in_range(vectors.take(rows[:, -1]), frame.metric), rng)
            rows, distances = search_many(plan, frame, queries, threads, own[kept])
        others = twins + np.arange(NEIGHBOURS)
        rows, distances = np.take_along_axis(rows, others, 1), np.take_along_axis(distances, others, 1)
        return Sample(queries, skip.astype(np.int32), rows, distances)

    def held_out(self, count: int) -> np.ndarray:
        """Flags for the rows that must take no part in fitting, or the sample would find them too easily."""
        flags = np.zeros(count, bool)
        flags[self.skip[self.skip >= 0]] = True
        return flags


def sample_size(vectors: Store) -> int:
    """About SAMPLE rows stand in for queries: more where their true neighbours are cheap to find."""
    numbers = vectors.nbytes * 8 if vectors.format == SPARSE else len(vectors) * vectors.dim
    return min(int(np.clip(4e10 / numbers, 0.8 * SAMPLE, 2 * SAMPLE)), len(vectors) // 3)


def _often_tied(pairs: np.ndarray) -> bool:
    """Among binary rows, say, any of many will do as the tenth neighbour. Real queries need not be so lucky."""
    return bool(np.isclose(pairs[:, 0], pairs[:, 1], rtol=1e-6, atol=0).mean() > 0.1)


def _nudged(queries: np.ndarray, far: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each query, moved at random by a hundredth of the way to its furthest neighbour."""
    steps = 0.01 * np.sqrt(np.square(far.astype(np.float64) - queries).mean(axis=1, keepdims=True))
    return (queries + steps * rng.standard_normal(queries.shape)).clip(-3e38, 3e38).astype(np.float32)


def _in_range(queries: Any, metric: int) -> Any:
    """Under ip a query's length does not matter, so each is scaled to keep its products within float32."""
    if metric != IP or not isinstance(queries, np.ndarray):
        return queries
    return np.ldexp(queries, -np.frexp(np.abs(queries).max(axis=1, keepdims=True))[1])


def _count_twins(distances: np.ndarray, metric: int) -> np.ndarray:
    """How many of each query's neighbours come before the last leap in distance."""
    if metric == IP:
        return np.zeros(len(distances), int)
    ratio = _TWIN_RATIO**2 if metric == COSINE else _TWIN_RATIO  # 1 − cos is a squared distance
    leaps = distances[:, :-1] <= distances[:, 1:] / ratio
    return (leaps * np.arange(1, distances.shape[1])).max(axis=1)
