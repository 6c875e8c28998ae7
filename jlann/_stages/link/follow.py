"""Best-first search: of all the rows measured so far, follow the links of the nearest one that is still open."""

import math

import numpy as np

from jlann._base import memory
from jlann._simd import (
    Floats,
    Ints,
    Longs,
    Struct,
    below,
    equal,
    inline,
    least,
    load,
    lowest_bit,
    magnitudes,
    minimum,
    splat,
    store,
    subroutine,
)
from jlann._stages.common.metric import IP
from jlann._stages.common.ranking import clear_ranking
from jlann._stages.common.storage import Store
from jlann._stages.link.graph import Graph, backlinks_of, fetch_links, links_of
from jlann._stages.rerank.codes4 import code4_keys, key_variance
from jlann._stages.rerank.distances import exact_key, fetch_row
from jlann._stages.rerank.exact import rerank
from jlann._stages.rerank.shortlist import (
    ENTERED,
    HIDDEN,
    RERANKED,
    SIZE,
    WAITING,
    Shortlist,
    enter,
    is_new,
    keep_new,
)
from jlann._stages.rerank.waiting import take_likely, take_waiting
from jlann._stages.scan.lists import Lists
from jlann._stages.state.prepared import RESOLUTION, PreparedQuery, is_visible, limit_for

CAPACITY = 1 << 15  # rows that one search can measure; one that needs more is better off without links
_GROUP = 32
NOTHING_OPEN = 2.0**127
_FAR = 1e18  # keys are cut off here, so that their squares fit float32
_AT_ONCE = 4  # rows followed together, and more in a long round: that waits less for memory, but wastes more work
_MOST_HIDDEN = 3  # rows that would have entered the list, for each one that did; calibration does not cover more


class Frontier(Struct):
    """The measured rows, in groups of 32 for a tournament like that of the buckets."""

    rows: Ints
    keys: Floats  # working keys
    squares: Floats  # the rows' squared lengths, or 0 where the key is exact
    open_keys: Floats  # the keys again, until a row's links have been followed
    lowest: Floats  # the least open key of each group
    count: Longs

    @staticmethod
    def empty() -> "Frontier":
        keys, squares, open_keys, lowest = memory.zeros((4, CAPACITY + 2 * _GROUP), np.float32)
        return Frontier(np.zeros(CAPACITY, np.int32), keys, squares, open_keys, lowest, np.zeros(1, np.int64))


@inline
def _open(frontier: Frontier, rows: Ints) -> None:
    """Add rows whose keys and squares are already written after the others'."""
    first, end = frontier.count[0], frontier.count[0] + len(rows)
    store(frontier.keys, end, splat(np.float32(NOTHING_OPEN), _GROUP))
    for at in range(0, len(rows) + _GROUP, _GROUP):
        store(frontier.open_keys, first + at, load(frontier.keys, first + at, _GROUP))
    store(frontier.lowest, (end + _GROUP - 1) // _GROUP, splat(np.float32(NOTHING_OPEN), _GROUP))
    for group in range(first // _GROUP, (end + _GROUP - 1) // _GROUP):
        frontier.lowest[group] = least(load(frontier.open_keys, group * _GROUP, _GROUP))
    frontier.rows[first:end] = rows
    frontier.count[0] = end


@inline
def nearest_open(frontier: Frontier) -> float:
    lanes = splat(np.float32(NOTHING_OPEN), _GROUP)
    for i in range(0, (frontier.count[0] + _GROUP - 1) // _GROUP, _GROUP):
        lanes = minimum(load(frontier.lowest, i, _GROUP), lanes)
    return least(lanes)


@inline
def _pop(frontier: Frontier) -> int:
    """The nearest row whose links have not been followed, or −1."""
    key, group = nearest_open(frontier), 0
    if not key < np.float32(NOTHING_OPEN):
        return -1
    while not equal(load(frontier.lowest, group, _GROUP), key):
        group += _GROUP
    group += lowest_bit(equal(load(frontier.lowest, group, _GROUP), key))
    at = group * _GROUP + lowest_bit(equal(load(frontier.open_keys, group * _GROUP, _GROUP), key))
    frontier.open_keys[at] = NOTHING_OPEN
    frontier.lowest[group] = least(load(frontier.open_keys, group * _GROUP, _GROUP))
    return frontier.rows[at]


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
def measure(
    graph: Graph, vectors: Store, frontier: Frontier, short: Shortlist, prepared: PreparedQuery, rows: Ints
) -> None:
    """Put new rows on the frontier, and offer the visible ones to the list. Hidden rows still lead to others."""
    keys, squares = frontier.keys[frontier.count[0] :], frontier.squares[frontier.count[0] :]
    rows, to_key = rows[: CAPACITY - frontier.count[0]], 1 / prepared.gain
    if prepared.codes4.rows.codes.count:
        code4_keys(prepared.codes4, rows, prepared.query.metric == IP, keys, squares)
    else:
        squares[: len(rows)] = 0
    for at in range(0, len(rows), _GROUP):
        store(keys, at, minimum(load(keys, at, _GROUP), _FAR / 2))
        due = ahead = equal(load(squares, at, _GROUP), 0) & (1 << min(len(rows) - at, _GROUP)) - 1
        while ahead:
            fetch_row(vectors, rows[at + lowest_bit(ahead)])
            ahead &= ahead - 1
        while due:
            i = at + lowest_bit(due)
            due &= due - 1
            key = exact_key(vectors, rows[i], prepared.query)
            keys[i] = min(prepared.gain * key + prepared.shift, _FAR / 2)
            short.tallies[RERANKED] += 1
            _offer(graph, short, prepared, key, rows[i])
    _open(frontier, rows)
    for at in range(0, len(rows), _GROUP):  # afterwards, so that no branch that is hard to predict holds up the above
        limit = prepared.gain * short.best_keys[0] + prepared.shift
        hits = below(load(keys, at, _GROUP), min(limit, _FAR)) & ~equal(load(squares, at, _GROUP), 0)
        while hits:
            i = at + lowest_bit(hits)
            hits &= hits - 1
            _offer(graph, short, prepared, (keys[i] - prepared.shift) * to_key, rows[i])


@inline
def _offer(graph: Graph, short: Shortlist, prepared: PreparedQuery, key: float, row: int) -> None:
    if key > short.best_keys[0]:
        return
    if is_visible(prepared, row):
        fetch_links(graph, row)
        enter(short, key, row)
    else:
        short.tallies[HIDDEN] += 1


@subroutine
def _linked_rows(graph: Graph, frontier: Frontier, short: Shortlist, count: int, most: int) -> tuple[Ints, int]:
    """The new rows that the `most` nearest open ones link to, and how many open ones there were."""
    sources, followed, due = short.due[len(short.due) - most :], 0, 0
    for _ in range(most):
        row = _pop(frontier)
        if row < 0:
            break
        sources[followed] = row
        fetch_links(graph, row)
        followed += 1
    for i in range(followed):
        due += keep_new(short, links_of(graph, sources[i]), count, short.due[due:])
        due += keep_new(short, backlinks_of(graph, sources[i]), count, short.due[due:])
    return short.due[:due], followed


@subroutine
def rerank_codes4(vectors: Store, frontier: Frontier, short: Shortlist, prepared: PreparedQuery, z: float) -> None:
    """Make the list again from exact keys: of its own rows, then of those within z standard errors of it."""
    size, last = short.tallies[SIZE], min(prepared.gain * short.best_keys[0] + prepared.shift, _FAR)
    clear_ranking(short.best_keys, short.best, size)
    limit, reach = last + RESOLUTION * abs(last) + 1e-18, 0.0
    for _ in range(2):
        due = 0
        for at in range(0, frontier.count[0], _GROUP):
            excess = load(frontier.keys, at, _GROUP) - limit
            hits = below(excess * magnitudes(excess), load(frontier.squares, at, _GROUP) * reach)
            while hits:
                place = at + lowest_bit(hits)
                hits &= hits - 1
                frontier.keys[place] = NOTHING_OPEN
                short.due[due] = frontier.rows[place]
                due += place < frontier.count[0] and is_visible(prepared, frontier.rows[place])
        rerank(short, prepared, vectors, short.due[:due], short.due_bounds[:0])
        limit = min(limit_for(prepared, short.best_keys[0]), _FAR)
        reach = z * z * key_variance(prepared.codes4, limit, prepared.query.metric == IP)
