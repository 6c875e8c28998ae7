"""Measuring what effort reaches each recall, on sample queries whose true neighbours are known."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jlann._index.coverage import Walks
from jlann._index.effort import EVERY_BUCKET, Effort, Ladders, Prices, Stages, Tuning
from jlann._stages.exact import ExactPlan, search_many
from jlann._stages.frame import Frame
from jlann._stages.storage import SPARSE, Store
from jlann._threads import map_chunks

SAMPLE = 1000
KS = (1, 10, 100)
_MISSES = (0.5, 0.25, 0.11, 0.05, 0.02, 0.007, 0.002)  # what the rungs of a ladder aim to miss
_LAST_RESORTS = (1e-3, 1e-4, 1e-6)  # further rungs, which visit every bucket
_BY_BUCKETS = 0.8  # the part of that which is to be lost in unvisited buckets; the scan's error loses the rest
_BUDGET = 2.5e7  # for measuring one rung, in the units of `Prices`
_CAUTION = {1: 2.5, 10: 1.5, 100: 1.5}  # standard errors taken off a measured recall


def sample_size(vectors: Store) -> int:
    """SAMPLE rows stand in for queries, or up to twice as many where their true neighbours are cheap to find."""
    numbers = vectors.nbytes * 8 if vectors.format == SPARSE else len(vectors) * vectors.dim
    return min(max(SAMPLE, min(2 * SAMPLE, int(6e10 / numbers))), len(vectors) // 3)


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
        rows, distances = search_many(plan, frame, queries, threads, skip)
        # Copies find each other at no cost, and would flatter the index to queries that are not copies.
        kept = np.sort(np.unique(distances, axis=0, return_index=True)[1])
        kept = kept[(distances[kept, 0] != 0) | (skip[kept] < 0)]
        kept = kept if len(kept) >= len(skip) / 4 else np.arange(len(skip))
        return Sample(queries[kept], skip[kept], rows[kept], distances[kept])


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
        costs = self.walks.costs(k, all_probes, model.copies, haste, prices)
        yield k, 0.0, *Effort(2, haste, -1, 0, 1, 1, k)
        reached = extra_z = 0.0
        for aim, probes, cost in zip(_MISSES + _LAST_RESORTS, all_probes, costs, strict=True):
            effort = Effort(probes, haste, _z_for(aim) + extra_z, _leads_for(aim, k) if linked else 0)
            effort, missed, at_most = self._measure(effort, k, cost + k * prices.rerank)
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

    def _measure(self, effort: Effort, k: int, cost: float) -> tuple[Effort, float, float]:
        """The effort with its work, the share of the k nearest that it missed, and the most that it may really miss.

        The walks know what all the queries miss in unvisited buckets, so a costly effort is run on some of them only,
        to learn how real searches differ from that.
        """
        plan, (queries, skip, _, truth) = effort.plan(self.stages, self.vectors, self.hidden, k), self.sample
        foreseen = self.walks.missed(k, effort.probes, self.stages.model.copies, effort.haste)
        count = min(len(skip), max(int(_BUDGET / cost), SAMPLE // 8 if k > 1 else SAMPLE // 4))
        if effort.leads:  # links leave little of what was foreseen
            count, foreseen = len(skip) if k < 100 else min(len(skip), SAMPLE // 2), 0 * foreseen
        rows, distances = np.empty((count, k), np.int64), np.empty((count, k), np.float32)
        work = map_chunks(
            lambda a, b: plan.run(queries[a:b], rows[a:b], distances[a:b], skip[a:b]), count, 32, self.threads
        )
        missed = (distances > truth[:count, k - 1, None]).mean(axis=1)
        surplus = missed - foreseen[:count]
        mean = max(foreseen.mean() + surplus.mean(), 0)
        variance = max(missed.var(), foreseen.var()) / len(skip) + surplus.var() * (1 / count - 1 / len(skip))
        margin = _CAUTION[k] * math.sqrt(variance) + 0.5 / len(skip)
        return Effort(*effort[:4], *(np.sum(work, axis=0) / count)), mean, mean + margin


def _z_for(miss: float) -> float:
    return 0.85 + 0.55 * math.log(0.1 / miss)


def _leads_for(miss: float, k: int) -> float:
    return (4 + 0.5 * k) * (0.25 / miss) ** 0.4
