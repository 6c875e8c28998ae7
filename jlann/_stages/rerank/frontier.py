"""The rows that a search has measured.

Where an index has 4-bit codes, those measure its rows, and the list is *rough* until the end: only the rows that are
then in it, or nearly, have their vectors read. A search with links also finds here which row to follow next.
"""

import numpy as np

from jlann._base import memory
from jlann._simd import (
    Bytes,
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
from jlann._stages.link.graph import Graph, fetch_links
from jlann._stages.rerank.codes4 import code4_keys, key_variance
from jlann._stages.rerank.distances import exact_key, fetch_row
from jlann._stages.rerank.exact import rerank
from jlann._stages.rerank.shortlist import (
    HIDDEN,
    RERANKED,
    SIZE,
    Shortlist,
    enter,
)
from jlann._stages.state.prepared import RESOLUTION, PreparedQuery, is_visible, limit_for

CAPACITY = 1 << 15  # rows; a search that needs more does without links, and measures the rest exactly
_GROUP = 32
NOTHING_OPEN = 2.0**127
_FAR = 1e18  # keys are cut off here, so that their squares fit float32


class Frontier(Struct):
    """The measured rows, in groups of 32 for a tournament like that of the buckets."""

    rows: Ints
    keys: Floats  # working keys
    squares: Floats  # the rows' squared lengths, or 0 where the key is exact
    open_keys: Floats  # the keys again, until a row's links have been followed
    lowest: Floats  # the least open key of each group
    count: Longs
    is_rough: Bytes

    @staticmethod
    def empty() -> "Frontier":
        keys, squares, open_keys, lowest = memory.zeros((4, CAPACITY + 2 * _GROUP), np.float32)
        count, is_rough = np.zeros(1, np.int64), np.zeros(1, np.uint8)
        return Frontier(np.zeros(CAPACITY, np.int32), keys, squares, open_keys, lowest, count, is_rough)


@inline
def begin_frontier(frontier: Frontier, prepared: PreparedQuery) -> None:
    frontier.count[0], frontier.is_rough[0] = 0, prepared.codes4.rows.codes.count > 0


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
def pop_nearest(frontier: Frontier) -> int:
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
def make_exact(vectors: Store, frontier: Frontier, short: Shortlist, prepared: PreparedQuery, z: float) -> None:
    """Make the list again from exact keys: of its own rows, then of those within z standard errors of it."""
    size, last = short.tallies[SIZE], min(prepared.gain * short.best_keys[0] + prepared.shift, _FAR)
    clear_ranking(short.best_keys, short.best, size)
    frontier.is_rough[0] = 0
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
                short.places[due] = frontier.rows[place]
                due += place < frontier.count[0] and is_visible(prepared, frontier.rows[place])
        rerank(short, prepared, vectors, short.places[:due], short.due_bounds[:0])
        limit = min(limit_for(prepared, short.best_keys[0]), _FAR)
        reach = z * z * key_variance(prepared.codes4, limit, prepared.query.metric == IP)
