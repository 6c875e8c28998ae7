"""All that a collection knows of what it holds: its `Rows`, the `Segment` built from them, and `View`s of that.

None of these ever changes. Adding rows makes new ones, which share the old ones' arrays and write only past their ends,
so a search needs no lock. One thread at a time may add, and only to the newest.
"""

from copy import copy
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from jlann._base.lazy import lazy
from jlann._fitting.options import Options
from jlann._fitting.persist import Arrays, Facts
from jlann._metadata import Fields
from jlann._metadata.filters import Filter
from jlann._segment.request import Request
from jlann._stages.common import bitmap

Found = tuple[np.ndarray, np.ndarray]  # each query's rows, and their distances
T = TypeVar("T")
R_contra = TypeVar("R_contra", contravariant=True)


class Workers(NamedTuple):
    threads: int | None = None
    progress: bool = False


class Coded(NamedTuple):
    """What a segment has worked out for added rows, as bytes for the log, so that no reader works it out again."""

    codes: np.ndarray = np.zeros(0, np.uint8)
    links: np.ndarray = np.zeros(0, np.uint8)


class Segment(Protocol[R_contra]):
    """A way to search rows. It is built once, from the first `built` of them, and the later ones are its *delta*."""

    @property
    def built(self) -> int: ...

    @property
    def has_drifted(self) -> bool:
        """Whether the delta is so unlike the other rows that a merge is due, whatever its size."""

    def extended(self, rows: R_contra, logged: Coded | None, threads: int | None) -> tuple[Self, Coded]:
        """With the last of `rows`, which it lacks, in its delta. `logged` is what this returned for them before."""

    def search(self, view: "View", where: Filter | None, request: Request, queries: Any, threads: int | None) -> Found:
        """The nearest rows of the view that pass the filter; fewer than k if there are no more."""

    def explain(self, view: "View", where: Filter | None, request: Request, query: Any) -> dict[str, Any]:
        """The work that one query takes."""

    def info(self) -> dict[str, Any]: ...

    def flatten(self, facts: Facts, arrays: Arrays) -> None: ...


class Rows(Protocol):
    """The stored vectors, or sets of vectors, and all else that a segment is built from.

    `items` are rows as a face has checked them: an array, a sparse matrix or `Sets`.
    """

    @property
    def options(self) -> Options: ...

    @property
    def fewest_indexed(self) -> int:
        """Fewer rows than this are built into a flat segment."""

    def __len__(self) -> int: ...

    def take(self, rows: np.ndarray) -> Any:
        """These rows as float32, in the form of checked queries."""

    def checked(self, items: Any) -> Any:
        """Items as `appended` and `to_log` take them."""

    def prepared_for(self, items: Any, workers: Workers) -> Self | None:
        """The same rows in a form that will store these many items better, if there is one. A merge must follow."""

    def appended(self, items: Any, workers: Workers) -> Self: ...

    def with_queries(self, queries: Any) -> Self:
        """Every segment that is built from these is calibrated for the queries."""

    def build(
        self, rows: np.ndarray | None, workers: Workers, is_followed: bool
    ) -> "tuple[Self, Segment[Self], np.ndarray | None]":
        """A copy of these rows, the segment built from it, and the order that the segment put them in, if any.

        Nothing in the copy is shared with a writer. None stands for all the rows, if they have only just been read and
        nobody else has seen them, and spares the copy. If it `is_followed`, `from_log` must still take what `to_log`
        gives for the old rows.
        """

    def to_log(self, items: Any) -> tuple[np.ndarray, np.ndarray]:
        """For the items that were appended last: the number of values in each, unless all have the same, and those."""

    def from_log(self, count: int, sizes: np.ndarray, values: np.ndarray) -> Any: ...

    def info(self) -> dict[str, Any]: ...

    def flatten(self, facts: Facts, arrays: Arrays) -> None: ...


class View:
    """The rows of a segment that a search may return, and what is kept to search them quickly."""

    def __init__(self, segment: Segment[Any], fields: Fields, total: int, live: int, count: int) -> None:
        self.segment, self.fields = segment, fields
        self.total, self.live, self.count = total, live, count  # the segment's rows; those not removed; the view's own
        self.is_listed = False  # whether `rows` is at hand, and `hidden` takes a pass over all rows
        self.is_kept = False  # whether later calls will use it too
        self.is_settled = False  # whether its plans will stay as they are, however often it is searched
        self.to_test = 0  # rows that a filter would have to test, before its own could be searched exactly
        self.marked_share = 0.0  # of the rows that a filter's marks want, if it has any
        self.plans: dict[Any, Any] = {}  # by request
        self.shortcuts: dict[tuple[int, float], Any] = {}  # by k and recall
        self._kept: dict[type, Any] = {}

    @staticmethod
    def of_live_rows(segment: Segment[Any], fields: Fields, total: int, live: int, removed: np.ndarray) -> "View":
        view = View(segment, fields, total, live, live)
        view.hidden, view.is_kept = removed, True
        return view

    @lazy
    def rows(self) -> np.ndarray:
        """Sorted, as int32."""
        return np.flatnonzero(~bitmap.unpack(self.hidden, self.total)).astype(np.int32)

    @lazy
    def hidden(self) -> np.ndarray:
        """A bitmap of the other rows."""
        flags = np.ones(self.total, bool)
        flags[self.rows] = False
        return bitmap.pack(flags)

    @lazy
    def steady(self) -> "View":
        """The same rows, with plans that are never bettered, so that a search without a filter can be repeated."""
        view = copy(self)
        view.plans, view.shortcuts, view._kept, view.is_settled = {}, {}, {}, True
        return view

    def kept(self, kind: type[T]) -> T:
        """This view's one object of a kind, which is made at first use."""
        return self._kept.get(kind) or self._kept.setdefault(kind, kind())

    def with_fields(self, fields: Fields, outdated: type) -> "View":
        """The same rows and plans, without what was kept of this kind."""
        view = copy(self)
        view.fields, view._kept = fields, {kind: one for kind, one in self._kept.items() if kind is not outdated}
        return view

    def only(self, rows: np.ndarray) -> "View":
        """A view of some of its rows, which are sorted."""
        view = View(self.segment, self.fields, self.total, self.live, len(rows))
        view.rows, view.is_listed = np.asarray(rows, np.int32), True
        return view

    def without(self, rows: np.ndarray) -> "View":
        """A view of all but some of its rows, which are distinct."""
        view = View(self.segment, self.fields, self.total, self.live, self.count - len(rows))
        view.hidden = bitmap.with_rows(self.hidden, rows, self.total)
        return view
