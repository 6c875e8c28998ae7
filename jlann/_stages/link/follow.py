"""Best-first search: of all the rows measured so far, follow the links of the nearest one that is still open."""

import math

from jlann._simd import (
    Ints,
    inline,
    subroutine,
)
from jlann._stages.common.storage import Store
from jlann._stages.link.graph import Graph, backlinks_of, fetch_links, links_of
from jlann._stages.rerank.frontier import CAPACITY, Frontier, measure, pop_nearest
from jlann._stages.rerank.shortlist import (
    ENTERED,
    HIDDEN,
    SIZE,
    WAITING,
    Shortlist,
    is_new,
    keep_new,
)
from jlann._stages.rerank.waiting import take_likely, take_waiting
from jlann._stages.scan.lists import Lists
from jlann._stages.state.prepared import PreparedQuery

_AT_ONCE = 4  # rows followed together, and more in a long round: that waits less for memory, but wastes more work
_MOST_HIDDEN = 3  # rows that would have entered the list, for each one that did; calibration does not cover more


@inline
def rows_to_follow(effort: int) -> int:
    """Two for each unit of effort at first, and then fewer: what many links have not led to, buckets find sooner."""
    return int(2 * effort / math.sqrt(1 + effort / 64) + 0.5)


@inline
def unlinked_rows(graph: Graph, short: Shortlist, prepared: PreparedQuery) -> Ints:
    """The new rows that no link leads to yet. The caller must measure them."""
    due = 0
    for row in range(graph.linked, min(prepared.row_count, graph.linked + CAPACITY // 2)):
        short.due[due] = row
        due += is_new(short, row, prepared.row_count)
    return short.due[:due]


@inline
def follow_links(
    graph: Graph,
    lists: Lists,
    vectors: Store,
    frontier: Frontier,
    short: Shortlist,
    prepared: PreparedQuery,
    steps: int,
) -> bool:
    """Measure the scan's likely rows, follow the links of `steps` rows, and measure what the scan left in doubt.

    False if the links are of no use: the frontier is full, or a filter hides the rows around the query.
    """
    rows = take_likely(short, prepared, lists, short.tallies[SIZE])
    while frontier.count[0] + len(rows) < CAPACITY:
        measure(graph, vectors, frontier, short, prepared, rows)
        if steps > 0:
            at_once = min(steps, _AT_ONCE + steps // 8, 2 * _AT_ONCE)
            rows, followed = _linked_rows(graph, frontier, short, prepared.row_count, at_once)
            steps = steps - followed if followed else 0
        elif short.tallies[WAITING]:
            rows = take_waiting(short, prepared, lists, 0.0)
        else:
            return short.tallies[HIDDEN] <= _MOST_HIDDEN * (short.tallies[ENTERED] + 20)
    return False


@subroutine
def _linked_rows(graph: Graph, frontier: Frontier, short: Shortlist, count: int, most: int) -> tuple[Ints, int]:
    """The new rows that the `most` nearest open ones link to, and how many open ones there were."""
    sources, followed, due = short.due[len(short.due) - most :], 0, 0
    for _ in range(most):
        row = pop_nearest(frontier)
        if row < 0:
            break
        sources[followed] = row
        fetch_links(graph, row)
        followed += 1
    for i in range(followed):
        due += keep_new(short, links_of(graph, sources[i]), count, short.due[due:])
        due += keep_new(short, backlinks_of(graph, sources[i]), count, short.due[due:])
    return short.due[:due], followed
