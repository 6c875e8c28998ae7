"""Offering candidates to the shortlist by their exact keys."""

from jlann._simd import Floats, Ints, inline, page_in, subroutine
from jlann._stages.common.storage import Store
from jlann._stages.rerank.distances import fetch_row, inline_key, rows_ahead
from jlann._stages.rerank.shortlist import (
    READS,
    RERANKED,
    Shortlist,
    enter,
)
from jlann._stages.state.prepared import PreparedQuery, limit_for

_GAP = 1 << 13  # bytes between two rows that are sooner read than asked around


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
