"""Finding, for each recall, the threshold at which every kind of sample query reaches it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jlann._base.threads import map_chunks
from jlann._calibration.coverage import Coverage
from jlann._calibration.prices import Prices
from jlann._calibration.regression import learn_rule, scores
from jlann._calibration.sample import Sample
from jlann._calibration.stages import Effort, Stages
from jlann._calibration.table import ALLOWANCES, ESTIMATE_SHARE, KS, LINK_EFFORT, MISSES, RecallTable
from jlann._calibration.traces import Tracer, Traces
from jlann._stages.common.storage import Store
from jlann._stages.state.scratch import SCREENED, VECTORS
from jlann._stages.stop.rule import Rule

_CAUTION = 1.5  # standard errors by which the usual queries must do better than was asked, in case of a lucky sample
_UNUSUAL = 1.05  # how much the other kinds of query may miss, against what was asked
_EXTREMES = 1.5  # and the fifths of the usual ones with the nearest and the furthest neighbours
_SCAN_SHARES = 1.2, 0.15  # for fitted buckets, and for SimHash's, which hold fewer of a query's neighbours
_WITH_OWN_LINKS = 0.6  # a real query's work, against a sample's, whose absent rows leave a hole in the graph
_NEW_ROWS = 26  # that the links lead to, for a unit of effort
_ERROR_SCALES = [1.25**step for step in range(1, 16)]


class Calibrator(NamedTuple):
    """The first sample is of the usual queries."""

    stages: Stages
    vectors: Store
    rng: np.random.Generator
    threads: int | None

    def for_buckets(self, coverages: list[Coverage]) -> RecallTable:
        traces, usual = self._traces(coverages, Effort(None)), coverages[0].sample
        return self._checked(self._table(traces, usual), usual, [of_size[0] for of_size in traces])

    def for_links(self, coverages: list[Coverage]) -> RecallTable:
        effort = Effort(None, most=LINK_EFFORT, bucket_pace=self._bucket_pace(coverages[0]))
        table = self._table(self._traces(coverages, effort), coverages[0].sample)
        return replace(table, work=table.work * _WITH_OWN_LINKS, bucket_pace=effort.bucket_pace)

    def _traces(self, coverages: list[Coverage], effort: Effort) -> list[list[Traces]]:
        """By the size of their lists, then by sample."""
        trace = Tracer(self.stages, self.vectors, self.threads).traced
        return [[trace(some.part(_traced(some.sample, size)), size, effort) for some in coverages] for size in KS[1:]]

    def _bucket_pace(self, usual: Coverage) -> float:
        """So that the scan takes a set share of the time that the links do."""
        model, starts = self.stages.model, self.stages.lists.starts
        prices = Prices.of_model(model, self.vectors).with_links(self.stages.narrow)
        bucket = prices.bucket + prices.block * float(np.diff(starts)[usual.homes[:, 0, 0]].mean())
        return _SCAN_SHARES[model.router.key_bits > 0] * _NEW_ROWS * prices.rerank / bucket

    def _table(self, traces: list[list[Traces]], usual: Sample) -> RecallTable:
        rule = learn_rule([some for of_size in traces for some in of_size], self.rng)
        thresholds, work = np.empty((len(KS), len(MISSES))), np.empty((len(KS), len(MISSES), 3))
        replays = [[_Replay.of(rule, some) for some in of_size] for of_size in traces]
        for i, k in enumerate(KS):
            of_size = replays[max(i - 1, 0)]
            order = np.argsort(usual.distances[: len(of_size[0].passed), k - 1], kind="stable")
            thresholds[i] = np.min(list(_thresholds([replay.losses(k) for replay in of_size], order)), axis=0)
            thresholds[i] = np.minimum(thresholds[i], thresholds[min(i, 1)])  # long lists have few queries to go by
            work[i] = [np.mean([some.work(threshold) for some in of_size[:2]], axis=0) for threshold in thresholds[i]]
        return RecallTable(rule, np.minimum.accumulate(thresholds, axis=1), work)

    def _checked(self, table: RecallTable, usual: Sample, traces: list[Traces]) -> RecallTable:
        """Put right what traces leave out, by real searches: what the estimates lose, and the last rerank's work.

        The estimates' bounds are widened until they lose no more than is allowed. `traces` are of the usual queries,
        by the size of their lists.
        """
        scales, more_reranks = iter(_ERROR_SCALES), [1.0]
        for some, miss in ((traces[0], 0.1), (traces[0], 0.02), (traces[-1], 0.05)):
            allowed = ESTIMATE_SHARE * miss + _CAUTION * math.sqrt(ESTIMATE_SHARE * miss / some.met.size)
            while setting := table.setting(some.size, 1 - miss):
                replay = _Replay.of(table.rule, some, setting.effort.thresholds)
                missed, reranked = self._search(usual.part(slice(len(some.met))), some.size, setting.effort)
                if missed <= (replay.losses(some.size) <= 0).mean() + allowed:
                    more_reranks.append(reranked / max(replay.work(0)[2], 1))
                    break
                if (scale := next(scales, None)) is None:  # the codes say nothing, so leave it to exact search
                    return replace(table, thresholds=np.full_like(table.thresholds, -math.inf))
                table = replace(table, error_scale=scale)
        return replace(table, work=table.work * [1, 1, np.median(more_reranks[-3:])])

    def _search(self, sample: Sample, k: int, effort: Effort) -> tuple[float, float]:
        """The share of the neighbours that are missed, and the reranks that a query's measuring is worth."""
        plan, count = self.stages.plan(self.vectors, sample.hidden, k, effort), len(sample.rows)
        rows, found = np.empty((count, k), np.int64), np.empty((count, k), np.float32)

        def run(first: int, last: int) -> np.ndarray:
            at = slice(first, last)
            return plan.run(sample.queries[at], rows[at], found[at], sample.skip[at])

        work, prices = (
            np.sum(map_chunks(run, count, 64, self.threads), axis=0),
            Prices.of_model(plan.model, self.vectors),
        )
        reranked = float(work[VECTORS] + work[SCREENED] * prices.narrow / prices.rerank)
        return float((found > sample.distances[:, k - 1, None]).mean()), reranked / count


def _traced(sample: Sample, size: int) -> slice:
    """A longer list takes longer to trace, and says more, so fewer queries will do."""
    return slice(None if size == KS[1] else max(len(sample.rows) // 4, 40))


class _Replay(NamedTuple):
    """What traced queries would do at any threshold."""

    traces: Traces
    # queries × (rounds + 1): a query runs a round only if the threshold is below this. One that runs past the last
    # falls back on a surer search.
    passed: np.ndarray

    @staticmethod
    def of(rule: Rule, traces: Traces, allowances: np.ndarray = ALLOWANCES) -> "_Replay":
        odds = scores(rule, traces)
        lowest = np.minimum.accumulate(odds - allowances[: odds.shape[1]], axis=1)
        return _Replay(traces, np.pad(lowest, ((0, 0), (1, 0)), constant_values=np.inf))

    def losses(self, k: int) -> np.ndarray:
        """queries × k: the threshold from which on each true neighbour is missed."""
        return np.take_along_axis(self.passed, np.minimum(self.traces.met[:, :k], self.passed.shape[1] - 1), axis=1)

    def work(self, threshold: float) -> np.ndarray:
        last = np.maximum((self.passed[:, :-1] > threshold).sum(axis=1) - 1, 0)
        return self.traces.work[np.arange(len(last)), last].mean(axis=0)


def _thresholds(losses: list[np.ndarray], by_distance: np.ndarray) -> Iterator[np.ndarray]:
    """For each group of queries that must reach a recall, the highest threshold for each of MISSES."""
    usual, allowed = losses[0], (1 - ESTIMATE_SHARE) * np.array(MISSES)
    draws = len(usual) * math.sqrt(usual.shape[1])  # one query's neighbours are not missed independently
    yield _below_quantiles(usual, np.maximum(allowed - _CAUTION * np.sqrt(allowed / draws), allowed / 3))
    fifth = -(-len(usual) // 5)
    groups = [(usual[by_distance[:fifth]], _EXTREMES), (usual[by_distance[-fifth:]], _EXTREMES)]
    for group, leeway in groups + [(some, _UNUSUAL) for some in losses[1:]]:
        if len(group):  # a small group cannot tell a rare miss from bad luck
            yield _below_quantiles(group, np.maximum(leeway * allowed, allowed + 0.5 / len(group)))


def _below_quantiles(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each share, the highest number that at most that share of the values are at or below."""
    ordered = np.sort(values, axis=None).astype(np.float64)
    highest = ordered[np.isfinite(ordered)].max(initial=0.0)  # a query never stops above what the sample has seen
    return np.minimum(ordered[np.minimum(shares * len(ordered), len(ordered) - 1).astype(int)] - 1e-3, highest)
