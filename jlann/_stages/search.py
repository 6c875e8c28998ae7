"""The search kernels: the stages, in turn.

A search goes in rounds. Each scans more buckets, and with links follows more of those, until the stopping rule judges
that few true neighbours can still be missing. Then the candidates that are left in doubt are reranked.

Both kernels write each query's k rows and distances, and return how many queries are left unanswered. Those are not
finite, too long for float32, over budget or too hard for the links, and get rows of −1. If any size does not fit, none
is answered.
"""

import math

from jlann._simd import Floats, Ints, Longs, inline, kernel, subroutine
from jlann._stages.bucket.fingerprints import next_match
from jlann._stages.common.metric import IP
from jlann._stages.common.predicate import Predicate
from jlann._stages.common.ranking import sort_ranking
from jlann._stages.link.follow import follow_links, rows_to_follow, unlinked_rows
from jlann._stages.project.frame import LONGEST
from jlann._stages.project.query import project_query
from jlann._stages.rerank.distances import distance_of
from jlann._stages.rerank.frontier import NOTHING_OPEN, begin_frontier, make_exact, measure, nearest_open
from jlann._stages.rerank.offering import offer, offer_likely, offer_waiting
from jlann._stages.rerank.queries import Extras, name_of
from jlann._stages.rerank.shortlist import (
    PASSED_OVER,
    READS,
    RERANKED,
    ROW,
    Shortlist,
    begin,
    depth_of,
    is_candidate,
    is_new,
    shorten,
)
from jlann._stages.scan.visit import Visits, route, scan_buckets, scan_outliers
from jlann._stages.state.plan import Plan, fits
from jlann._stages.state.prepared import PreparedQuery
from jlann._stages.state.scratch import BLOCKS, BUCKETS, DISK_WAITS, LINKED, SCREENED, VECTORS, Scratch
from jlann._stages.stop.judge import begin_history, may_stop, note_round
from jlann._stages.stop.rule import PAGED_STRIDE, ROUNDS, next_effort
from jlann._stages.stop.trace import floors_of

# With links, the standard errors that a scan allows its estimates, for each doubling of the effort or the buckets.
# Early on, links lead to what the estimates miss; later they seldom do.
_Z_GROWTH = 0.3
_TESTS_A_BLOCK = 8  # rows that a filter tests in the time that a block, or the way to a bucket, takes
_FEWEST_MATCHES = 16  # of a query's fingerprint that are measured, since other rows may share it


@kernel
def search(
    plan: Plan, scratch: Scratch, queries: Floats, extras: Extras, predicate: Predicate, rows: Longs, distances: Floats
) -> int:
    """By the buckets alone: a unit of effort is one bucket."""
    short, unanswered = scratch.shortlist, len(rows) // plan.k
    for i in range(_query_count(plan, scratch, queries, rows)):
        prepared = project_query(plan, scratch, queries, extras, predicate, i)
        if not _begin(plan, scratch, prepared, extras, i, rows):
            continue
        visits, effort, stopped = route(plan, scratch, prepared), 1, False
        offer(plan, scratch, prepared, _stored_copies(plan, short, prepared), short.due_bounds[:0])
        for round in range(ROUNDS):
            visits = scan_buckets(plan, scratch, prepared, visits, effort, plan.z, floors_of(extras.trace, i))
            is_due = not prepared.is_paged or (round + 1) % PAGED_STRIDE == 0
            if is_due or visits.bucket < 0 or effort >= plan.most_effort:
                offer_likely(plan, scratch, prepared, plan.lists)
            note_round(plan, scratch, prepared, visits, round, effort, extras.trace, i)
            stopped = is_due and may_stop(plan, scratch, prepared, visits, visits.key, round, extras.trace, i)
            stopped |= visits.bucket < 0 or (short.best[0] >= 0 and effort >= plan.most_effort)
            if stopped or (is_due and _gives_up(plan, short, visits)):
                break
            effort = min(next_effort(effort), plan.most_effort) if effort < plan.most_effort else next_effort(effort)
        if not stopped:
            continue
        slack = plan.slack * depth_of(short, prepared, min(plan.size, 3 + plan.size // 4))
        shorten(short, plan.k)
        if plan.reranks:
            offer_waiting(plan, scratch, prepared, plan.lists, slack)
        scratch.work[SCREENED] += scratch.frontier.count[0]
        unanswered -= _finish(plan, scratch, prepared, visits, extras, i, rows, distances)
    return unanswered


@kernel
def search_with_links(
    plan: Plan, scratch: Scratch, queries: Floats, extras: Extras, predicate: Predicate, rows: Longs, distances: Floats
) -> int:
    """From the best rows of a few buckets, along the links: buckets and links both grow with the effort."""
    short, frontier, unanswered = scratch.shortlist, scratch.frontier, len(rows) // plan.k
    for i in range(_query_count(plan, scratch, queries, rows)):
        prepared = project_query(plan, scratch, queries, extras, predicate, i)
        if not _begin(plan, scratch, prepared, extras, i, rows):
            continue
        visits, effort, followed, stopped = route(plan, scratch, prepared), 1, 0, False
        measure(plan.graph, plan.vectors, frontier, short, prepared, _stored_copies(plan, short, prepared))
        measure(plan.graph, plan.vectors, frontier, short, prepared, unlinked_rows(plan.graph, short, prepared))
        for round in range(ROUNDS):
            wanted = int(1 + plan.bucket_pace * effort)
            if nearest_open(frontier) == NOTHING_OPEN:
                wanted = max(wanted, next_effort(visits.buckets))
            z = _Z_GROWTH * math.log2(max(effort + 1, wanted))
            visits = scan_buckets(plan, scratch, prepared, visits, wanted, z, floors_of(extras.trace, i))
            steps = rows_to_follow(effort) - followed
            if not follow_links(plan.graph, plan.lists, plan.vectors, frontier, short, prepared, steps):
                break
            lead, followed = nearest_open(frontier), followed + steps
            note_round(plan, scratch, prepared, visits, round, effort, extras.trace, i)
            stopped = may_stop(plan, scratch, prepared, visits, lead, round, extras.trace, i)
            stopped |= visits.bucket < 0 and lead == NOTHING_OPEN
            if stopped or (short.best[0] >= 0 and effort >= plan.most_effort):
                break
            effort = next_effort(effort)
        shorten(short, plan.k)
        scratch.work[LINKED] += frontier.count[0]
        if stopped or not plan.reranks:
            unanswered -= _finish(plan, scratch, prepared, visits, extras, i, rows, distances)
    return unanswered


@inline
def _gives_up(plan: Plan, short: Shortlist, visits: Visits) -> bool:
    """Whether exact search among the rows that pass a filter has become the quicker way."""
    by_rows = short.tallies[PASSED_OVER] / _TESTS_A_BLOCK + plan.rerank_price * short.tallies[RERANKED]
    is_far = short.best[0] < 0 and visits.buckets > plan.patience
    return is_far or visits.blocks + visits.buckets + by_rows > plan.budget


@inline
def _query_count(plan: Plan, scratch: Scratch, queries: Floats, rows: Longs) -> int:
    """0 if any size does not fit."""
    right = fits(plan, scratch) and len(queries) * plan.k == len(rows) * plan.model.space.frame.dim
    return len(rows) // plan.k if right else 0


@subroutine
def _begin(plan: Plan, scratch: Scratch, prepared: PreparedQuery, extras: Extras, i: int, rows: Longs) -> bool:
    """Clear what the last query left, and say whether this one can be searched."""
    rows[i * plan.k : (i + 1) * plan.k] = -1
    begin(scratch.shortlist, plan.size)
    begin_history(scratch.history)
    begin_frontier(scratch.frontier, prepared)
    for j in range(extras.skip.shape[1]):
        is_new(scratch.shortlist, extras.skip[i, j] & ROW, prepared.row_count)
    return prepared.square < LONGEST * LONGEST and prepared.query.square < math.inf


@subroutine
def _finish(
    plan: Plan,
    scratch: Scratch,
    prepared: PreparedQuery,
    visits: Visits,
    extras: Extras,
    i: int,
    rows: Longs,
    distances: Floats,
) -> bool:
    """Make the list exact, look among the outliers, write the answer, and say whether it has k rows."""
    short, k = scratch.shortlist, plan.k
    if plan.reranks:
        if scratch.frontier.is_rough[0]:
            make_exact(plan.vectors, scratch.frontier, short, prepared, plan.z)
        scratch.work[BLOCKS] += scan_outliers(plan, scratch, prepared, visits)
    scratch.work[BUCKETS] += visits.buckets
    scratch.work[BLOCKS] += visits.blocks
    scratch.work[VECTORS] += short.tallies[RERANKED]
    scratch.work[DISK_WAITS] += short.tallies[READS]
    full = short.best[0] >= 0
    sort_ranking(short.best_keys, short.best, k)
    for j in range(k):
        rows[i * k + j] = name_of(extras, short.best[j])
        distances[i * k + j] = distance_of(prepared.query.metric, short.best_keys[j])
    return full


@subroutine
def _stored_copies(plan: Plan, short: Shortlist, prepared: PreparedQuery) -> Ints:
    """The rows that may equal the query, wherever they are filed. The caller must measure them."""
    row, due = -1 if prepared.query.metric == IP else next_match(plan.fingerprints, prepared.hashed, -1), 0
    while row >= 0 and due < max(plan.size, _FEWEST_MATCHES):
        if is_candidate(short, prepared, row):
            short.due[due] = row
            due += is_new(short, row, prepared.row_count)
        row = next_match(plan.fingerprints, prepared.hashed, row)
    return short.due[:due]
