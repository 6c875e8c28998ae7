"""Measuring what effort reaches each recall, on sample queries whose true neighbours are known."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jlann._index.coverage import Walks
from jlann._index.effort import EVERY_BUCKET, Effort, Ladders, Prices, Stages, Tuning
from jlann._stages.exact import ExactPlan, search_many
from jlann._stages.frame import Frame
from jlann._stages.storage import Store
from jlann._threads import map_chunks

SAMPLE = 1000
KS = (1, 10, 100)
_MISSES = (0.5, 0.25, 0.11, 0.05, 0.02, 0.007, 0.002)  # what the rungs of a ladder aim to miss
_LAST_RESORTS = (1e-3, 1e-4, 1e-6)  # further rungs, which visit every bucket
_BY_BUCKETS = 0.8  # the part of that which is to be lost in unvisited buckets; the scan's error loses the rest
_CAUTION = {1: 2.5, 10: 1.5, 100: 1.5}  # standard errors taken off a measured recall


class Sample(NamedTuple):
    """Queries and their true neighbours. A query that is itself a row of the index skips that row."""

    queries: Any
    skip: np.ndarray
    rows: np.ndarray
    distances: np.ndarray

    @staticmethod
    def of(
        queries: Any, skip: np.ndarray | None, vectors: Store, hidden: np.ndarray, frame: Frame, threads: int | None
    ) -> "Sample":
        skip = np.full(queries.shape[0], -1, np.int32) if skip is None else skip.astype(np.int32)
        plan = ExactPlan(vectors, frame.metric, skip[:0], hidden, KS[-1])
        return Sample(queries, skip, *search_many(plan, frame, queries, threads, skip))


class Calibration(NamedTuple):
    """The walks choose each rung's buckets, and real searches measure its recall."""

    stages: Stages
    vectors: Store
    hidden: np.ndarray
    sample: Sample
    walks: Walks
    threads: int | None

    def tuning(self) -> Tuning:
        prices = Prices.of_model(self.stages.model, self.vectors)
        haste = self.walks.haste(self.stages.model.copies, prices)

        def ladders(linked: bool) -> Ladders:
            ks = KS if len(self.stages.links.targets) or not linked else ()
            return Ladders(
                np.array([rung for k in ks for rung in self._ladder(k, haste, linked, prices)]).reshape(-1, 9)
            )

        return Tuning(ladders(False), ladders(True))

    def _ladder(self, k: int, haste: float, linked: bool, prices: Prices) -> Iterator[tuple[float, ...]]:
        model = self.stages.model
        shares = [1 - _BY_BUCKETS * miss for miss in _MISSES]
        all_probes = self.walks.probes(k, shares, model.copies, haste) + [EVERY_BUCKET] * len(_LAST_RESORTS)
        yield k, 0.0, *Effort(1, haste, -1, 0, 1, 1, k)
        reached = extra_z = 0.0
        for aim, probes in zip(_MISSES + _LAST_RESORTS, all_probes, strict=True):
            effort = Effort(probes, haste, _z_for(aim) + extra_z, _leads_for(aim, k) if linked else 0)
            effort, missed, at_most = self._measure(effort, k)
            if prices.cost(effort) > prices.exact * len(self.vectors):
                return
            if 1 - at_most > reached:
                reached = 1 - at_most
                yield k, reached, *effort
            if missed > 1.3 * aim:  # the estimates are worse than they claim to be
                extra_z += 0.5 * min(math.log(missed / aim), 3)
            if missed <= 0.004:
                break
        if not (linked or model.space.sketcher) and extra_z < 1:
            # A sample cannot measure the highest recalls. If the estimates kept their word, every bucket reaches them.
            work = model.router.count, len(self.stages.lists.packed.data), 8 * effort.reranked
            yield (
                k,
                0.9999,
                *Effort(min(effort.probes * model.router.count, EVERY_BUCKET), haste, 4.5 + extra_z, 0, *work),
            )

    def _measure(self, effort: Effort, k: int) -> tuple[Effort, float, float]:
        """The effort with its cost, the share of the k nearest that it missed, and the most that it may really miss."""
        plan, (queries, skip, _, truth) = effort.plan(self.stages, self.vectors, self.hidden, k), self.sample
        count = len(skip) if k < 100 else min(len(skip), SAMPLE // 2)  # a hundred neighbours average out more
        rows, distances = np.empty((count, k), np.int64), np.empty((count, k), np.float32)
        work = map_chunks(
            lambda a, b: plan.run(queries[a:b], rows[a:b], distances[a:b], skip[a:b]), count, 50, self.threads
        )
        missed = (distances > truth[:count, k - 1, None]).mean(axis=1)
        margin = _CAUTION[k] * missed.std() / math.sqrt(count) + 0.5 / count
        return Effort(*effort[:4], *(sum(work) / count)), missed.mean(), missed.mean() + margin


def _z_for(miss: float) -> float:
    return 0.85 + 0.55 * math.log(0.1 / miss)


def _leads_for(miss: float, k: int) -> float:
    return (4 + 0.5 * k) * (0.25 / miss) ** 0.4
