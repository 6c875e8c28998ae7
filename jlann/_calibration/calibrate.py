"""Measuring what effort reaches each recall, on sample queries whose true neighbours are known."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jlann._base.threads import map_chunks
from jlann._calibration.coverage import Walks
from jlann._calibration.effort import EVERY_BUCKET, KS, RUNG, Effort, Hiding, Ladders, Prices, blend
from jlann._calibration.sample import SAMPLE, Sample
from jlann._stages.common.storage import Store
from jlann._stages.scan.lists import Lists
from jlann._stages.state.model import Model

_MISSES = (0.5, 0.25, 0.11, 0.05, 0.02, 0.007, 0.002)  # what the rungs of a ladder aim to miss
_BY_BUCKETS = 0.8  # the part of that which is to be lost in unvisited buckets; the scan's error loses the rest
_LAST_RESORTS = (1e-3, 1e-4, 1e-6)  # further rungs, which visit every bucket
_LUCKIEST = 0.5  # a rung claims to miss at least this share of its aim, in case the sample is easy by luck
_FINEST = 0.008  # a ladder ends once it misses no more than this
_BUDGET = 5e6, 1.5e7  # the least and most for measuring one rung, in the units of `Prices`
_CAUTION, _CAUTION_FOR_ONE = 1.5, 2.5  # standard errors taken off a measured recall, and off that of k = 1


class _Rung(NamedTuple):
    missed: float  # at most
    effort: Effort


class Calibration(NamedTuple):
    """The walks choose each rung's buckets, and real searches measure its recall."""

    model: Model
    lists: Lists
    vectors: Store
    hidden: np.ndarray
    sample: Sample
    walks: Walks
    threads: int | None

    def ladders(self) -> Ladders:
        prices = Prices.of_model(self.model, self.vectors)
        haste = self.walks.haste(self.model.copies, prices)
        rungs = [(k, recall, *effort) for k in KS for recall, effort in self._ladder(k, haste, prices)]
        return Ladders(np.array(rungs, np.float64).reshape(-1, RUNG))

    def _ladder(self, k: int, haste: float, prices: Prices) -> Iterator[tuple[float, Effort]]:
        model = self.model
        shares = [1 - _BY_BUCKETS * miss for miss in _MISSES]
        all_probes = self.walks.probes(k, shares, model.copies, haste) + [EVERY_BUCKET] * len(_LAST_RESORTS)
        costs = self.walks.costs(k, all_probes, model.copies, haste, prices)
        last, extra_z = None, 0.0
        for aim, probes, cost in zip(_MISSES + _LAST_RESORTS, all_probes, costs, strict=True):
            effort = Effort(probes, haste, _z_for(aim) + extra_z)
            effort, missed, at_most = self._measure(effort, k, cost + k * prices.rerank)
            at_most = max(at_most, _LUCKIEST * aim)
            if prices.cost(effort) > prices.exact * len(self.vectors):
                return
            if at_most < (last.missed if last else 1):
                rung = _Rung(at_most, effort)
                if last and aim in _MISSES:
                    yield from self._between(k, last, rung)
                yield 1 - at_most, effort
                last = rung
            if missed > 1.3 * aim:  # the estimates are worse than they claim to be
                extra_z += 0.5 * min(math.log(missed / aim), 3)
            if max(missed, _LUCKIEST * aim) <= _FINEST / 2 or at_most <= _FINEST:
                break
        if not model.space.sketcher and extra_z < 1:
            # A sample cannot measure the highest recalls. If the estimates kept their word, every bucket reaches them.
            count, blocks = model.router.count, len(self.lists.packed.data)
            probes = min(effort.probes * count, EVERY_BUCKET)
            yield 0.9999, Effort(probes, haste, 4.5 + extra_z, count, blocks, 8 * effort.reranked)

    def _between(self, k: int, low: _Rung, high: _Rung) -> Iterator[tuple[float, Effort]]:
        """Rungs between two measured ones. Effort may pay off in steps: the walks know those of the buckets, and z
        leans towards the higher."""
        shares, walk = np.array([0.25, 0.5, 0.75]), (self.model.copies, high.effort.haste)
        most, least = (max(self.walks.missed(k, rung.effort.probes, *walk).mean(), 1e-4) for rung in (low, high))
        needed = self.walks.probes(k, (1 - most * (least / most) ** shares).tolist(), *walk)
        for share, probes in zip(shares, needed, strict=True):
            missed, z = low.missed * (high.missed / low.missed) ** share, blend(low.effort, high.effort, share**0.5).z
            yield 1 - missed, blend(low.effort, high.effort, share)._replace(probes=probes, z=z)

    def _measure(self, effort: Effort, k: int, cost: float) -> tuple[Effort, float, float]:
        """The effort with its work, the share of the k nearest that it missed, and the most that it may really miss.

        The walks know what all the queries miss in unvisited buckets, so a costly effort is run on some of them only,
        to learn how real searches differ from that.
        """
        plan = effort.plan(self.model, self.lists, self.vectors, k, Hiding(self.hidden))
        queries, skip, _, truth = self.sample
        foreseen = self.walks.missed(k, effort.probes, self.model.copies, effort.haste)
        affordable = int(np.clip(200 * len(self.vectors), *_BUDGET) / cost)
        count = min(len(skip), max(affordable, SAMPLE // 16 if k > 1 else SAMPLE // 4))
        rows, distances = np.empty((count, k), np.int64), np.empty((count, k), np.float32)
        work = map_chunks(
            lambda a, b: plan.run(queries[a:b], rows[a:b], distances[a:b], skip[a:b]), count, 32, self.threads
        )
        missed = (distances > truth[:count, k - 1, None]).mean(axis=1)
        surplus = missed - foreseen[:count]
        mean = max(foreseen.mean() + surplus.mean(), 0)
        variance = max(missed.var(), foreseen.var()) / len(skip) + surplus.var() * (1 / count - 1 / len(skip))
        margin = (_CAUTION if k > 1 else _CAUTION_FOR_ONE) * math.sqrt(variance) + 0.5 / len(skip)
        buckets, blocks, reranked = np.sum(work, axis=0) / count
        return effort._replace(buckets=buckets, blocks=blocks, reranked=reranked), mean, mean + margin


def _z_for(miss: float) -> float:
    return 0.85 + 0.55 * math.log(0.1 / miss)
