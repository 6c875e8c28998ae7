"""The one place where the way to search buckets is chosen: by links, by buckets alone, or exactly."""

import math

import numpy as np

from jlann._calibration.prices import Prices
from jlann._calibration.stages import UNLIMITED, Effort, Stages
from jlann._calibration.table import HIDING_SHARE
from jlann._fitting.fit import Fitted
from jlann._segment.flat import Flat
from jlann._segment.protocol import View
from jlann._segment.request import Request
from jlann._stages.common import bitmap
from jlann._stages.common.storage import SPARSE
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.rerank.frontier import CAPACITY
from jlann._stages.scan.blocks import BLOCK
from jlann._stages.scan.lists import Lists
from jlann._stages.state.plan import Plan

_BY_HAND_Z = 4.0  # with probes=, so that estimates lose next to nothing
_LINKED_SHARE = 0.4  # of the rows: under a narrower filter most links lead to hidden rows
_LINKED_K = 200  # links were not calibrated for many more neighbours
_BUDGET = 0.6  # of exact search's cost: a filtered query that has spent this gives up, and is answered exactly
_PACK_AFTER = 32  # searches through one view
_PATIENCE = 8  # a filter is far if the list is not full after so many times the buckets that a random one would need
_FAR_ROWS = 0.4  # what a far filter's rows cost to scan for, against measuring them all
_TESTED_ROW = 6  # nanoseconds, as in `Prices`


class _Copies:
    """What a narrow view gets once it has been searched often enough to repay it."""

    def __init__(self) -> None:
        self.searches = 0
        self.packed: Lists | None = None  # the codes of its rows alone


class Planner:
    """For one view of `fitted` buckets, whose `stages` have their delta too."""

    def __init__(self, exact: Flat, fitted: Fitted, stages: Stages, view: View) -> None:
        self.exact, self.vectors, self.fitted, self.stages, self.view = exact, exact.vectors, fitted, stages, view
        self.prices, self.copies = Prices.of_model(stages.model, exact.vectors), view.kept(_Copies)

    def choose(self, request: Request, as_if_packed: bool = False) -> Plan | ExactPlan:
        vectors, view, prices, copies = self.vectors, self.view, self.prices, self.copies
        k, share, is_filtered = min(request.k, view.count), view.count / view.total, view.count < view.live
        if request.recall == 1 or (request.delta and not self._has_random_hyperplanes()):
            return self.exact.choose(view, request)
        stages = self.stages._replace(lists=copies.packed or self.stages.lists)
        cost = self.exact.cost(view, prices, k) + _TESTED_ROW * view.to_test
        if is_filtered or self.exact.options.metric == "ip":  # any query's answers may then be far from it
            stages = stages._replace(outliers=stages.outliers.for_every_query())
        if request.probes:
            return stages.plan(vectors, view.hidden, k, Effort(_BY_HAND_Z, most=min(request.probes, UNLIMITED)))

        packed = as_if_packed or copies.packed is not None
        if request.delta:
            if self._bucket_cost(np.array([math.inf, math.inf, 4 * k]), packed) > cost:
                return self.exact.choose(view, request)
            return stages.plan(vectors, view.hidden, k, Effort(0, delta=request.delta))

        # Each way that is cheaper than the last takes over, and falls back on it.
        plan, recall = None, self.fitted.aim(request.recall, view.total)
        if setting := self.fitted.by_buckets.setting(k, recall, share):
            effort = self._with_budget(setting.effort, packed, cost) if is_filtered else setting.effort
            if (by_buckets := self._bucket_cost(setting.work, packed)) <= cost:
                plan, cost = stages.plan(vectors, view.hidden, k, effort), by_buckets
        if linked := self._by_links(k, recall, share, cost):
            plan = stages.plan(vectors, view.hidden, k, linked, fallback=plan)
        return plan or self.exact.choose(view, request)

    def settle(self, request: Request, queries: int) -> None:
        view, copies = self.view, self.copies
        copies.searches += queries
        if view.count > HIDING_SHARE * view.total:
            view.is_settled = True
        elif copies.searches >= _PACK_AFTER + view.count // 10_000:
            plan = self.choose(request, as_if_packed=True)
            if isinstance(plan, Plan):
                copies.packed, view.plans = self.stages.lists.repacked(~bitmap.unpack(view.hidden, view.total)), {}
            view.is_settled = True

    def _has_random_hyperplanes(self) -> bool:
        """Other constructions' signs are far from independent on some data, such as sparse rows or few dimensions."""
        dense = self.vectors.format != SPARSE
        return self.exact.options.projection in (("gaussian", "orthogonal", "auto") if dense else ("gaussian",))

    def _with_budget(self, effort: Effort, packed: bool, exact: float) -> Effort:
        """A filter that is far from a query sends it through most buckets. If exact search is quicker than that, the
        query gives up as soon as the filter seems far."""
        view, prices, buckets = self.view, self.prices, self.stages.model.router.count
        row = _TESTED_ROW + prices.exact
        if packed or view.marked_share:  # the rows of a far filter lie together, and are mostly scanned
            far = buckets * prices.block + _FAR_ROWS * row * max(view.count, view.marked_share * view.total)
        else:
            far = self._bucket_cost(np.array([math.inf, math.inf, 0]), packed) + _TESTED_ROW * view.total
        effort = effort._replace(rerank_price=row / prices.block, few_lanes=prices.block / row)
        if far < exact:
            return effort._replace(budget=exact / prices.block)
        patience = 1 + _PATIENCE * effort.size * buckets / view.count
        return effort._replace(budget=_BUDGET * exact / prices.block, patience=patience)

    def _bucket_cost(self, work: np.ndarray, packed: bool) -> float:
        view, most = self.view, [self.stages.model.router.count, len(self.stages.lists.packed.data), self.view.count]
        buckets, blocks, reranked = np.minimum(work, most)
        if packed:
            blocks = blocks * view.count / view.total + buckets / 2
        elif view.marked_share:
            blocks *= min(1, BLOCK * view.marked_share * (_TESTED_ROW + self.prices.exact) / self.prices.block)
        return float(self.prices.cost(np.array([buckets, blocks, reranked])))

    def _by_links(self, k: int, recall: float, share: float, to_beat: float) -> Effort | None:
        """The effort of a search that follows links, if that is the cheapest way."""
        table, unlinked = self.fitted.by_links, len(self.vectors) - len(self.stages.graph)
        if not table or share < _LINKED_SHARE or k > _LINKED_K or unlinked > CAPACITY // 2:
            return None
        setting, prices = table.setting(k, recall, share), self.prices.with_codes4(len(self.stages.codes4) > 0)
        cheaper = setting and prices.cost(setting.work + np.array([0, 0, unlinked])) < to_beat
        return setting.effort if setting and cheaper else None
