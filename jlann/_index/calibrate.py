"""Measuring what effort reaches each recall, on sample queries whose true neighbours are known."""

import math
from typing import Any, NamedTuple

import numpy as np

from jlann._index.coverage import Walks
from jlann._index.effort import NO_STOP, Effort, Prices, Tuning
from jlann._stages.exact import ExactPlan, search_many
from jlann._stages.frame import Frame
from jlann._stages.lists import Lists
from jlann._stages.model import Model
from jlann._stages.storage import Store
from jlann._threads import map_chunks

SAMPLE = 1000
KS = (1, 10, 100)
_MISSES = (0.5, 0.25, 0.11, 0.05, 0.02, 0.007, 0.002)  # what the rungs of a ladder aim to miss
_BY_BUCKETS = 0.8  # the part of that which is to be lost in unvisited buckets; the scan's error loses the rest
_CAUTION = 1.5  # standard errors taken off a measured recall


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


def calibrate(
    model: Model, lists: Lists, vectors: Store, hidden: np.ndarray, sample: Sample, walks: Walks, threads: int | None
) -> Tuning:
    """A ladder of efforts for each of KS. The walks choose each rung's buckets; real searches measure its recall."""
    prices = Prices.of_model(model, vectors)

    def measure(effort: Effort, k: int) -> tuple[Effort, float, float]:
        """The effort with its cost, the share that it misses, and the most that it may really miss."""
        plan, count = effort.plan(model, lists, vectors, hidden, k), len(sample.skip)
        count = count if k < 100 else min(count, SAMPLE // 2)  # a hundred neighbours average out more
        rows, distances = np.empty((count, k), np.int64), np.empty((count, k), np.float32)
        work = map_chunks(
            lambda a, b: plan.run(sample.queries[a:b], rows[a:b], distances[a:b], sample.skip[a:b]), count, 50, threads
        )
        missed = (distances > sample.distances[:count, k - 1, None]).mean(axis=1)
        margin = _CAUTION * missed.std() / math.sqrt(count) + 0.5 / count
        return Effort(*effort[:3], *(sum(work) / count)), missed.mean(), missed.mean() + margin

    rungs: list[tuple[float, ...]] = []
    for k in KS:
        costs = (model.copies - 1, prices.bucket, prices.block)
        path = walks.cheapest(k, [1 - _BY_BUCKETS * miss for miss in _MISSES], model.copies, costs)
        everything = [(model.router.count, NO_STOP, 0.0)] * 3
        reached, extra_z = 0.0, 0.0
        for aim, (probes, reach, _) in zip([*_MISSES, 1e-3, 1e-4, 1e-6], path + everything, strict=True):
            effort, missed, at_most = measure(Effort(probes, reach, _z_for(aim) + extra_z), k)
            if prices.cost(effort) > prices.exact * len(vectors):
                break
            if 1 - at_most > reached:
                reached = 1 - at_most
                rungs.append((k, reached, *effort))
            if missed > 1.3 * aim:  # the estimates are worse than they claim to be
                extra_z += 0.5 * min(math.log(missed / aim), 3)
            if missed <= 0.004:
                rungs += _top_rung(k, effort, model, lists, extra_z)
                break
        if not reached:
            rungs.append((k, 0.0, *Effort(1, NO_STOP, 0)))
    return Tuning(np.array(rungs))


def _z_for(miss: float) -> float:
    return 0.85 + 0.55 * math.log(0.1 / miss)


def _top_rung(k: int, last: Effort, model: Model, lists: Lists, extra_z: float) -> list[tuple[float, ...]]:
    """A sample cannot measure the highest recalls. If the estimates kept their word so far, all buckets reach them."""
    if model.space.sketcher or extra_z > 1:
        return []
    count = model.router.count
    return [
        (k, 0.9999, *Effort(count, 8 * last.reach, 4.5 + extra_z, count, len(lists.packed.data), 8 * last.reranked))
    ]
