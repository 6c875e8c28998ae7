"""Judging a round: what the search has seen becomes the rule's features."""

import math

import numpy as np

from jlann._simd import DoubleRows, Floats, Vec, inline, load, store, subroutine, to_float, view
from jlann._stages.common.metric import IP
from jlann._stages.rerank.shortlist import ENTERED, HIDDEN, PASSED_OVER, RERANKED, depth_of
from jlann._stages.scan.visit import Visits, cosine_parts
from jlann._stages.state.plan import Plan
from jlann._stages.state.prepared import PreparedQuery, limit_for
from jlann._stages.state.scratch import Scratch
from jlann._stages.stop.features import (
    COSINE_TO_ENTER,
    DEPTH,
    DEPTH_IN_BUCKET,
    DISTANCE_FROM_MEAN,
    EFFORT,
    ENTRIES_IN_LAST_HALF,
    ENTRIES_IN_LAST_THREE_QUARTERS,
    FALL_OF_LIMIT,
    GAP_TO_LEAD,
    LEAD,
    LIST_SIZE,
    NEAREST_CENTRE,
    RISE_FROM_FIRST_BUCKET,
    RISE_IN_LAST_HALF,
    SCALE,
    SPREAD,
)
from jlann._stages.stop.rule import FEATURES, LONGEST_TAUGHT, USUAL, is_enough
from jlann._stages.stop.trace import Trace, is_complete, record_features, record_round

# A search's history has a row for its start, and one for each round.
_EFFORT, _ENTERED, _LIMIT, _RISE = range(4)
_PAST_MISFILING = 32  # buckets: a row may be filed under one of its nearest centres, but not past half of so many


@inline
def begin_history(history: DoubleRows) -> None:
    history[0][:] = 0
    history[0, _LIMIT] = math.inf


@subroutine
def note_round(
    plan: Plan, scratch: Scratch, prepared: PreparedQuery, visits: Visits, round: int, effort: int, trace: Trace, i: int
) -> None:
    short, now = scratch.shortlist, scratch.history[round + 1]
    limit, rise = limit_for(prepared, short.best_keys[0]), visits.score - visits.first_score
    if not (plan.model.router.key_bits or prepared.query.metric == IP):
        rise = min(rise, visits.key - visits.nearest)  # the router's estimates may exaggerate it
    now[_EFFORT], now[_ENTERED], now[_LIMIT], now[_RISE] = (
        effort,
        short.tallies[ENTERED],
        limit,
        max(min(rise, 1e30), 0.0),
    )
    if len(trace.met):
        measured = short.tallies[RERANKED] + scratch.frontier.count[0]
        record_round(trace, i, round, short.seen, limit, visits.buckets, visits.blocks, measured)


@subroutine
def may_stop(
    plan: Plan, scratch: Scratch, prepared: PreparedQuery, visits: Visits, lead: float, round: int, trace: Trace, i: int
) -> bool:
    """After `note_round`. `lead` is the working key of what comes next: a centre, or a row whose links are open."""
    short, features = scratch.shortlist, scratch.residual[:FEATURES]
    effort, limit = scratch.history[round + 1, _EFFORT], scratch.history[round + 1, _LIMIT]
    if abs(limit) == math.inf:  # the list is not yet full, or nothing can beat it
        return limit < 0
    _describe(plan, scratch, prepared, visits, lead, round + 1, features)
    if visits.bucket >= 0 and (features[COSINE_TO_ENTER] < 0 or (effort >= 4 and features[ENTRIES_IN_LAST_HALF] > -1)):
        return False  # whatever was learnt: the next bucket's typical row beats the list, or half of the list is new
    if len(trace.met):
        record_features(trace, i, round, features)
        return is_complete(trace, i, round)
    hidden = short.tallies[HIDDEN] + short.tallies[PASSED_OVER]
    if is_enough(plan.stopping, features, round, limit, hidden >= plan.size):
        return True
    has_rule = plan.stopping.thresholds[USUAL, round] > -math.inf
    return has_rule and prepared.query.metric != IP and _is_out_of_reach(scratch.history, visits, round + 1)


@inline
def _is_out_of_reach(history: DoubleRows, visits: Visits, at: int) -> bool:
    """Whether a row that beats the list would be nearer to half of the visited centres than to its own.

    That follows from the triangle inequality. It ends a search that has found near-copies of its query, of which the
    rule may have been taught too few.
    """
    if visits.buckets < _PAST_MISFILING:
        return False
    rise = history[at, _RISE] - history[_halfway(history, at), _RISE]
    return rise > 4 * math.sqrt(history[at, _LIMIT] * visits.key) > 0


@inline
def _describe(
    plan: Plan, scratch: Scratch, prepared: PreparedQuery, visits: Visits, lead: float, at: int, out: Floats
) -> None:
    """See `features`. The small numbers that are added keep the logarithms finite."""
    history, size, depth = scratch.history, plan.size, depth_of(scratch.shortlist, prepared, plan.size)
    now, half = history[at], history[_halfway(history, at)]
    quarter, limit = history[_halfway(history, _halfway(history, at))], now[_LIMIT]
    scale = 1 / (max(abs(limit), 0.05) if prepared.query.metric == IP else limit + 1e-30)

    spread = plan.model.spreads[0 if plan.model.router.key_bits else max(visits.bucket, 0)]
    excess, reach = cosine_parts(plan.model, prepared, visits.key, spread, limit)

    out[EFFORT] = now[_EFFORT]
    out[LIST_SIZE] = min(size, LONGEST_TAUGHT)
    out[SCALE] = scale
    out[DEPTH] = depth * scale + 1e-4
    out[ENTRIES_IN_LAST_HALF] = min(now[_ENTERED] - half[_ENTERED], 2 * size) / size + 1 / 32
    out[ENTRIES_IN_LAST_THREE_QUARTERS] = min(now[_ENTERED] - quarter[_ENTERED], 2 * size) / size + 1 / 32
    out[FALL_OF_LIMIT] = min((half[_LIMIT] - limit) / (depth + 1e-30), 4.0) + 0.01
    out[RISE_FROM_FIRST_BUCKET] = now[_RISE] * scale + 0.003
    out[RISE_IN_LAST_HALF] = min(max(now[_RISE] - half[_RISE], 0.0) / reach, 4.0) + 0.003
    out[NEAREST_CENTRE] = max(1 + (visits.nearest - limit) * scale, 0.01)
    out[LEAD] = max(1 + (lead - limit) * scale, 0.01)
    out[GAP_TO_LEAD] = min(max(lead - limit, 0.0) / (depth + 1e-30), 1e3) + 0.03
    out[DISTANCE_FROM_MEAN] = prepared.square * scale + 0.001
    out[SPREAD] = spread * scale + 1e-4
    out[DEPTH_IN_BUCKET] = min(depth / reach, 4.0) + 0.003
    store(out, 0, _log2(load(out, 0, FEATURES)))
    out[COSINE_TO_ENTER] = 8 * min(max(excess / reach, -0.5), 1.5)


@subroutine
def _halfway(history: DoubleRows, at: int) -> int:
    """The last row of the history with at most half the effort of row `at`."""
    half = at
    while half > 0 and 2 * history[half, _EFFORT] > history[at, _EFFORT]:
        half -= 1
    return half


@inline
def _log2(x: Vec) -> Vec:
    """Exact at powers of two, and straight between them."""
    return to_float(view(x, np.int32)) * 2.0**-23 - 127
