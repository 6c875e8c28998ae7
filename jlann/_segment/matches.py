"""The rows of a view that pass a filter on fields, and the form in which a search is told of them.

A broad filter goes through the usual stages as a predicate, with marks where one field decides it. A narrow one has its
rows listed, from postings where there are some, and those are searched exactly. What is remembered of a filter only
spares work: the way that it is searched does not depend on how often it has come.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jlann._calibration.table import HIDING_SHARE
from jlann._metadata import postings, program
from jlann._metadata.filters import Filter
from jlann._segment.protocol import View
from jlann._segment.request import Request
from jlann._stages.common import bitmap
from jlann._stages.common.predicate import NO_PREDICATE, NO_PROGRAM, UNLISTED, Predicate
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.scan.marks import NO_VALUE, UNMARKED
from jlann._stages.state.plan import Plan

_EXACT_BELOW = 64  # larger counts are rounded down for planning, by up to a fifth
_NARROW = 1 / 64  # below this share the sample has too few hits to go by, and the rows are few enough to list
_SCATTERED = 1 / 4  # above this share, testing the postings' rows costs more than testing every row in turn
_FEW_ROWS = 2 * program.SAMPLE  # so many are listed as quickly as they are sampled
_BYTES_A_ROW, _LEAST_BYTES = 8, 1 << 20  # that a view may remember of its filters


class _Outlook(NamedTuple):
    passing: int  # rows; exact if they are few
    to_test: int = 0  # rows, to list those
    marks: int = 0  # that it wants, or 0 if it has none to go by


class Filters:
    """What one view remembers of the filters that it has met."""

    def __init__(self) -> None:
        self.matches: dict[Filter, Matches] = {}
        self.nbytes = 0  # that those take
        self.planned: dict[tuple[int, int, int], View] = {}  # see `_planning_view`

    def keep(self, view: View, tree: Filter, matches: "Matches", nbytes: int) -> None:
        """Remember a filter, which takes so many more bytes, and forget all the others if there is no room."""
        room = max(_BYTES_A_ROW * view.count, _LEAST_BYTES)
        if self.nbytes + nbytes > room:
            self.matches, self.nbytes, nbytes = {}, 0, matches.nbytes
        if nbytes <= room:
            self.matches[tree], self.nbytes = matches, self.nbytes + nbytes


class Matches:
    """What is known of one filter on one view. Every method must be given that same view."""

    __slots__ = ("_listing", "_outlook", "_program", "_rows", "_scanning", "_tree")

    def __init__(self, view: View, tree: Filter) -> None:
        self._tree, self._program = tree, program.compiled(tree, view.fields)
        self._outlook: _Outlook | None = None
        self._rows: np.ndarray | None = None
        self._listing: Predicate | None = None
        self._scanning: Predicate | None = None

    @staticmethod
    def of(view: View, tree: Filter) -> "Matches":
        known = view.kept(Filters)
        if (matches := known.matches.get(tree)) is None:
            matches = Matches(view, tree)
            known.keep(view, tree, matches, matches.nbytes)
        return matches

    @property
    def nbytes(self) -> int:
        """At most, since each operand is in the program and is a Python object too."""
        return 2000 + 8 * self._program.nbytes + (0 if self._rows is None else self._rows.nbytes)

    def route(
        self, view: View, request: Request, queries: int, plan: Callable[[View, Request], object]
    ) -> tuple[View, Predicate]:
        """The view to `plan` so many queries with, and the predicate to run that plan with."""
        outlook = self._outlook = self._outlook or self._estimate(view)
        if outlook.passing < 2 * request.k:  # there may not be k rows, so an estimate will not do
            outlook = _Outlook(len(self.rows(view)))
        if not outlook.passing or _EXACT_BELOW <= outlook.passing < 2 * request.k:
            return self.own_view(view), NO_PREDICATE

        chosen = plan(planned := _planning_view(view, outlook), request)
        if type(chosen) is not ExactPlan:
            self._scanning = self._scanning or self._with_marks(view, chosen)
            return planned, self._scanning
        self._listing = self._listing or Predicate(NO_PROGRAM, view.fields.cells, self.rows(view))
        if queries > 1 or len(self._listing.listed) < min(request.k, outlook.passing):
            return self.own_view(view), NO_PREDICATE
        return planned, self._listing

    def predicate(self, view: View) -> Predicate:
        return Predicate(self._program, view.fields.cells, UNLISTED)

    def own_view(self, view: View) -> View:
        """For one call."""
        own = view.only(self.rows(view))
        if own.count == view.count and not view.is_listed:  # share its bitmap, and spare a pass over the rows
            own.hidden = view.hidden
        return own

    def rows(self, view: View) -> np.ndarray:
        """The sorted rows that pass."""
        return self._list(view, self._cover(view)) if self._rows is None else self._rows

    def _cover(self, view: View, build: bool = True) -> postings.Cover | None:
        if view.total <= _FEW_ROWS or _is_one_off_list(view):
            return None
        return postings.cover_of(self._tree, view.fields, build)

    def _estimate(self, view: View) -> _Outlook:
        cover, share = self._cover(view, build=False), 0.0
        if view.total > _FEW_ROWS and not _is_one_off_list(view) and not (cover and cover.size < _NARROW * view.total):
            share = program.sampled_share(self._program, view.fields.cells, view.hidden, view.total)
        if share > HIDING_SHARE:  # a scan with marks does not count the rows that it hides, so it must expect many
            return _Outlook(min(int(share * view.total), view.count), view.total)
        cover = cover or self._cover(view)
        to_test = cover.size if cover and cover.size < _SCATTERED * view.total else view.total
        if share >= _NARROW:
            count = int(share * view.total)
        elif cover and cover.size > _FEW_ROWS and self._tree.operator >= 0 and view.count == view.live:
            count = cover.size  # that of a single test has few other rows
        else:
            count, to_test = len(self._rows if self._rows is not None else self._list(view, cover)), 0
        marks = cover.marks().bit_count() if cover and count > _FEW_ROWS else 0
        return _Outlook(min(count, view.count), to_test, marks)

    def _list(self, view: View, cover: postings.Cover | None) -> np.ndarray:
        among: np.ndarray | None
        if cover and cover.size < min(_SCATTERED * view.total, view.count):
            hidden, among = view.hidden, cover.candidates(view.fields)
        else:
            hidden, among = (bitmap.EMPTY, view.rows) if view.is_listed else (view.hidden, None)
        rows = self._rows = program.passing(self._program, view.fields.cells, hidden, view.total, among)
        view.kept(Filters).keep(view, self._tree, self, rows.nbytes)
        return rows

    def _with_marks(self, view: View, plan: object) -> Predicate:
        wanted, marks = UNMARKED, self._outlook and self._outlook.marks
        if marks and isinstance(plan, Plan) and (cover := self._cover(view)):
            wanted = cover.wanted(view.fields, plan.lists, plan.model.copies)
        return Predicate(self._program, view.fields.cells, UNLISTED, wanted)


def _planning_view(view: View, outlook: _Outlook) -> View:
    """A view to plan with, for any predicate that has about this outlook. Many filters so share each plan.

    It lists no rows and hides no further ones, so its plans are right only when they are run with the predicate.
    """
    count, to_test, marks = outlook
    key = _rounded(count, 3) if count >= _EXACT_BELOW else count, _rounded(to_test, 1), _rounded(marks, 2)
    if (planned := view.kept(Filters).planned.get(key)) is None:
        planned = view.only(UNLISTED)
        planned.hidden, planned.is_settled = view.hidden, True
        planned.count, planned.to_test, planned.marked_share = key[0], key[1], key[2] / NO_VALUE
        view.kept(Filters).planned[key] = planned
    return planned


def _rounded(number: int, bits: int) -> int:
    """Down, to so many leading bits."""
    dropped = max(number.bit_length() - bits, 0)
    return number >> dropped << dropped


def _is_one_off_list(view: View) -> bool:
    """Whether the view is of ids that were allowed for one call, so that a bitmap of it would not be repaid."""
    return view.is_listed and not view.is_kept
