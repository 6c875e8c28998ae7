"""All that a search kernel reads."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jlann._base.lazy import lazy
from jlann._simd import Bytes, Floats, Struct, inline
from jlann._stages.bucket.fingerprints import Fingerprints
from jlann._stages.bucket.outliers import Outliers
from jlann._stages.common.predicate import NO_PREDICATE, Predicate
from jlann._stages.common.ranking import PADDING
from jlann._stages.common.storage import Store, room_to_decode
from jlann._stages.link.graph import Graph
from jlann._stages.rerank.codes4 import Codes4
from jlann._stages.rerank.queries import NO_EXTRAS, Extras
from jlann._stages.scan.lists import Lists
from jlann._stages.state.model import Model
from jlann._stages.state.scratch import Room, Scratch, scratch_with
from jlann._stages.stop.rule import Stopping
from jlann._stages.stop.trace import NO_TRACE, Trace


class Plan(Struct):
    """An index's state, and how hard to search it."""

    model: Model
    lists: Lists
    fingerprints: Fingerprints
    outliers: Outliers
    codes4: Codes4  # may have no rows, and then only stored vectors are measured
    graph: Graph  # with no rows, for a search of the buckets alone
    vectors: Store
    hidden: Bytes  # a bitmap of the rows that are removed or filtered out
    k: int
    size: int  # of the list that is kept on the way, at least k
    stopping: Stopping
    most_effort: int  # at which a query stops anyway, once its list is full
    budget: float  # the work at which it gives up, in blocks,
    rerank_price: float  # where a row that is measured counts for this many
    patience: float  # or the buckets after which it does, if its list is not yet full
    few_lanes: float  # the rows that are measured in the time that a block is scanned
    bucket_pace: float  # with links, the buckets that it scans for each unit of effort
    reranks: bool  # False leaves the list as the rounds made it, which will do for calibration and for linking
    z: float  # a candidate is reranked if its estimate, less z standard errors, beats the k-th best
    slack: float  # see `take_waiting`; as a share of the list's depth
    cosines: Floats  # SimHash's tables, in place of z
    kernel: Callable[..., int]  # from `search`
    fallback: "Plan | None"  # for the queries that are over budget, or too hard for the links

    @lazy
    def room(self) -> Room:
        return Room(*room_needed(self))

    def extras(self, queries: Any, skip: np.ndarray | None = None, trace: Trace = NO_TRACE) -> Extras:
        space = self.model.space
        if space.sketcher:
            return Extras.of(sparse=queries, skip=skip, trace=trace)
        if space.projector.construction:
            return Extras.of(projected=space.apply(queries, as_queries=True)[1], skip=skip, trace=trace)
        return NO_EXTRAS if skip is None else Extras.of(skip=skip, trace=trace)

    def run(
        self,
        queries: Any,
        rows: np.ndarray,
        distances: np.ndarray,
        skip: np.ndarray | None = None,
        predicate: Predicate = NO_PREDICATE,
        trace: Trace = NO_TRACE,
    ) -> np.ndarray:
        """Answer checked queries on this thread, and return the counts of work done. See `search` for the rest."""
        space, scratch, extras = self.model.space, scratch_with(self.room), self.extras(queries, skip, trace)
        scratch.work[:] = 0
        unanswered = self.kernel(self, scratch, space.dense(queries), extras, predicate, rows, distances)
        work = scratch.work.copy()
        if unanswered and self.fallback:
            for one in (slice(i, i + 1) for i in np.flatnonzero(rows[:, 0] < 0)):
                own = None if skip is None else skip[one]
                work += self.fallback.run(queries[one], rows[one], distances[one], own, predicate)
        return work


@inline
def room_needed(plan: Plan) -> tuple[int, int, int, int]:
    """The fields of a `Room`."""
    projector = plan.model.space.projector
    width = max(
        len(plan.model.space.frame.mean), projector.gains.shape[1], projector.bits, room_to_decode(plan.vectors)
    )
    return width, plan.model.router.count, plan.size, plan.vectors.rows.count


@inline
def fits(plan: Plan, scratch: Scratch) -> bool:
    width, buckets, size, rows = room_needed(plan)
    short = scratch.shortlist
    return (
        width <= len(scratch.working)
        and buckets <= scratch.queue.room
        and size + PADDING <= len(short.best)
        and rows <= 8 * len(short.seen)
    )
