"""The fast path for one query, whose checks and planning would otherwise take as long as its search."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy import empty, float32, int64, ndarray

from jlann._collection.snapshot import Snapshot
from jlann._fitting.options import MAX_K
from jlann._metadata.filters import Filter, parse
from jlann._search.hits import Hits
from jlann._search.subset import Subset, kept_view
from jlann._segment.matches import Matches
from jlann._segment.protocol import View
from jlann._segment.request import Request
from jlann._segment.vector import MOST_PLANS, VectorSegment
from jlann._simd.kernel import native
from jlann._stages.common.predicate import NO_PREDICATE
from jlann._stages.common.storage import SPARSE
from jlann._stages.exact.rows import ExactPlan, search_exactly
from jlann._stages.rerank.queries import NO_EXTRAS
from jlann._stages.state.plan import Plan
from jlann._stages.state.scratch import scratch_with, this_thread

_new_tuple, _FLOAT32 = tuple.__new__, np.dtype(float32)


def search_one(snapshot: Snapshot[Any], k: Any, recall: Any, allow: Any, query: Any, where: Any) -> Hits | None:
    """The answer, or None for anything unusual or wrong, which the caller must then check and plan in full.

    Types are compared exactly, since True and 10.0 must not pass for 1 and 10. The kernel itself leaves a query
    unanswered if it has the wrong length or is not finite. A caller that gives its own view as `allow` gets rows
    in place of ids.
    """
    if type(query) is not ndarray or query.ndim != 1 or type(k) is not int or type(recall) is not float:
        return None
    if allow is None:
        view = snapshot.view
    elif type(allow) is Subset:
        view = kept_view(snapshot, allow)
    elif type(allow) is View:
        view = allow
    else:
        return None
    planned, predicate, matches = view, NO_PREDICATE, None
    if where is not None:
        segment, request = view.segment, _request(k, recall)
        if type(where) not in (dict, Filter) or not (request and view.count and isinstance(segment, VectorSegment)):
            return None
        tree = where if type(where) is Filter else parse(where, snapshot.fields)
        planned, predicate = (matches := Matches.of(view, tree)).route(view, request, 1, segment.plan)
    shortcut = planned.shortcuts.get((k, recall)) or _prepared(planned, k, recall)
    if shortcut is None or (query.dtype is not _FLOAT32 and (query := _as_float32(query)) is None):
        return None
    kernel, plan, size = shortcut
    rows, distances = empty(size, int64), empty(size, float32)
    extras = NO_EXTRAS if view is allow else snapshot.ids.in_kernels
    try:
        while kernel(plan, this_thread.scratch, query, extras, predicate, rows, distances):
            if type(plan) is not Plan or this_thread.scratch is not scratch_with(plan.room):
                return None
            if plan.fallback:
                kernel, plan = plan.fallback.kernel, plan.fallback
            elif (passing := matches.own_view(view) if matches else view).count >= size:
                kernel, plan, predicate = search_exactly, _exact_plan(passing, size), NO_PREDICATE
            else:
                return None
    except TypeError:  # the query is not contiguous
        return None
    if extras is NO_EXTRAS and view is not allow:
        rows = snapshot.ids.column.take(rows)
    return _new_tuple(Hits, (rows, distances))


def _prepared(view: View, k: int, recall: float) -> tuple[Any, ...] | None:
    """Keep the kernel, plan and k, if the view's plan is final and its kernel needs nothing but the query."""
    segment, request = view.segment, _request(k, recall)
    if not (request and view.count and isinstance(segment, VectorSegment) and len(view.shortcuts) < MOST_PLANS):
        return None
    if segment.vectors.format == SPARSE or segment.options.projection != "auto":
        return None
    plan = segment.plan(view, request)
    if not view.is_settled:
        return None
    kernel = native(search_exactly if isinstance(plan, ExactPlan) else plan.kernel)
    return view.shortcuts.setdefault((k, recall), (kernel, plan, plan.k))


def _exact_plan(view: View, k: int) -> ExactPlan:
    assert isinstance(view.segment, VectorSegment)
    return view.segment.row_by_row(view, k)


@lru_cache(MOST_PLANS)
def _request(k: int, recall: float) -> Request | None:
    return Request(k, recall) if 1 <= k <= MAX_K and 0 < recall <= 1 else None


def _as_float32(query: ndarray) -> ndarray | None:
    if query.dtype.kind != "f":
        return query.astype(float32) if query.dtype.kind in "iub" else None
    with np.errstate(over="ignore"):
        return query.astype(float32)
