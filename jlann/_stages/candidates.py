"""The rows that a row might link to: its nearest, and the best of each bucket around it.

The nearest rows all resemble it in the same way, such as by being chunks of one document. The best rows of other
buckets resemble it in other ways, and so give the links that lead a query to it from elsewhere.
"""

import numpy as np

from jlann._simd import Floats, IntRows, Ints, inline, kernel
from jlann._stages.common.heap import clear_heap
from jlann._stages.common.predicate import NO_PREDICATE, Predicate
from jlann._stages.link.follow import measure
from jlann._stages.link.narrow import narrow_query
from jlann._stages.project.query import project_query
from jlann._stages.rerank.queries import Extras
from jlann._stages.rerank.shortlist import SIZE, WAITING, Shortlist, begin, is_new, take_likely, take_waiting
from jlann._stages.scan.visit import route, scan_buckets
from jlann._stages.state.plan import Plan, fits
from jlann._stages.state.scratch import Scratch, scratch_with

NEAREST = 20  # the k of the plan that finds them
_BUCKETS = 36  # more build more slowly, and help the queries that are unlike the rows
_NEAR_BUCKETS, _FROM_NEAR_BUCKET = (
    5,
    3,
)  # the nearest rows are looked for in these, and each gives this many of its best
_Z = 1.0  # rows this many standard errors from the nearest are measured too: in a dense spot, the codes tell none apart
_MOST = 2 * NEAREST + _NEAR_BUCKETS * _FROM_NEAR_BUCKET + _BUCKETS


def link_candidates(plan: Plan, rows: np.ndarray) -> np.ndarray:
    """For each of these int32 rows, padded with −1. One may come twice."""
    vectors, found = plan.vectors.take(rows), np.full((len(rows), _MOST), -1, np.int32)
    _find(plan, scratch_with(plan.room), vectors, plan.extras(vectors), NO_PREDICATE, rows, found)
    return found


@kernel
def _find(
    plan: Plan, scratch: Scratch, vectors: Floats, extras: Extras, predicate: Predicate, rows: Ints, found: IntRows
) -> None:
    short, frontier, no_floors = scratch.shortlist, scratch.frontier, vectors[:0]
    for i in range(len(rows) if fits(plan, scratch) else 0):
        probe = project_query(plan, scratch, vectors, extras, predicate, i)
        narrow = narrow_query(plan.graph.narrow, probe.working, probe.square, scratch.spare, scratch.narrow)
        begin(short, NEAREST)
        is_new(short, rows[i], probe.row_count)
        visits, count, frontier.count[0] = route(plan, scratch, probe), 0, 0
        for rank in range(_BUCKETS):  # the list is empty during each scan, so that it rules nothing out
            short.tallies[SIZE] = NEAREST if rank == 0 else _FROM_NEAR_BUCKET if rank < _NEAR_BUCKETS else 1
            visits = scan_buckets(plan, scratch, probe, visits, rank + 1, _Z, no_floors)
            count = _put(found[i], count, take_likely(short, probe.row_count))
            if rank == _NEAR_BUCKETS - 1:
                short.tallies[SIZE] = NEAREST
                measure(plan.graph, plan.vectors, frontier, short, probe, narrow, found[i][:count])
                doubtful = take_waiting(short, probe, plan.lists, 0.0)
                measure(plan.graph, plan.vectors, frontier, short, probe, narrow, doubtful)
                count = _put_list(found[i], count, short)
            if rank >= _NEAR_BUCKETS:
                short.tallies[WAITING] = 0


@inline
def _put(found: Ints, count: int, rows: Ints) -> int:
    found[count : count + len(rows)] = rows
    return count + len(rows)


@inline
def _put_list(found: Ints, count: int, short: Shortlist) -> int:
    """Move the list's rows into `found`."""
    count = _put(found, count, short.best[:NEAREST])
    clear_heap(short.best_keys[:NEAREST], short.best[:NEAREST])
    return count
