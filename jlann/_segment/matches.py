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
from jlann._metadata.filters import ALL, Filter
from jlann._segment.protocol import View
from jlann._segment.request import Request
from jlann._stages.common import bitmap
from jlann._stages.common.predicate import NO_PREDICATE, NO_PROGRAM, UNLISTED, Predicate
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.scan.marks import NO_VALUE, UNMARKED, Wanted
from jlann._stages.state.plan import Plan

_EXACT_BELOW = 64  # larger counts are rounded down for planning, by up to a fifth
_NARROW = 1 / 64  # below this share the sample has too few hits to go by, and the rows are few enough to list
_SCATTERED = 1 / 4  # above this share, testing the postings' rows costs more than testing every row in turn
_FEW_ROWS = 2 * program.SAMPLE  # so many are listed as quickly as they are sampled
_BYTES_A_ROW, _LEAST_BYTES = 8, 1 << 20  # that a view may remember of its filters


class _Outlook(NamedTuple):
    passing: int  # rows; exact if they are few
    to_test: int = 0  # rows, to list those
    marks: int = 0  # a bit for each that it wants, or 0 if it has none to go by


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

    __slots__ = ("_listing", "_outlook", "_postings", "_program", "_rows", "_scanning", "_tree")

    def __init__(self, view: View, tree: Filter) -> None:
        self._tree, self._program = tree, program.compiled(tree, view.fields)
        self._outlook: _Outlook | None = None
        self._postings: postings.Cover | None = None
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
            self._scanning = self._scanning or self._with_marks(view, chosen, outlook.marks)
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
        return self._list(view) if self._rows is None else self._rows

    def _cover(self, view: View) -> postings.Cover | None:
        if self._postings is None and _is_large(view):
            self._postings = postings.cover_of(self._tree, view.fields, build=True)
        return self._postings

    def _estimate(self, view: View) -> _Outlook:
        share = 0.0
        if _is_large(view):
            cover = postings.cover_of(self._tree, view.fields, build=False)
            is_narrow = cover and cover.size < _NARROW * view.total
            if is_narrow or self._tree.operator != ALL:  # else a field with no postings yet may have a narrower one
                self._postings = cover
            if not is_narrow:
                share = program.sampled_share(self._program, view.fields.cells, view.hidden, view.total)
        if share > HIDING_SHARE:  # a scan with marks does not count the rows that it hides, so it must expect many
            return _Outlook(min(int(share * view.total), view.count), view.total)
        cover = self._cover(view)
        to_test = cover.size if cover and cover.size < _SCATTERED * view.total else view.total
        is_one_run = self._tree.operator >= 0 and len(self._tree.operands) <= 2
        if share >= _NARROW:
            count = int(share * view.total)
        elif is_one_run and view.count == view.live and _FEW_ROWS < to_test < 2 * _NARROW * view.total:
            count = to_test  # which has few other rows
        else:
            count, to_test = len(self.rows(view)), 0
        marks = cover.marks() if cover and count > _FEW_ROWS else 0
        return _Outlook(min(count, view.count), to_test, marks)

    def _list(self, view: View) -> np.ndarray:
        among: np.ndarray | None
        if (cover := self._cover(view)) and cover.size < min(_SCATTERED * view.total, view.count):
            hidden, among = view.hidden, cover.candidates(view.fields)
        else:
            hidden, among = (bitmap.EMPTY, view.rows) if view.is_listed else (view.hidden, None)
        rows = self._rows = program.passing(self._program, view.fields.cells, hidden, view.total, among)
        view.kept(Filters).keep(view, self._tree, self, rows.nbytes)
        return rows

    def _with_marks(self, view: View, plan: object, marks: int) -> Predicate:
        wanted = UNMARKED
        if marks and self._postings and isinstance(plan, Plan):
            wanted = Wanted.of(self._postings.parts[0][0].marks(view.fields, plan.lists, plan.model.copies), marks)
        return Predicate(self._program, view.fields.cells, UNLISTED, wanted)


def _planning_view(view: View, outlook: _Outlook) -> View:
    """A view to plan with, for any predicate that has about this outlook. Many filters so share each plan.

    It lists no rows and hides no further ones, so its plans are right only when they are run with the predicate.
    """
    count, to_test, marks = outlook
    key = _rounded(count, 3) if count >= _EXACT_BELOW else count, _rounded(to_test, 1), _rounded(marks.bit_count(), 2)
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


def _is_large(view: View) -> bool:
    """Whether samples and postings pay. Ids that are allowed for one call have just been read, and have no bitmap."""
    return view.total > _FEW_ROWS and (view.is_kept or not view.is_listed)
