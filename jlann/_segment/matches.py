"""The rows of a view that pass a filter on fields, and the form in which a search is told of them.

- A new broad filter goes through the usual stages, which test each candidate with a predicate.
- A new narrow one has its rows listed, from postings where there are some, and those are searched exactly.
- One that keeps coming back gets a view of its own, as a prepared subset has.
"""

from collections.abc import Callable

import numpy as np

from jlann._metadata import postings, program
from jlann._metadata.filters import Filter
from jlann._segment.protocol import View
from jlann._segment.request import Request
from jlann._stages.common import bitmap
from jlann._stages.common.predicate import NO_PREDICATE, NO_PROGRAM, UNLISTED, Predicate
from jlann._stages.exact.rows import ExactPlan

_EXACT_BELOW = 64  # larger counts are rounded down for planning, by up to a fifth
_NARROW = 1 / 64  # below this share the sample has too few hits to go by, and the rows are few enough to list
_SORTABLE = 1 / 8  # above this share, sorting the postings' rows costs more than testing every row
_FEW_ROWS = 2 * program.SAMPLE  # so many are listed as quickly as they are sampled
# A view of its own makes searches faster, but takes a pass over the rows. That is repaid after this many searches,
# and one more for each so many rows.
_OFTEN, _ROWS_A_SEARCH = 16, 50_000
# What one view remembers, against the memory that it takes: so many filters, and the rows of so many whole indexes.
_MOST_FILTERS, _MOST_COPIES = 4096, 3


class Filters:
    """What one view remembers of the filters that it has met."""

    def __init__(self) -> None:
        self.matches: dict[Filter, Matches] = {}
        self.listed_rows = 0  # that those hold between them
        self.by_count: dict[int, View] = {}  # see `_planning_view`


class Matches:
    """What is known of one filter on one view. Every method must be given that same view."""

    __slots__ = ("_count", "_listing", "_own_view", "_predicate", "_program", "_rows", "_searches", "_tree")

    def __init__(self, tree: Filter) -> None:
        self._tree, self._searches, self._count = tree, 0, -1
        self._program: np.ndarray | None = None
        self._predicate: Predicate | None = None
        self._listing: Predicate | None = None
        self._rows: np.ndarray | None = None
        self._own_view: View | None = None

    @staticmethod
    def of(view: View, tree: Filter) -> "Matches":
        known = view.kept(Filters)
        matches = known.matches.get(tree)
        if matches is None:
            if len(known.matches) >= _MOST_FILTERS:
                known.matches, known.listed_rows = {}, 0
            matches = known.matches[tree] = Matches(tree)
        return matches

    def route(
        self, view: View, request: Request, queries: int, plan: Callable[[View, Request], object]
    ) -> tuple[View, Predicate]:
        """The view to `plan` so many queries with, and the predicate to run that plan with."""
        if self._own_view:
            return self._own_view, NO_PREDICATE
        if self._count < 0:
            self._estimate(view)
        self._searches += queries
        is_short = self._count < 2 * request.k  # there may not be k rows, so an estimate will not do
        count = len(self.rows(view)) if is_short else self._count
        if (is_short and not 0 < count < _EXACT_BELOW) or self._repays_a_view(view, queries):
            return self.own_view(view), NO_PREDICATE

        planned = _planning_view(view, count)
        if type(plan(planned, request)) is not ExactPlan:
            return planned, self.predicate(view)
        if self._listing is None:
            self._listing = Predicate(NO_PROGRAM, view.fields.cells, self.rows(view))
        if queries > 1 or len(self._listing.listed) < min(request.k, count):
            return self.own_view(view), NO_PREDICATE
        return planned, self._listing

    def predicate(self, view: View) -> Predicate:
        if self._predicate is None:
            self._predicate = Predicate(self._compiled(view), view.fields.cells, UNLISTED)
        return self._predicate

    def own_view(self, view: View) -> View:
        if self._own_view is None:
            rows = self.rows(view)
            self._own_view = view.only(rows)
            if len(rows) == view.count and not view.is_listed:  # share its bitmap, and spare a pass over the rows
                self._own_view.hidden = view.hidden
        return self._own_view

    def rows(self, view: View) -> np.ndarray:
        """The sorted rows that pass."""
        if self._rows is not None:
            return self._rows
        is_narrow = self._count < _SORTABLE * view.total and view.total > _FEW_ROWS
        return self._list(view, postings.cover_of(self._tree, view.fields, build=is_narrow))

    def _estimate(self, view: View) -> None:
        """Count the rows that pass: exactly if they are few, and else from a sample."""
        cover = view.fields.postings and postings.cover_of(self._tree, view.fields, build=False)
        if cover and cover.size < _NARROW * view.total:
            self._list(view, cover)
            return
        if view.total > _FEW_ROWS and not _is_one_off_list(view):
            share = program.sampled_share(self._compiled(view), view.fields.cells, view.hidden, view.total)
            if share >= _NARROW:
                self._count = min(int(share * view.total), view.count)
                return
        self.rows(view)

    def _list(self, view: View, cover: postings.Cover | None) -> np.ndarray:
        fields, known = view.fields, view.kept(Filters)
        if cover and view.count == view.total and postings.is_answer(cover, self._tree, fields):
            rows = cover.runs[0]
        elif _is_one_off_list(view) or (view.is_listed and not (cover and cover.size < view.count)):
            rows = program.passing(self._compiled(view), fields.cells, bitmap.EMPTY, view.rows)
        else:
            among = cover.candidates(fields) if cover and cover.size < _SORTABLE * view.total else view.total
            rows = program.passing(self._compiled(view), fields.cells, view.hidden, among)
        if fields.cells.count > view.total:  # a subset's view outlives the adding of other rows
            rows = rows[: rows.searchsorted(view.total)]
        self._rows, self._count = rows, len(rows)
        if _has_room(view, len(rows)):
            known.listed_rows += len(rows)
        else:
            known.matches.pop(self._tree, None)
        return rows

    def _repays_a_view(self, view: View, queries: int) -> bool:
        often = _OFTEN + view.total // _ROWS_A_SEARCH
        return self._searches >= often and (queries >= often or self._rows is not None or _has_room(view, self._count))

    def _compiled(self, view: View) -> np.ndarray:
        if self._program is None:
            self._program = program.compiled(self._tree, view.fields)
        return self._program


def _planning_view(view: View, count: int) -> View:
    """A view to plan with, for any predicate that about `count` of a view's rows pass.

    It lists no rows and hides no further ones, so its plans are right only when they are run with the predicate.
    """
    dropped_bits = 0 if count < _EXACT_BELOW else count.bit_length() - 3  # so that many filters share each plan
    count, by_count = count >> dropped_bits << dropped_bits, view.kept(Filters).by_count
    planned = by_count.get(count)
    if planned is None:
        planned = view.only(UNLISTED)
        planned.hidden, planned.count, planned.is_settled = view.hidden, count, True
        by_count[count] = planned
    return planned


def _is_one_off_list(view: View) -> bool:
    """Whether the view is of ids that were allowed for one call, so that a bitmap of it would not be repaid."""
    return view.is_listed and not view.is_kept


def _has_room(view: View, rows: int) -> bool:
    return view.kept(Filters).listed_rows + rows <= _MOST_COPIES * view.total
