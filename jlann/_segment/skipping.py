"""A batch in which each query has rows of its own to leave out."""

from typing import Any

import numpy as np

from jlann._fitting.ingest import in_form_of
from jlann._segment.protocol import Found, View
from jlann._segment.request import Request
from jlann._segment.vector import VectorSegment, run_plan
from jlann._stages.common.predicate import NO_PREDICATE
from jlann._stages.state.plan import Plan


def search_skipping(view: View, request: Request, queries: Any, skip: np.ndarray, threads: int | None) -> Found:
    """`skip` has a line of rows for each query, padded with −1. A query that is left unanswered gets a row of −1."""
    segment, deeper = view.segment, request.k + skip.shape[1]
    assert isinstance(segment, VectorSegment)
    if view.count > deeper and isinstance(plan := segment.plan(_as_filtered(view), request, len(skip)), Plan):
        return run_plan(plan, NO_PREDICATE, in_form_of(segment.vectors, queries), threads, skip)
    rows, distances = segment.search(view, None, Request(deeper, 1.0), queries, threads)
    offsets = np.arange(len(skip), dtype=np.int64)[:, None] << 32  # skipped rows may be newer than a subset's view
    rows[np.isin(rows + offsets, skip + offsets)] = -1
    kept = np.argsort(rows < 0, axis=1, kind="stable")[:, : request.k]
    return np.take_along_axis(rows, kept, axis=1), np.take_along_axis(distances, kept, axis=1)


def _as_filtered(view: View) -> View:
    """The same rows, to be planned for as under a filter: the skipped ones may be all that lie near a query."""
    if view.count < view.live:
        return view
    planned = View(view.segment, view.fields, view.total, view.live, view.count - 1)
    planned.hidden, planned.is_settled = view.hidden, True
    return planned
