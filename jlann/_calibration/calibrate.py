"""Calibrating an index: tracing its samples' searches, and making a table of what each recall needs."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jlann._base.threads import map_chunks
from jlann._calibration.conformal import LEEWAY, Group, Replay, calibrated
from jlann._calibration.coverage import Coverage
from jlann._calibration.prices import Prices
from jlann._calibration.sample import Sample
from jlann._calibration.stages import Effort, Stages
from jlann._calibration.table import ESTIMATE_SHARE, KS, LINK_EFFORT, MISSES, UNREACHED, RecallTable
from jlann._calibration.traces import Tracer, Traces
from jlann._stages.common.storage import Store
from jlann._stages.link.graph import NO_GRAPH
from jlann._stages.state.scratch import SCREENED, VECTORS
from jlann._stages.stop.rule import FAR, HIDDEN_ROWS, USUAL

_CHANCE = 1.5  # standard errors by which the estimates may seem to lose too much, before their bounds are widened
_SCAN_SHARES = 1.2, 0.15  # for fitted buckets, and for SimHash's, which hold fewer of a query's neighbours
_NEW_ROWS = 26  # that the links lead to, for a unit of effort
_ERROR_SCALES = [1.25**step for step in range(1, 16)]

# For each kind of sample, the threshold that must give it the recall, and how much it may miss against what was asked.
_ROLES: dict[str, tuple[int | None, float]] = {
    "given": (USUAL, 1),
    "rows": (USUAL, 1),
    "rare": (USUAL, 1),
    "beside a spot": (USUAL, 1),
    "without nearest": (USUAL, LEEWAY),
    "between": (USUAL, LEEWAY),
    "mixture": (None, 1),
    "part blank": (FAR, 1),
    "any direction": (FAR, 1),
    "without surroundings": (HIDDEN_ROWS, 1),
    "region": (HIDDEN_ROWS, 1),
    "narrow filter": (HIDDEN_ROWS, 1),
}


class Calibrator(NamedTuple):
    """The first sample is of the usual queries."""

    stages: Stages
    vectors: Store
    rng: np.random.Generator
    threads: int | None

    def for_buckets(self, coverages: list[Coverage]) -> RecallTable:
        groups = self._groups(coverages, Effort(None))
        return self._checked(self._table(groups, 2), coverages[0].sample, groups[0].traces)

    def for_links(self, coverages: list[Coverage]) -> RecallTable:
        effort = self._along_links(coverages[0], len(self.stages.codes4) > 0)
        return replace(self._table(self._groups(coverages, effort), 1), bucket_pace=effort.bucket_pace)

    def share_with_links(self, usual: Coverage, has_codes4: bool) -> float:
        """What these queries cost along the links, against the buckets alone, until each has met nine of ten."""

        def cost(stages: Stages, effort: Effort, prices: Prices) -> float:
            traces = Tracer(stages, self.vectors, self.threads).traced(usual, KS[1], effort)
            rounds = np.sort(traces.met, axis=1)[:, -2].clip(max=traces.work.shape[1] - 1)
            return float(prices.cost(traces.work_by(rounds)))

        prices = Prices.of_model(self.stages.model, self.vectors)
        linked = cost(self.stages, self._along_links(usual, has_codes4), prices.with_codes4(has_codes4))
        plain = self.stages._replace(graph=NO_GRAPH)
        return linked / cost(plain, Effort(None), prices.with_codes4(len(plain.codes4) > 0))

    def _groups(self, coverages: list[Coverage], effort: Effort) -> list[Group]:
        """Given queries are the truth about searches from which no rows are hidden, so other kinds then only teach."""
        trace, groups = Tracer(self.stages, self.vectors, self.threads).traced, list[Group]()
        for some in coverages:
            sets, leeway = _ROLES[some.sample.kind]
            if groups and coverages[0].sample.kind == "given" and sets != HIDDEN_ROWS:
                sets = None
            if effort.bucket_pace and some.sample.skip.shape[1] > 1:  # absent rows cut links that hidden ones do not
                sets = None
            traces = [trace(some.part(_traced(some.sample, size)), size, effort) for size in KS[1:]]
            groups.append(Group(sets, leeway, traces))
        return groups

    def _along_links(self, usual: Coverage, has_codes4: bool) -> Effort:
        """With such a pace that the scan takes a set share of the time that the links do."""
        model, starts = self.stages.model, self.stages.lists.starts
        prices = Prices.of_model(model, self.vectors).with_codes4(has_codes4)
        bucket = prices.bucket + prices.block * float(np.diff(starts)[usual.homes[:, 0, 0]].mean())
        pace = _SCAN_SHARES[model.router.key_bits > 0] * _NEW_ROWS * prices.rerank / bucket
        return Effort(None, most=LINK_EFFORT, bucket_pace=pace)

    def _table(self, groups: list[Group], typical: int) -> RecallTable:
        """Its work is that of the first `typical` groups. The second has absent rows, which cut links."""
        table = calibrated(groups, self.rng)
        for i, k in enumerate(KS):
            replays = [Replay.of(table.rule, group.traces[max(i - 1, 0)]) for group in groups[:typical]]
            for j, miss in enumerate(MISSES):
                stopping = table.stopping(k, miss)
                table.work[i, j] = np.mean(
                    [some.traces.work_by(some.last_rounds(stopping)) for some in replays], axis=0
                )
        return table

    def _checked(self, table: RecallTable, usual: Sample, traces: list[Traces]) -> RecallTable:
        """Put right what traces leave out, by real searches: what the estimates lose, and the last rerank's work.

        The estimates' bounds are widened until they lose no more than is allowed. `traces` are of the usual queries,
        by the size of their lists.
        """
        scales, more_reranks = iter(_ERROR_SCALES), [1.0]
        for some, miss in ((traces[0], 0.1), (traces[0], 0.02), (traces[-1], 0.05)):
            allowed = ESTIMATE_SHARE * miss + _CHANCE * math.sqrt(ESTIMATE_SHARE * miss / some.met.size)
            while setting := table.setting(some.size, 1 - miss):
                last = Replay.of(table.rule, some).last_rounds(setting.effort.stopping)
                missed, reranked = self._search(usual.part(slice(len(some.met))), some.size, setting.effort)
                if missed <= (some.met > last[:, None]).mean() + allowed:
                    more_reranks.append(reranked / max(some.work_by(last)[2], 1))
                    break
                if (scale := next(scales, None)) is None:  # the codes say nothing, so leave it to exact search
                    return replace(table, thresholds=np.full_like(table.thresholds, UNREACHED))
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
        reranked = float(work[VECTORS] + work[SCREENED] * prices.codes4 / prices.rerank)
        return float((found > sample.distances[:, k - 1, None]).mean()), reranked / count


def _traced(sample: Sample, size: int) -> slice:
    """A longer list takes longer to trace, and says more, so fewer queries will do."""
    return slice(None if size == KS[1] else max(len(sample.rows) // 3, 60))
