"""Offering candidates to the shortlist by their exact keys."""

import math

import numpy as np

from jlann._simd import Floats, Ints, inline, page_in, subroutine, view
from jlann._stages.common.metric import IP
from jlann._stages.common.predicate import fetch_cell
from jlann._stages.common.storage import Store
from jlann._stages.rerank.codes4 import code4_keys, key_variance
from jlann._stages.rerank.distances import fetch_row, inline_key, rows_ahead
from jlann._stages.rerank.shortlist import (
    BOUNDED,
    PASSED_OVER,
    READS,
    RERANKED,
    SIZE,
    Shortlist,
    enter,
    is_candidate,
    is_new,
)
from jlann._stages.rerank.waiting import take_likely, take_waiting
from jlann._stages.scan.lists import Lists
from jlann._stages.state.prepared import PreparedQuery, limit_for
from jlann._stages.stop.rule import PAGED_STRIDE

_GAP = 1 << 13  # bytes between two rows that are sooner read than asked around
_CODE4_Z = 4.0  # standard errors by which a 4-bit code must miss the list, for its stored vector to be left unread


@subroutine
def rerank(short: Shortlist, prepared: PreparedQuery, vectors: Store, rows: Ints, bounds: Floats) -> None:
    """Offer visible rows by their exact keys, but for those whose lower `bounds`, if given, rule them out by then."""
    limit, ahead = limit_for(prepared, short.best_keys[0]), rows_ahead(vectors)
    if prepared.is_paged:
        _page_in(short, vectors, rows, bounds, limit)
    for i in range(-ahead, len(rows)):
        if i + ahead < len(rows) and (len(bounds) == 0 or bounds[i + ahead] < limit):
            fetch_row(vectors, rows[i + ahead])
        if i >= 0 and (len(bounds) == 0 or bounds[i] < limit):
            short.tallies[RERANKED] += 1
            if enter(short, inline_key(vectors, rows[i], prepared.query), rows[i]) and len(bounds):
                limit = limit_for(prepared, short.best_keys[0])


@inline
def _page_in(short: Shortlist, vectors: Store, rows: Ints, bounds: Floats, limit: float) -> None:
    """Ask for all the rows at once, so that the search waits for the disk once."""
    base, first, stop = vectors.rows.base, 0, 0
    for i in range(len(rows)):
        if rows[i] < len(base) and (len(bounds) == 0 or bounds[i] < limit):
            if not first <= rows[i] <= stop + _GAP // base.shape[1] or not stop:
                page_in(base[first:stop])
                first = stop = rows[i]
            stop = max(stop, rows[i] + 1)
    page_in(base[first:stop])
    short.tallies[READS] += stop > 0


@subroutine
def _screen_and_rerank(short: Shortlist, prepared: PreparedQuery, vectors: Store, rows: Ints, bounds: Floats) -> None:
    """`rerank`, after the 4-bit codes, if there are any, have ruled out what they can."""
    codes4, limit, inner = prepared.codes4.rows, limit_for(prepared, short.best_keys[0]), prepared.query.metric == IP
    if codes4.codes.count and abs(limit) < math.inf:
        reach, left = _CODE4_Z * math.sqrt(key_variance(prepared.codes4, limit, inner)), 0
        bounds, squares = short.due_bounds, view(short.places, np.float32)
        code4_keys(prepared.codes4, rows, inner, bounds, squares)
        for i in range(len(rows)):
            rows[left], bounds[left] = rows[i], bounds[i] - reach * math.sqrt(squares[i]) if squares[i] else -math.inf
            left += bounds[left] < limit
        short.tallies[BOUNDED] += len(rows)
        rows = rows[:left]
    rerank(short, prepared, vectors, rows, bounds)


@subroutine
def rerank_unscanned(short: Shortlist, prepared: PreparedQuery, lists: Lists, vectors: Store, count: int) -> None:
    rows, due = short.unscanned[:count], 0
    for i in range(count):  # a loop of its own, so that the processor waits for all these reads at once
        rows[i] = lists.packed.rows[rows[i]]
        fetch_cell(prepared.predicate.program, prepared.predicate.cells, rows[i])
    for i in range(count):
        if is_candidate(short, prepared, rows[i]):
            short.due[due] = rows[i]
            due += is_new(short, rows[i], prepared.row_count)
    short.tallies[PASSED_OVER] += count - due
    _screen_and_rerank(short, prepared, vectors, short.due[:due], short.due_bounds[:0])


@inline
def rerank_likely(short: Shortlist, prepared: PreparedQuery, lists: Lists, vectors: Store) -> None:
    count = short.tallies[SIZE] * (PAGED_STRIDE // 2 if prepared.is_paged else 1)
    _screen_and_rerank(short, prepared, vectors, take_likely(short, prepared, lists, count), short.due_bounds[:0])


@inline
def rerank_waiting(short: Shortlist, prepared: PreparedQuery, lists: Lists, vectors: Store, slack: float) -> None:
    _screen_and_rerank(short, prepared, vectors, take_waiting(short, prepared, lists, slack), short.due_bounds)
