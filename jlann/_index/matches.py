"""The rows that pass a filter on fields, and the cheapest way to search among them.

- A new broad filter goes through the usual stages, which test each candidate with a predicate.
- A new narrow one has its rows listed, from postings where there are some, and those are searched exactly.
- One that keeps coming back gets a view of its own, as a prepared subset has.
"""

from typing import Any

import numpy as np

from jlann._index.planning import Request, plan_for
from jlann._index.subset import EXACT_BELOW, View
from jlann._metadata import postings, program
from jlann._metadata.filters import NOTHING, Filter, parse
from jlann._stages.common import bitmap
from jlann._stages.common.predicate import NO_PREDICATE, NO_PROGRAM, UNLISTED, Predicate
from jlann._stages.exact.rows import ExactPlan

_NARROW = 1 / 64  # below this share the sample has too few hits to go by, and the rows are few enough to list
_SORTABLE = 1 / 8  # above this share, sorting the postings' rows costs more than testing every row
_FEW_ROWS = 2 * program.SAMPLE  # so many are listed as quickly as they are sampled
# A view of its own makes searches faster, but takes a pass over the rows. That is repaid after this many searches,
# and one more for each so many rows.
_OFTEN, _ROWS_A_SEARCH = 16, 50_000
# What one view remembers, against the memory that it takes: so many filters, and the rows of so many whole indexes.
_MOST_FILTERS, _MOST_COPIES = 4096, 3


def knows_no_fields(snapshot: Any) -> bool:
    """Whether an index has never had a row, so that it cannot tell a misspelt field from one that is still to come."""
    return not snapshot.fields.schema and snapshot.ids.kind is None


def checked_filter(snapshot: Any, where: Any) -> Filter | None:
    if where is None or type(where) is Filter:  # a sharded index checks a filter once for all its shards
        return where
    if knows_no_fields(snapshot) and isinstance(where, dict):
        return NOTHING
    return parse(where, snapshot.fields)


class Matches:
    """What is known of one filter on one view. Every method must be given that same view and its snapshot."""

    __slots__ = ("_count", "_listing", "_own_view", "_predicate", "_program", "_rows", "_searches", "_tree")

    def __init__(self, tree: Filter) -> None:
        self._tree, self._searches, self._count = tree, 0, -1
        self._program: np.ndarray | None = None
        self._predicate: Predicate | None = None
        self._listing: Predicate | None = None
        self._rows: np.ndarray | None = None
        self._own_view: View | None = None

    @staticmethod
    def of(snapshot: Any, view: View, tree: Filter) -> "Matches":
        matches = view.matches.get(tree)
        if matches is None:
            if len(view.matches) >= _MOST_FILTERS:
                view.matches, view.listed_rows = {}, 0
            matches = view.matches[tree] = Matches(tree)
        return matches

    def route(self, snapshot: Any, view: View, request: Request, queries: int) -> tuple[View, Predicate]:
        """The view to plan so many queries with, and the predicate to run that plan with."""
        if self._own_view:
            return self._own_view, NO_PREDICATE
        if self._count < 0:
            self._estimate(snapshot, view)
        self._searches += queries
        is_short = self._count < 2 * request.k  # there may not be k rows, so an estimate will not do
        count = len(self.rows(snapshot, view)) if is_short else self._count
        if (is_short and not 0 < count < EXACT_BELOW) or self._repays_a_view(view, queries):
            return self.own_view(snapshot, view), NO_PREDICATE

        narrowed = view.narrowed_to(snapshot, count)
        if type(plan_for(snapshot, narrowed, request, 0)) is not ExactPlan:
            if self._predicate is None:
                self._predicate = Predicate(self._compiled(), snapshot.fields.cells, UNLISTED)
            return narrowed, self._predicate
        if self._listing is None:
            self._listing = Predicate(NO_PROGRAM, snapshot.fields.cells, self.rows(snapshot, view))
        if queries > 1 or len(self._listing.listed) < min(request.k, count):
            return self.own_view(snapshot, view), NO_PREDICATE
        return narrowed, self._listing

    def own_view(self, snapshot: Any, view: View) -> View:
        if self._own_view is None:
            rows = self.rows(snapshot, view)
            self._own_view = View(snapshot, rows)
            if len(rows) == view.count and not view.is_listed:  # share its bitmap, and spare a pass over the rows
                self._own_view.hidden = view.hidden
        return self._own_view

    def rows(self, snapshot: Any, view: View) -> np.ndarray:
        """The sorted rows that pass."""
        if self._rows is not None:
            return self._rows
        is_narrow = self._count < _SORTABLE * view.total and view.total > _FEW_ROWS
        return self._list(snapshot, view, postings.cover_of(self._tree, snapshot.fields, build=is_narrow))

    def _estimate(self, snapshot: Any, view: View) -> None:
        """Count the rows that pass: exactly if they are few, and else from a sample."""
        cover = snapshot.fields.postings and postings.cover_of(self._tree, snapshot.fields, build=False)
        if cover and cover.size < _NARROW * view.total:
            self._list(snapshot, view, cover)
            return
        if view.total > _FEW_ROWS and not _is_one_off_list(view):
            share = program.sampled_share(self._compiled(), snapshot.fields.cells, view.hidden, view.total)
            if share >= _NARROW:
                self._count = min(int(share * view.total), view.count)
                return
        self.rows(snapshot, view)

    def _list(self, snapshot: Any, view: View, cover: postings.Cover | None) -> np.ndarray:
        fields = snapshot.fields
        if cover and view.count == view.total and postings.is_answer(cover, self._tree, fields):
            rows = cover.runs[0]
        elif _is_one_off_list(view) or (view.is_listed and not (cover and cover.size < view.count)):
            rows = program.passing(self._compiled(), fields.cells, bitmap.EMPTY, view.rows)
        else:
            among = cover.candidates(fields) if cover and cover.size < _SORTABLE * view.total else view.total
            rows = program.passing(self._compiled(), fields.cells, view.hidden, among)
        self._rows, self._count = rows, len(rows)
        if _has_room(view, len(rows)):
            view.listed_rows += len(rows)
        else:
            view.matches.pop(self._tree, None)
        return rows

    def _repays_a_view(self, view: View, queries: int) -> bool:
        often = _OFTEN + view.total // _ROWS_A_SEARCH
        return self._searches >= often and (queries >= often or self._rows is not None or _has_room(view, self._count))

    def _compiled(self) -> np.ndarray:
        if self._program is None:
            self._program = program.compiled(self._tree)
        return self._program


def _is_one_off_list(view: View) -> bool:
    """Whether the view is of ids that were allowed for one call, so that a bitmap of it would not be repaid."""
    return view.is_listed and view.watch is None


def _has_room(view: View, rows: int) -> bool:
    return view.listed_rows + rows <= _MOST_COPIES * view.total
