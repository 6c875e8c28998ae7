"""Offering a scan's candidates to the list: by their 4-bit codes while it is rough, and else exactly."""

from jlann._simd import Floats, Ints, inline, subroutine
from jlann._stages.common.predicate import fetch_cell
from jlann._stages.rerank.exact import rerank
from jlann._stages.rerank.frontier import CAPACITY, make_exact, measure
from jlann._stages.rerank.shortlist import PASSED_OVER, SIZE, is_candidate, is_new
from jlann._stages.rerank.waiting import take_likely, take_waiting
from jlann._stages.scan.lists import Lists
from jlann._stages.state.plan import Plan
from jlann._stages.state.prepared import PreparedQuery
from jlann._stages.state.scratch import Scratch
from jlann._stages.stop.rule import PAGED_STRIDE


@subroutine
def offer(plan: Plan, scratch: Scratch, prepared: PreparedQuery, rows: Ints, bounds: Floats) -> None:
    """New, visible rows. See `rerank` for their `bounds`."""
    short, frontier = scratch.shortlist, scratch.frontier
    if frontier.is_rough[0] and frontier.count[0] + len(rows) >= CAPACITY:
        make_exact(plan.vectors, frontier, short, prepared, plan.z)
    if not frontier.is_rough[0]:
        rerank(short, prepared, plan.vectors, rows, bounds)
    elif len(rows):
        measure(plan.graph, plan.vectors, frontier, short, prepared, rows)


@inline
def offer_likely(plan: Plan, scratch: Scratch, prepared: PreparedQuery, lists: Lists) -> None:
    short = scratch.shortlist
    count = short.tallies[SIZE] * (PAGED_STRIDE // 2 if prepared.is_paged else 1)
    offer(plan, scratch, prepared, take_likely(short, prepared, lists, count), short.due_bounds[:0])


@inline
def offer_waiting(plan: Plan, scratch: Scratch, prepared: PreparedQuery, lists: Lists, slack: float) -> None:
    short = scratch.shortlist
    offer(plan, scratch, prepared, take_waiting(short, prepared, lists, slack), short.due_bounds)


@subroutine
def offer_unscanned(plan: Plan, scratch: Scratch, prepared: PreparedQuery, count: int) -> None:
    short = scratch.shortlist
    rows, due = short.unscanned[:count], 0
    for i in range(count):  # a loop of its own, so that the processor waits for all these reads at once
        rows[i] = plan.lists.packed.rows[rows[i]]
        fetch_cell(prepared.predicate.program, prepared.predicate.cells, rows[i])
    for i in range(count):
        if is_candidate(short, prepared, rows[i]):
            short.due[due] = rows[i]
            due += is_new(short, rows[i], prepared.row_count)
    short.tallies[PASSED_OVER] += count - due
    offer(plan, scratch, prepared, short.due[:due], short.due_bounds[:0])
