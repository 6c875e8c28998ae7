"""Judging a round: what the search has seen becomes the rule's features."""

import math

import numpy as np

from jlann._simd import DoubleRows, Floats, Vec, inline, load, store, subroutine, to_float, view
from jlann._stages.common.metric import IP
from jlann._stages.rerank.shortlist import ENTERED, RERANKED, depth_of
from jlann._stages.scan.visit import Visits, cosine_parts
from jlann._stages.state.plan import Plan
from jlann._stages.state.probe import Probe, limit_for
from jlann._stages.state.scratch import Scratch
from jlann._stages.stop.rule import COSINE, ENTRIES, FEATURES, LONGEST_TAUGHT, log_odds
from jlann._stages.stop.trace import Trace, record_features, record_round

# A search's history has a row for its start, and one for each round.
_EFFORT, _ENTERED, _LIMIT, _RISE = range(4)


@inline
def begin_history(history: DoubleRows) -> None:
    history[0][:] = 0
    history[0, _LIMIT] = math.inf


@subroutine
def may_stop(
    plan: Plan,
    scratch: Scratch,
    probe: Probe,
    visits: Visits,
    lead: float,
    round: int,
    effort: int,
    trace: Trace,
    i: int,
) -> bool:
    """`lead` is the working key of what the search would go on with: a centre, or a row whose links are open."""
    short, now, features = scratch.shortlist, scratch.history[round + 1], scratch.residual[:FEATURES]
    limit, rise = limit_for(probe, short.best_keys[0]), visits.score - visits.first_score
    if not (plan.model.router.key_bits or probe.query.metric == IP):
        rise = min(rise, visits.key - visits.nearest)  # the router's estimates may exaggerate it
    now[_EFFORT], now[_ENTERED], now[_LIMIT], now[_RISE] = (
        effort,
        short.tallies[ENTERED],
        limit,
        max(min(rise, 1e30), 0.0),
    )
    if len(trace.met):
        measured = short.tallies[RERANKED] + scratch.frontier.count[0]
        record_round(trace, i, round, short.seen, visits.buckets, visits.blocks, measured)
    if abs(limit) == math.inf:  # the list is not yet full, or nothing can beat it
        return limit < 0
    _describe(plan, scratch, probe, visits, lead, round + 1, features)
    if visits.bucket >= 0 and (features[COSINE] < 0 or (effort >= 4 and features[ENTRIES] > -1)):
        return False  # whatever was learnt: the next bucket's typical row beats the list, or half of the list is new
    if len(trace.met):
        record_features(trace, i, round, features)
    return log_odds(plan.rule, features) <= plan.thresholds[round]


@inline
def _describe(plan: Plan, scratch: Scratch, probe: Probe, visits: Visits, lead: float, at: int, out: Floats) -> None:
    """Keys are taken against the list's last, so that most features mean the same at any scale of the data.

    The small numbers that are added keep the logarithms finite. A saved rule refers to all of this.
    """
    history, size, depth = scratch.history, plan.size, depth_of(scratch.shortlist, probe, plan.size)
    now, half = history[at], history[_halfway(history, at)]
    quarter, limit = history[_halfway(history, _halfway(history, at))], now[_LIMIT]
    scale = 1 / (max(abs(limit), 0.05) if probe.query.metric == IP else limit + 1e-30)

    spread = plan.model.spreads[0 if plan.model.router.key_bits else max(visits.bucket, 0)]
    excess, reach = cosine_parts(plan.model, probe, visits.key, spread, limit)

    # The search so far.
    out[0] = now[_EFFORT]
    out[1] = min(size, LONGEST_TAUGHT)
    out[2] = scale
    out[3] = depth * scale + 1e-4
    # How much the list has improved in the last half of the effort, and in the last three quarters.
    out[4] = min(now[_ENTERED] - half[_ENTERED], 2 * size) / size + 1 / 32
    out[5] = min(now[_ENTERED] - quarter[_ENTERED], 2 * size) / size + 1 / 32
    out[6] = min((half[_LIMIT] - limit) / (depth + 1e-30), 4.0) + 0.01
    # How much worse the next bucket is than the first, and than that of half the effort ago.
    out[7] = now[_RISE] * scale + 0.003
    out[8] = min(max(now[_RISE] - half[_RISE], 0.0) / reach, 4.0) + 0.003
    # Where the list lies against the nearest centre, the lead, the mean of all rows and the next bucket's rows.
    out[9] = max(1 + (visits.nearest - limit) * scale, 0.01)
    out[10] = max(1 + (lead - limit) * scale, 0.01)
    out[11] = min(max(lead - limit, 0.0) / (depth + 1e-30), 1e3) + 0.03
    out[12] = probe.square * scale + 0.001
    out[13] = spread * scale + 1e-4
    out[14] = min(depth / reach, 4.0) + 0.003
    store(out, 0, _log2(load(out, 0, FEATURES)))
    out[15] = 8 * min(max(excess / reach, -0.5), 1.5)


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
