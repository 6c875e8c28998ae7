"""What the segments of single vectors share: each chooses a plan, and this runs it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from jlann._base.threads import map_chunks, thread_count
from jlann._file.container import IndexFileError
from jlann._fitting.ingest import in_form_of
from jlann._fitting.options import Options
from jlann._fitting.persist import Arrays, Facts
from jlann._metadata.filters import Filter
from jlann._segment.matches import Matches
from jlann._segment.protocol import Coded, Found, View
from jlann._segment.request import Request
from jlann._stages.bucket.order import alike_together
from jlann._stages.common import bitmap
from jlann._stages.common.predicate import NO_PREDICATE, UNLISTED, Predicate
from jlann._stages.common.storage import Store
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.exact.sieve import search_many
from jlann._stages.project.frame import Frame
from jlann._stages.scan.blocks import BLOCK
from jlann._stages.state.plan import Plan
from jlann._stages.state.scratch import BLOCKS, BUCKETS, LINKED, POSTED, VECTORS, WORK

MOST_PLANS = 256  # that one view keeps


class HasVectors(Protocol):
    @property
    def vectors(self) -> Store: ...


@dataclass(frozen=True, eq=False)
class VectorSegment(ABC):
    options: Options
    vectors: Store

    @property
    @abstractmethod
    def built(self) -> int: ...

    @property
    def has_drifted(self) -> bool:
        return False

    @abstractmethod
    def choose(self, view: View, request: Request) -> Plan | ExactPlan:
        """The cheapest way to search a view that has at least one row."""

    @abstractmethod
    def extended(self, rows: HasVectors, logged: Coded | None, threads: int | None) -> tuple[Self, Coded]: ...

    @abstractmethod
    def flatten(self, facts: Facts, arrays: Arrays) -> None: ...

    def settle(self, view: View, request: Request, queries: int) -> None:
        """Be told that so many more queries come through a view, which may repay preparing it for better plans."""
        view.is_settled = True

    @property
    def frame(self) -> Frame | None:
        """With one, exact batches are quicker."""
        return None

    def plan(self, view: View, request: Request, queries: int = 0) -> Plan | ExactPlan:
        if not view.is_settled:
            self.settle(view, request, queries)
        plans = view.plans  # which another thread may replace
        plan = plans.get(request)
        if plan is None:
            if len(plans) > MOST_PLANS:
                plans.clear()
            plan = plans[request] = self.choose(view, request)
        return plan

    def row_by_row(self, view: View, k: int) -> ExactPlan:
        if 2 * view.count < view.total:
            return ExactPlan(self.vectors, self.options.metric_code, view.rows, bitmap.EMPTY, k)
        return ExactPlan(self.vectors, self.options.metric_code, UNLISTED, view.hidden, k)

    def search(self, view: View, where: Filter | None, request: Request, queries: Any, threads: int | None) -> Found:
        queries = in_form_of(self.vectors, queries) if len(self.vectors) else queries
        if where is None:
            return self._nearest(view, request, queries, threads)
        matches, count = Matches.of(view, where), queries.shape[0]
        planned, predicate = matches.route(view, request, count, self.plan)
        if predicate is NO_PREDICATE:
            return self._nearest(planned, request, queries, threads)
        rows, distances = run_plan(self.plan(planned, request, count), predicate, queries, threads)
        if rows.min(initial=0) >= 0:
            return rows, distances
        passing = matches.own_view(view)
        if passing.count < rows.shape[1]:  # the estimate was too high
            return self._nearest(passing, request, queries, threads)
        return self._completed(passing, queries, rows, distances, threads)

    def explain(self, view: View, where: Filter | None, request: Request, query: Any) -> dict[str, Any]:
        exact, block_bytes, work, predicate = True, 0, [0] * len(WORK), NO_PREDICATE
        if where is not None:
            view, predicate = Matches.of(view, where).route(view, request, 1, self.plan)
        if view.count:
            plan = self.plan(view, request, 1)
            rows, distances = np.empty((1, plan.k), np.int64), np.empty((1, plan.k), np.float32)
            work = plan.run(in_form_of(self.vectors, query), rows, distances, predicate=predicate).tolist()
            if not isinstance(plan, ExactPlan):
                exact, block_bytes = False, plan.lists.packed.data.shape[1]
        return {
            "exact": exact,
            "buckets_probed": work[BUCKETS],
            "codes_scanned": work[BLOCKS] * BLOCK,
            "bytes_scanned": work[BLOCKS] * block_bytes + work[POSTED],
            "linked_rows_scored": work[LINKED],
            "vectors_reranked": work[VECTORS],
        }

    def info(self) -> dict[str, Any]:
        return {"bucket_count": 0, "buckets_per_point": 0, "index_bytes": 0, "linked": False}

    def _nearest(self, view: View, request: Request, queries: Any, threads: int | None) -> Found:
        count, k = queries.shape[0], min(request.k, view.count)
        if not count * k:
            return np.empty((count, k), np.int64), np.empty((count, k), np.float32)
        plan = self.plan(view, request, count)
        if count > 1 and isinstance(plan, ExactPlan):
            rows, distances = search_many(plan, self.frame, queries, threads)
        else:
            rows, distances = run_plan(plan, NO_PREDICATE, queries, threads)
        return self._completed(view, queries, rows, distances, threads) if rows.min() < 0 else (rows, distances)

    def _completed(
        self, view: View, queries: Any, rows: np.ndarray, distances: np.ndarray, threads: int | None
    ) -> Found:
        """With exact answers to the queries that the stages gave up on."""
        left = np.flatnonzero(rows.min(axis=1) < 0)
        rows[left], distances[left] = search_many(self.row_by_row(view, rows.shape[1]), None, queries[left], threads)
        if rows.min() < 0:
            raise IndexFileError("the index is damaged: it holds vectors that are not finite")
        return rows, distances


def run_plan(
    plan: Plan | ExactPlan, predicate: Predicate, queries: Any, threads: int | None, skip: np.ndarray | None = None
) -> Found:
    count = queries.shape[0]
    rows, distances = np.empty((count, plan.k), np.int64), np.empty((count, plan.k), np.float32)
    order = alike_together(plan.model, queries, plan.k, threads) if isinstance(plan, Plan) else None

    def run(start: int, stop: int) -> None:
        at = slice(start, stop) if order is None else order[start:stop]
        answers = rows[at], distances[at]
        plan.run(queries[at], *answers, None if skip is None else skip[at], predicate)
        rows[at], distances[at] = answers

    if count == 1:
        plan.run(queries, rows, distances, skip, predicate)
    else:
        map_chunks(run, count, max(1, min(64, count // (4 * thread_count(threads)), 50_000 // plan.k)), threads)
    return rows, distances
