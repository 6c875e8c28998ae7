"""The fast path for one query, whose checks and planning would otherwise take as long as its search."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy import empty, float32, int64, ndarray

from jlann._fitting.options import MAX_K
from jlann._index.hits import Hits
from jlann._index.matches import Matches, checked_filter
from jlann._index.planning import Request, plan_for
from jlann._index.snapshot import Snapshot
from jlann._index.subset import View
from jlann._metadata.filters import Filter
from jlann._simd.kernel import native
from jlann._stages.common.predicate import NO_PREDICATE
from jlann._stages.common.storage import SPARSE
from jlann._stages.exact.rows import ExactPlan, search_exactly
from jlann._stages.rerank.queries import NO_EXTRAS
from jlann._stages.state.scratch import this_thread

_MOST_SHORTCUTS = 256  # for one view
_new_tuple, _FLOAT32 = tuple.__new__, np.dtype(float32)


def search_one(snapshot: Snapshot, k: Any, recall: Any, allow: Any, query: Any, where: Any) -> Hits | None:
    """The answer, or None for anything unusual or wrong, which the caller must then check and plan in full.

    Types are compared exactly, since True and 10.0 must not pass for 1 and 10. The kernel itself leaves a query
    unanswered if it has the wrong length or is not finite.
    """
    if type(query) is not ndarray or query.ndim != 1 or type(k) is not int or type(recall) is not float:
        return None
    view, predicate = snapshot.views.get(id(allow)), NO_PREDICATE
    if view is None:
        return None
    if where is not None:
        if type(where) not in (dict, Filter) or not (request := _request(k, recall)):
            return None
        tree: Any = checked_filter(snapshot, where)
        view, predicate = Matches.of(snapshot, view, tree).route(snapshot, view, request, 1)
    shortcut = view.shortcuts.get((k, recall)) or _prepared(snapshot, view, k, recall)
    if shortcut is None or (query.dtype is not _FLOAT32 and (query := _as_float32(query)) is None):
        return None
    kernel, plan, size, names = shortcut
    rows, distances = empty(size, int64), empty(size, float32)
    try:
        while kernel(plan, this_thread.scratch, query, NO_EXTRAS, predicate, rows, distances):
            if (plan := getattr(plan, "fallback", None)) is None:
                return None
            kernel = plan.kernel
    except TypeError:  # the query is not contiguous
        return None
    return _new_tuple(Hits, (rows if names is None else names[rows], distances))


def _prepared(snapshot: Snapshot, view: View, k: int, recall: float) -> tuple[Any, ...] | None:
    """Keep the kernel, plan, k and ids, if the view's plan is final and its kernel needs nothing but the query."""
    request = _request(k, recall)
    is_plain = snapshot.vectors.format != SPARSE and snapshot.options.projection == "auto"
    if not (request and view.count and view.is_final and is_plain and len(view.shortcuts) < _MOST_SHORTCUTS):
        return None
    plan = plan_for(snapshot, view, request, 0)
    kernel = native(search_exactly if isinstance(plan, ExactPlan) else plan.kernel)
    return view.shortcuts.setdefault((k, recall), (kernel, plan, plan.k, snapshot.ids.names))


@lru_cache(_MOST_SHORTCUTS)
def _request(k: int, recall: float) -> Request | None:
    return Request(k, recall, None, None) if 1 <= k <= MAX_K and 0 < recall <= 1 else None


def _as_float32(query: ndarray) -> ndarray | None:
    if query.dtype.kind not in "fiu":
        return None
    with np.errstate(over="ignore"):
        return query.astype(float32)
