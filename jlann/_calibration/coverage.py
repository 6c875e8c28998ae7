"""How far down its buckets a query must go to meet its true neighbours, and what going that far costs."""

import math
from typing import Any

import numpy as np

from jlann._base.threads import map_chunks
from jlann._calibration.effort import Prices
from jlann._simd import Bytes, DoubleRows, FloatRows, IntRows, kernel
from jlann._stages.bucket.route import Queue, Router, start, take
from jlann._stages.common.metric import L2
from jlann._stages.project.frame import key_map
from jlann._stages.rerank.distances import dot64
from jlann._stages.scan.tables import sum_tables
from jlann._stages.search import span
from jlann._stages.state.model import Model

_HASTES = (0.5, 1, 1.5, 2.2, 3.2)  # at 1, a usual query's 32nd bucket weighs as much by its score as by its rank


class Walks:
    """Sample queries' walks through all the buckets."""

    def __init__(
        self,
        model: Model,
        queries: Any,
        distances: np.ndarray,
        homes: np.ndarray,
        sizes: np.ndarray,
        threads: int | None,
    ) -> None:
        """`distances` are of each query's true neighbours, and `homes` their buckets: queries × neighbours × copies.
        `sizes` has a row of the buckets' blocks for each number of copies."""
        count, buckets = len(distances), model.router.count
        self.marks = np.unique(np.geomspace(1, buckets, 48).round().astype(np.int32))  # numbers of buckets visited
        self.ranks, self.excesses = np.empty(homes.shape, np.int32), np.empty(homes.shape, np.float32)
        self.mark_excesses = np.empty((count, len(self.marks)), np.float32)
        self.mark_sizes = np.empty((count, len(sizes), len(self.marks)))
        self.spans = distances.astype(np.float64) ** (2 if model.space.frame.metric == L2 else 1)
        self._last: tuple[Any, Any] = None, None

        def walk(first: int, last: int) -> None:
            dense = model.space.dense(queries[first:last])
            projected = model.space.projector.apply(model.space.frame.apply(dense, as_queries=True))
            order, excess = np.zeros((last - first, buckets), np.int32), np.zeros((last - first, buckets), np.float32)
            ranks = np.full_like(order, buckets - 1)
            room = np.empty(4 * projected.shape[1], np.uint8)
            _walk(model.router, projected, room, Queue.of(buckets), order, ranks, excess)
            _to_spans(model, dense, self.spans[first:last])
            rows = np.arange(last - first)[:, None, None]
            self.ranks[first:last] = ranks[rows, homes[first:last]]
            self.excesses[first:last] = excess[rows, self.ranks[first:last]]
            self.mark_excesses[first:last] = excess[:, self.marks - 1]
            for way, by_bucket in enumerate(sizes):
                self.mark_sizes[first:last, way] = np.add.reduceat(by_bucket[order], np.r_[0, self.marks[:-1]], axis=1)

        map_chunks(walk, count, 32, threads)

    def haste(self, copies: int, prices: Prices) -> float:
        """The haste at which the usual recalls of ten neighbours cost least."""
        mark = min(int(self.marks.searchsorted(32)), len(self.marks) - 1)
        unit = math.log(32) / max(float(np.median(self.mark_excesses[:, mark] / self.spans[:, 9])), 1e-9)
        return min((step * unit for step in _HASTES), key=lambda haste: self.typical_cost(copies, haste, prices))

    def typical_cost(self, copies: int, haste: float, prices: Prices) -> float:
        """The geometric mean cost of the usual recalls, without the rerank."""
        costs = self.costs(10, self.probes(10, [0.92, 0.96, 0.992], copies, haste), copies, haste, prices)
        return float(np.exp(np.log(costs).mean()))

    def probes(self, k: int, shares: list[float], copies: int, haste: float) -> list[float]:
        """For each share of the k nearest, the `probes` with which it is met in its first `copies` homes."""
        needs = np.quantile(self._needs(k, copies, haste), shares, method="higher")
        return np.exp(np.clip(needs + 1e-6, math.log(2), 600)).tolist()  # below 2, all visit one bucket alike

    def missed(self, k: int, probes: float, copies: int, haste: float) -> np.ndarray:
        """The share of each query's k nearest that lies in buckets which it does not visit."""
        return (self._needs(k, copies, haste) > math.log(probes)).mean(axis=1)

    def _needs(self, k: int, copies: int, haste: float) -> np.ndarray:
        """The logarithm of the least `probes` that meets each neighbour. A ladder asks for the same many times."""
        if self._last[0] != (k, copies, haste):
            excesses = self.excesses[:, :k, :copies] / self.spans[:, k - 1, None, None]
            self._last = (k, copies, haste), (np.log1p(self.ranks[:, :k, :copies]) + haste * excesses).min(axis=2)
        return self._last[1]

    def costs(self, k: int, probes: list[float], copies: int, haste: float, prices: Prices) -> list[float]:
        needs = np.log(self.marks) + haste * self.mark_excesses / self.spans[:, k - 1, None]
        steps = prices.block * self.mark_sizes[:, copies - 1] + prices.bucket * np.diff(self.marks, prepend=0)
        return [prices.query + steps.sum(where=needs <= math.log(most)) / len(steps) for most in probes]


@kernel
def _walk(
    router: Router, projected: FloatRows, room: Bytes, queue: Queue, order: IntRows, ranks: IntRows, excess: FloatRows
) -> None:
    """`excess` is the most by which a score so far has exceeded the first."""
    for i in range(len(projected)):
        start(router, projected[i], sum_tables(projected[i], room), queue)
        nearest = most = 0.0
        for rank in range(router.count):
            bucket, score = take(router, projected[i], queue)
            if bucket >= 0:
                nearest = nearest if rank else score
                most = max(most, score - nearest)
                order[i, rank] = bucket
                ranks[i, bucket] = rank
            excess[i, rank] = most


@kernel
def _to_spans(model: Model, queries: FloatRows, keys: DoubleRows) -> None:
    for i in range(len(queries)):
        gain, shift = key_map(model.space.frame, queries[i], dot64(queries[i], queries[i]))
        for j in range(keys.shape[1]):
            keys[i, j] = span(model.space.frame.metric, gain * keys[i, j] + shift)
