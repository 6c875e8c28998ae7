"""From what a caller asks for to a plan: the calibrated effort, or exact search where that is cheaper."""

from typing import Any, NamedTuple

import numpy as np

from jlann._base import inputs
from jlann._calibration.effort import EVERY_BUCKET, Effort, Hiding, Prices
from jlann._fitting.options import MAX_K, Options
from jlann._index.snapshot import Snapshot
from jlann._index.subset import View
from jlann._stages.common import bitmap
from jlann._stages.common.storage import SPARSE
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.search import Plan

DEFAULT_RECALL = 0.95
_BY_HAND_Z = 3.0
_PACK_AFTER = 16  # searches through one view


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
    if not view.settled:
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
        view.settled = True
    elif view.searches >= _PACK_AFTER + view.count // 10_000:
        if isinstance(_choose(snapshot, view, request, as_if_packed=True), Plan):
            view.pack(snapshot.fitted.lists)
        view.settled = True


def exact_plan(snapshot: Snapshot, view: View, k: int) -> ExactPlan:
    if 2 * view.count < view.total:
        return ExactPlan(snapshot.vectors, snapshot.options.metric_code, view.rows, bitmap.EMPTY, k)
    return ExactPlan(snapshot.vectors, snapshot.options.metric_code, np.zeros(0, np.int32), view.hidden, k)


def _choose(snapshot: Snapshot, view: View, request: Request, as_if_packed: bool = False) -> Plan | ExactPlan:
    fitted, packed, k = snapshot.fitted, view.packed, min(request.k, view.count)
    if fitted is None or request.recall == 1 or (request.delta and not _has_random_hyperplanes(snapshot)):
        return exact_plan(snapshot, view, k)
    buckets, blocks, share = fitted.model.router.count, len(fitted.lists.packed.data), view.count / view.total
    prices, hiding = Prices.of_model(fitted.model, snapshot.vectors), Hiding(view.hidden)
    effort: Effort | None
    if request.delta:
        effort = Effort(EVERY_BUCKET, 0, 0, buckets, blocks, 4 * k)
    elif request.probes:
        effort = Effort(request.probes, 0, _BY_HAND_Z)
    else:  # the k nearest rows of a view are about the k / share nearest of all
        effort = fitted.ladders.effort(k / share, request.recall)
        hiding = Hiding(view.hidden, 2 * (1 - share) / share, packed is not None and not view.even)
    if effort is None:
        return exact_plan(snapshot, view, k)

    visited, scanned = min(effort.buckets, buckets), min(effort.blocks, blocks)
    if packed or as_if_packed:
        scanned = scanned * share + visited / 2
    cost = prices.cost(effort._replace(buckets=visited, blocks=scanned, reranked=effort.reranked * share))
    if cost > prices.exact * view.count and not request.probes:
        return exact_plan(snapshot, view, k)
    return effort.plan(fitted.model, packed or fitted.lists, snapshot.vectors, k, hiding, request.delta or 0)
