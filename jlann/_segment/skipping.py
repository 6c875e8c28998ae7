"""A batch in which each query has rows of its own to leave out."""

from dataclasses import replace
from typing import Any

import numpy as np

from jlann._fitting.ingest import in_form_of
from jlann._segment.protocol import Found, View
from jlann._segment.request import Request
from jlann._segment.vector import VectorSegment, run_plan
from jlann._simd import IntRows, LongRows, kernel
from jlann._stages.common.predicate import NO_PREDICATE
from jlann._stages.state.plan import Plan
from jlann._stages.stop.rule import HIDDEN_ROWS, USUAL


def search_skipping(view: View, request: Request, queries: Any, skip: np.ndarray, threads: int | None) -> Found:
    """`skip` has a line of rows for each query, padded with −1. A query that is left unanswered gets a row of −1."""
    segment, deeper = view.segment, request.k + skip.shape[1]
    assert isinstance(segment, VectorSegment)
    if view.count <= deeper or not isinstance(plan := segment.plan(_as_filtered(view), request, len(skip)), Plan):
        rows, distances = segment.search(view, None, Request(deeper, 1.0), queries, threads)
        _strike_out(rows, skip)
        kept = np.argsort(rows < 0, axis=1, kind="stable")[:, : request.k]
        return np.take_along_axis(rows, kept, axis=1), np.take_along_axis(distances, kept, axis=1)

    if request.delta:  # two searches would have two chances to miss
        return run_plan(plan, NO_PREDICATE, in_form_of(segment.vectors, queries), threads, skip)
    # A plain answer stands if it has no row to skip. If it is mostly such rows, the true one may lie much further out.
    rows, distances = segment.search(view, None, request, queries, threads)
    _strike_out(rows, skip)
    lost = (rows < 0).mean(axis=1)
    for again, its_plan in (((lost > 0) & (lost < 0.5), plan), (lost >= 0.5, _as_if_hidden(plan))):
        if len(at := np.flatnonzero(again)):
            some = in_form_of(segment.vectors, queries[at])
            rows[at], distances[at] = run_plan(its_plan, NO_PREDICATE, some, threads, skip[at])
    return rows, distances


@kernel
def _strike_out(rows: LongRows, skip: IntRows) -> None:
    """Put −1 in place of each query's rows that it is to skip."""
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            row, is_skipped = rows[i, j], False
            for place in range(skip.shape[1]):
                is_skipped |= skip[i, place] == row
            rows[i, j] = -1 if is_skipped else row


def _as_filtered(view: View) -> View:
    """The same rows, to be planned for as under a filter: the skipped ones may be all that lie near a query."""
    if view.count < view.live:
        return view
    planned = View(view.segment, view.fields, view.total, view.live, view.count - 1)
    planned.hidden, planned.is_settled = view.hidden, True
    return planned


def _as_if_hidden(plan: Plan) -> Plan:
    """A search goes on for longer once it has met hidden rows, but it passes skipped ones without noticing them."""
    thresholds = plan.stopping.thresholds.copy()
    thresholds[USUAL] = thresholds[HIDDEN_ROWS]
    fallback = plan.fallback and _as_if_hidden(plan.fallback)
    return replace(plan, stopping=replace(plan.stopping, thresholds=thresholds), fallback=fallback)
