"""How far down its buckets a query must go to meet its true neighbours, and what going that far costs."""

import math
from typing import Any

import numpy as np

from jlann._index.effort import NO_STOP
from jlann._simd import DoubleRows, FloatRows, IntRows, kernel
from jlann._stages.bucket.route import Queue, Router, start, take
from jlann._stages.frame import key_map
from jlann._stages.metric import L2
from jlann._stages.model import Model
from jlann._stages.rerank import dot64
from jlann._stages.search import span
from jlann._threads import map_chunks

_HEADROOMS = (1.0, 1.5, 2.5, 4.0, 8.0)  # how many times more buckets a hard query may take, if easy ones stop early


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
        `sizes` has a row of bucket sizes for each way of filing the points that is to be costed."""
        count, buckets = len(distances), model.router.count
        self.marks = np.unique(np.geomspace(1, buckets, 48).round().astype(np.int32))  # numbers of buckets visited
        self.ranks, self.excesses = np.empty(homes.shape, np.int32), np.empty(homes.shape, np.float32)
        self.mark_excesses = np.empty((count, len(self.marks)), np.float32)
        self.mark_sizes = np.empty((count, len(sizes), len(self.marks)))
        self.spans = (
            np.square(distances, dtype=np.float64) if model.space.frame.metric == L2 else distances.astype(np.float64)
        )

        def walk(first: int, last: int) -> None:
            dense = model.space.dense(queries[first:last])
            projected = model.space.projector.apply(model.space.frame.apply(dense, as_queries=True))
            order, excess = np.zeros((last - first, buckets), np.int32), np.zeros((last - first, buckets), np.float32)
            ranks = np.full_like(order, buckets - 1)
            _walk(model.router, projected, Queue.of(buckets, model.router.dims), order, ranks, excess)
            _to_spans(model, dense, self.spans[first:last])
            rows = np.arange(last - first)[:, None, None]
            self.ranks[first:last] = ranks[rows, homes[first:last]]
            self.excesses[first:last] = excess[rows, self.ranks[first:last]]
            self.mark_excesses[first:last] = excess[:, self.marks - 1]
            for way, by_bucket in enumerate(sizes):
                self.mark_sizes[first:last, way] = np.add.reduceat(by_bucket[order], np.r_[0, self.marks[:-1]], axis=1)

        map_chunks(walk, count, 32, threads)

    def cheapest(
        self, k: int, shares: list[float], copies: int, costs: tuple[int, float, float]
    ) -> list[tuple[float, float, float]]:
        """For each share of the k nearest to be met: probes, reach and the cost. Counts the first `copies` homes.
        `costs` are the row of `sizes` to use, and the prices of a bucket and of a unit of size."""
        way, bucket_price, size_price = costs
        spans = np.maximum(self.spans[:, k - 1, None], 1e-30)
        ranks = self.ranks[:, :k, :copies].min(axis=2).ravel()
        reaches = (self.excesses[:, :k, :copies].min(axis=2) / spans).ravel()
        order = np.argsort(reaches)
        ranks, reaches, by_rank = ranks[order], reaches[order], np.sort(ranks)
        step_costs = size_price * self.mark_sizes[:, way] + bucket_price * np.diff(self.marks, prepend=0)
        step_reaches = self.mark_excesses / spans

        def setting(share: float, headroom: float) -> tuple[float, float, float]:
            wanted = min(math.ceil(share * len(ranks)), len(ranks)) - 1
            probes = min((by_rank[wanted] + 1) * headroom, self.marks[-1])
            reach = NO_STOP if headroom == 1 else min(max(reaches[ranks < probes][wanted], 1e-6), NO_STOP)
            spent = (step_costs * (step_reaches <= reach)).mean(axis=0).cumsum()
            return float(probes), float(reach), float(np.interp(probes, self.marks, spent))

        paths = [[setting(share, headroom) for share in shares] for headroom in _HEADROOMS]
        return min(paths, key=lambda path: sum(math.log(cost + 1) for _, _, cost in path))


@kernel
def _walk(
    router: Router, projected: FloatRows, queue: Queue, order: IntRows, ranks: IntRows, excess: FloatRows
) -> None:
    """`excess` is the most by which a score so far has exceeded the first."""
    for i in range(len(projected)):
        start(router, projected[i], queue)
        nearest = most = 0.0
        for rank in range(router.count):
            bucket, score = take(router, queue)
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
