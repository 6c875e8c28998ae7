"""Searching a sample far deeper than a query would, to see what stopping after each round would have missed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jlann._base.threads import map_chunks
from jlann._calibration.coverage import Coverage
from jlann._calibration.stages import Effort, Stages
from jlann._simd import FloatRows, IntRows, kernel
from jlann._stages.common.storage import Store
from jlann._stages.stop.rule import FEATURES, ROUNDS, efforts
from jlann._stages.stop.trace import NEVER_MET, NO_TRACE, Trace

_HUGE = 3e38  # within float32


class Traces(NamedTuple):
    """Of one sample, searched with lists of one size."""

    size: int
    features: np.ndarray  # queries × rounds × features; NaN where the rule could not be asked
    limits: np.ndarray  # queries × rounds: the key of the list's last row
    work: np.ndarray  # queries × rounds × (buckets, blocks, rows measured); the last round's, once a search has ended
    met: np.ndarray  # queries × neighbours: the round that reached each

    def part(self, which: slice | np.ndarray) -> "Traces":
        return Traces(self.size, self.features[which], self.limits[which], self.work[which], self.met[which])

    def work_by(self, rounds: np.ndarray) -> np.ndarray:
        """The mean, if each query stops after its own round."""
        return self.work[np.arange(len(rounds)), rounds].mean(axis=0)

    def missing(self, k: int) -> np.ndarray:
        """queries × rounds: the share of the k nearest that is not yet reached."""
        count, rounds = self.work.shape[:2]
        places = np.minimum(self.met[:, :k], rounds) + (rounds + 1) * np.arange(count)[:, None]
        reached = np.bincount(places.ravel(), minlength=count * (rounds + 1)).reshape(count, -1)
        return 1 - reached[:, :rounds].cumsum(axis=1) / k


class Tracer(NamedTuple):
    stages: Stages
    vectors: Store
    threads: int | None

    def _floors(self, coverage: Coverage) -> np.ndarray:
        """For each query and bucket, the key of the nearest true neighbour in it, or else of the last one known."""
        keys = coverage.sample.keys(self.stages.model.space.frame.metric)
        keys = (keys - 1e-6 * np.abs(keys)).clip(-_HUGE, _HUGE).astype(np.float32)
        floors = np.repeat(keys[:, -1:], self.stages.model.router.count, axis=1)
        _lower_floors(keys, np.ascontiguousarray(coverage.homes).reshape(len(keys), -1), floors)
        return floors

    def traced(self, coverage: Coverage, size: int, effort: Effort) -> Traces:
        """Along links, a search records when it meets each neighbour. By buckets alone, the coverage tells."""
        sample, ranks = coverage.sample, coverage.first_ranks(size)
        met = np.full_like(ranks, NEVER_MET) if effort.bucket_pace else efforts().searchsorted(ranks + 1)
        plan = self.stages.plan(self.vectors, sample.hidden, size, effort)

        def run(first: int, last: int) -> Trace:
            at = slice(first, last)
            trace = Trace.of(sample.rows[at, :size], self._floors(coverage.part(at)), met[at])
            found = np.empty((last - first, size), np.int64), np.empty((last - first, size), np.float32)
            plan.run(sample.queries[at], *found, sample.skip[at], trace=trace)
            return replace(trace, floors=NO_TRACE.floors)

        parts = map_chunks(run, len(sample.rows), 32, self.threads)
        features = np.concatenate([part.features for part in parts]).reshape(-1, ROUNDS, FEATURES)
        work = np.concatenate([part.work for part in parts]).reshape(-1, ROUNDS, 3)
        rounds = max(np.count_nonzero(work.any(axis=(0, 2))), 1)
        limits = np.concatenate([part.limits[:, :rounds] for part in parts]).clip(-_HUGE, _HUGE)
        limits, work = np.minimum.accumulate(limits, axis=1), np.maximum.accumulate(work[:, :rounds], axis=1)
        return Traces(size, features[:, :rounds].copy(), limits, work, np.concatenate([part.met for part in parts]))


@kernel
def _lower_floors(keys: FloatRows, homes: IntRows, floors: FloatRows) -> None:
    for i in range(len(keys)):
        for j in range(homes.shape[1]):
            key = keys[i, j * keys.shape[1] // homes.shape[1]]
            floors[i, homes[i, j]] = min(floors[i, homes[i, j]], key)
