"""From what a caller asks for to a plan: the calibrated effort, or exact search where that is cheaper."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jlann._base import inputs
from jlann._calibration.prices import Prices
from jlann._calibration.stages import UNLIMITED, Effort
from jlann._fitting.fit import Fitted
from jlann._fitting.options import MAX_K, Options
from jlann._index.snapshot import Snapshot
from jlann._index.subset import View
from jlann._stages.common import bitmap
from jlann._stages.common.storage import SPARSE
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.link.follow import CAPACITY
from jlann._stages.scan.blocks import BLOCK
from jlann._stages.state.plan import Plan

DEFAULT_RECALL = 0.95
_BY_HAND_Z = 4.0  # with probes=, so that estimates lose next to nothing
_LINKED_SHARE = 0.4  # of the rows: under a narrower filter most links lead to hidden rows
_LINKED_K = 200  # links were not calibrated for many more neighbours
_BUDGET = 0.6  # of exact search's cost: a filtered query that has spent this gives up, and is answered exactly
_PACK_AFTER = 32  # searches through one view
_FLAT_SHARE, _FLAT_ROWS = 0.25, 250_000  # the most that a view may have, to be coded again as one bucket
_FLAT_PREFERENCE = 2  # a scan of that never goes wrong, so the buckets must promise to be this many times as quick


class Request(NamedTuple):
    k: int
    recall: float
    probes: int | None
    delta: float | None

    @staticmethod
    def checked(options: Options, k: Any, recall: Any, probes: Any = None, delta: Any = None) -> "Request":
        k, recall = inputs.integer("k", k, 1, MAX_K), inputs.real("recall", recall)
        if not 0 < recall <= 1:
            raise ValueError(f"recall must be above 0 and at most 1, not {recall}")
        if (recall != DEFAULT_RECALL) + (probes is not None) + (delta is not None) > 1:
            raise ValueError("give only one of recall, probes and delta")
        if delta is not None:
            delta = inputs.real("delta", delta)
            if not 0 < delta < 1:
                raise ValueError(f"delta must be between 0 and 1, not {delta}")
            if options.buckets != "simhash":
                raise ValueError(
                    "delta needs random hyperplanes, which fitted buckets do not have: "
                    'build the index with buckets="simhash" and, for the proof to apply, projection="gaussian"'
                )
        return Request(k, recall, None if probes is None else inputs.integer("probes", probes, 1, 2**63), delta)


def _has_random_hyperplanes(snapshot: Snapshot) -> bool:
    """The other constructions' signs are far from independent on some data, such as sparse rows or few dimensions."""
    dense = snapshot.vectors.format != SPARSE
    return snapshot.options.projection in (("gaussian", "orthogonal", "auto") if dense else ("gaussian",))


def plan_for(snapshot: Snapshot, view: View, request: Request, queries: int) -> Plan | ExactPlan:
    """The plan for this many queries, through a view that has at least one row."""
    if not view.is_final:
        _consider_packing(snapshot, view, request, queries)
    plans = view.plans  # which another thread may replace, by packing the view
    plan = plans.get(request)
    if plan is None:
        if len(plans) > 256:
            plans.clear()
        plan = plans[request] = _choose(snapshot, view, request)
    return plan


def _consider_packing(snapshot: Snapshot, view: View, request: Request, queries: int) -> None:
    """Once a narrow view has been searched often enough to repay it, give it codes of its own."""
    view.searches += queries
    if snapshot.fitted is None or view.count > 0.7 * view.total:
        view.is_final = True
    elif view.searches >= _PACK_AFTER + view.count // 10_000:
        if _may_flatten(snapshot, snapshot.fitted, view, request):
            view.flatten(snapshot.fitted.stages, snapshot.vectors)
        plan = _choose(snapshot, view, request, as_if_packed=True)
        if isinstance(plan, Plan) and plan.model is snapshot.fitted.model:
            view.pack(snapshot.fitted.lists)
        view.is_final = True


def _may_flatten(snapshot: Snapshot, fitted: Fitted, view: View, request: Request) -> bool:
    if snapshot.vectors.format == SPARSE or snapshot.options.projection != "auto":
        return False
    if request.recall == 1 or request.probes or request.delta:
        return False
    prices, is_narrow = Prices.of_model(fitted.model, snapshot.vectors), view.count <= _FLAT_SHARE * view.total
    return is_narrow and view.count <= _FLAT_ROWS and _flat_cost(prices, view, request.k) < prices.exact * view.count


def _flat_cost(prices: Prices, view: View, k: int) -> float:
    return float(prices.cost(np.array([1, view.count / BLOCK, 3 * k + view.count / 64])))


def exact_plan(snapshot: Snapshot, view: View, k: int) -> ExactPlan:
    if 2 * view.count < view.total:
        return ExactPlan(snapshot.vectors, snapshot.options.metric_code, view.rows, bitmap.EMPTY, k)
    return ExactPlan(snapshot.vectors, snapshot.options.metric_code, np.zeros(0, np.int32), view.hidden, k)


def _choose(snapshot: Snapshot, view: View, request: Request, as_if_packed: bool = False) -> Plan | ExactPlan:
    fitted, vectors, k = snapshot.fitted, snapshot.vectors, min(request.k, view.count)
    if fitted is None:
        return exact_plan(snapshot, view, k)
    prices, share = Prices.of_model(fitted.model, vectors), view.count / view.total
    cost, exactly = _cheapest_exact(snapshot, fitted, view, prices, k)
    if request.recall == 1 or (request.delta and not _has_random_hyperplanes(snapshot)):
        return exactly()
    stages = fitted.stages._replace(lists=view.packed or fitted.lists)
    if view.count < snapshot.ids.live or snapshot.options.metric == "ip":  # any query's answers may then be far from it
        stages = stages._replace(outliers=stages.outliers.for_every_query())
    if request.probes:
        return stages.plan(vectors, view.hidden, k, Effort(_BY_HAND_Z, most=min(request.probes, UNLIMITED)))

    packed = as_if_packed or view.packed is not None
    if request.delta:
        is_cheaper = _bucket_cost(fitted, view, prices, np.array([math.inf, math.inf, 4 * k]), packed) <= cost
        return stages.plan(vectors, view.hidden, k, Effort(0, delta=request.delta)) if is_cheaper else exactly()

    # Each way that is cheaper than the last takes over, and falls back on it.
    plan, recall, budget = None, fitted.aim(request.recall, view.total), _BUDGET * prices.exact * view.count
    if setting := fitted.by_buckets.setting(k, recall, share):
        effort = setting.effort
        if view.flat and (flat := _flat_cost(prices, view, k)) < cost:
            plan = view.flat.plan(vectors, bitmap.EMPTY, k, Effort(effort.z))
            cost, budget = flat / _FLAT_PREFERENCE, min(budget, flat)
        if view.count < snapshot.ids.live:
            effort = effort._replace(budget=budget / prices.block, rerank_price=prices.rerank / prices.block)
        if (by_buckets := _bucket_cost(fitted, view, prices, setting.work, packed)) <= cost:
            plan, cost = stages.plan(vectors, view.hidden, k, effort, fallback=plan), by_buckets
    if linked := _by_links(fitted, prices, k, recall, share, cost):
        plan = stages.plan(vectors, view.hidden, k, linked, fallback=plan)
    return plan or exactly()


def _bucket_cost(fitted: Fitted, view: View, prices: Prices, work: np.ndarray, packed: bool) -> float:
    buckets, blocks, reranked = np.minimum(work, [fitted.model.router.count, len(fitted.lists.packed.data), view.count])
    if packed:
        blocks = blocks * view.count / view.total + buckets / 2
    return float(prices.cost(np.array([buckets, blocks, reranked])))


def _cheapest_exact(
    snapshot: Snapshot, fitted: Fitted, view: View, prices: Prices, k: int
) -> tuple[float, Callable[[], ExactPlan]]:
    """Its cost, and what makes its plan: inverted lists are not built until they are chosen."""
    by_rows = prices.exact * view.count
    if snapshot.vectors.format == SPARSE:
        from jlann._index import inverted

        if (by_lists := inverted.cost(fitted, snapshot.vectors, prices, k)) < by_rows:
            return by_lists, partial(inverted.plan, snapshot, fitted, view, k)
    return by_rows, partial(exact_plan, snapshot, view, k)


def _by_links(fitted: Fitted, prices: Prices, k: int, recall: float, share: float, to_beat: float) -> Effort | None:
    """The effort of a search that follows links, if that is the cheapest way."""
    graph = fitted.stages.graph
    unlinked = len(graph) - graph.linked
    if not fitted.by_links or share < _LINKED_SHARE or k > _LINKED_K or unlinked > CAPACITY // 2:
        return None
    setting = fitted.by_links.setting(k, recall, share)
    prices = prices.with_links(fitted.stages.narrow)
    cheaper = setting and prices.cost(setting.work + np.array([0, 0, unlinked])) < to_beat
    return setting.effort if setting and cheaper else None
