"""Which rows a search may return. `matches` narrows these down by their fields."""

from functools import partial
from typing import Any
from weakref import ref

import numpy as np

from jlann._base.lazy import lazy
from jlann._calibration.stages import Stages
from jlann._fitting.flat import in_one_bucket
from jlann._index.ids import as_ids
from jlann._index.snapshot import Snapshot
from jlann._stages.common import bitmap
from jlann._stages.common.storage import Store
from jlann._stages.scan.lists import Lists

EXACT_BELOW = 64  # a narrowed view rounds larger counts down, by up to a fifth


class Subset:
    """A prepared filter, from `Index.subset`. It is a set of ids, so it stays right as the index changes."""

    __slots__ = ("__weakref__", "_ids")

    def __init__(self, ids: Any) -> None:
        self._ids = as_ids(ids)[0]

    def __repr__(self) -> str:
        return f"<jlann subset of {len(self._ids):,} ids>"


class View:
    """The live rows of one snapshot that pass a filter: those `allowed` if that is given, less those `excluded`."""

    def __init__(
        self, snapshot: Snapshot, allowed: np.ndarray | None = None, excluded: np.ndarray | None = None
    ) -> None:
        self.total = snapshot.ids.count
        self.plans: dict[Any, Any] = {}  # by request
        self.shortcuts: dict[tuple[int, float], Any] = {}  # by k and recall: see `shortcut`
        self.matches: dict[Any, Any] = {}  # by filter: see `matches`
        self.listed_rows = 0  # that those hold between them
        self.narrowed: dict[int, View] = {}  # by count: see `narrowed_to`
        self.is_listed = allowed is not None  # whether `rows` is at hand, and `hidden` takes a pass over all rows
        self.watch: Any = None  # on the Subset that it stands for
        self.packed: Lists | None = None  # the codes of these rows alone
        self.flat: Stages | None = None  # these rows as one bucket
        self.searches = 0
        self.is_final = False  # whether packing has been done or ruled out
        if allowed is not None:
            self.rows = np.asarray(allowed if excluded is None else np.setdiff1d(allowed, excluded, True), np.int32)
            self.count = len(self.rows)
        elif excluded is not None:
            self.hidden = bitmap.with_rows(snapshot.ids.dead, excluded, self.total)
            self.count = snapshot.ids.live - len(excluded)
        else:
            self.hidden, self.count = snapshot.ids.dead, snapshot.ids.live

    @lazy
    def rows(self) -> np.ndarray:
        return np.flatnonzero(~bitmap.unpack(self.hidden, self.total)).astype(np.int32)

    @lazy
    def hidden(self) -> np.ndarray:
        flags = np.ones(self.total, bool)
        flags[self.rows] = False
        return bitmap.pack(flags)

    def narrowed_to(self, snapshot: Snapshot, count: int) -> "View":
        """A view to plan with, for any predicate that about `count` of these rows pass.

        It lists no rows and hides no further ones, so its plans are right only when they are run with the predicate.
        """
        dropped_bits = 0 if count < EXACT_BELOW else count.bit_length() - 3  # so that many filters share each plan
        count = count >> dropped_bits << dropped_bits
        view = self.narrowed.get(count)
        if view is None:
            view = View(snapshot, np.zeros(0, np.int32))
            view.hidden, view.count, view.is_final = self.hidden, count, True
            self.narrowed[count] = view
        return view

    def pack(self, lists: Lists) -> None:
        """Copy out the rows' codes, so that a scan reads no others."""
        self.packed, self.plans = lists.repacked(~bitmap.unpack(self.hidden, self.total)), {}

    def flatten(self, stages: Stages, vectors: Store) -> None:
        self.flat, self.plans = in_one_bucket(stages, vectors, self.rows), {}


def view_of(snapshot: Snapshot, allow: Any, exclude: Any) -> View:
    """The view through these filters.

    That of no filter or one Subset is kept for as long as both it and the snapshot last. It is filed under `id(allow)`,
    which is quick to look up, or else under `-id(exclude)`.
    """
    only, key = (allow, id(allow)) if exclude is None else (exclude, -id(exclude))
    lasting = (only is None or isinstance(only, Subset)) and (allow is None or exclude is None)
    view = snapshot.views.get(key) if lasting else None
    if view is None:
        view = View(snapshot, _rows(snapshot, allow), _rows(snapshot, exclude))
        if lasting:
            view.watch = only and ref(only, partial(_forget, ref(snapshot), key))
            view = snapshot.views.setdefault(key, view)
    return view


def _forget(owner: "ref[Snapshot]", key: int, _: Any) -> None:
    if snapshot := owner():
        snapshot.views.pop(key, None)


def _rows(snapshot: Snapshot, ids: Any) -> np.ndarray | None:
    """The sorted live rows of these ids. An id that the index lacks filters nothing."""
    if ids is None:
        return None
    rows = np.sort(snapshot.ids.find(ids._ids if isinstance(ids, Subset) else as_ids(ids, snapshot.fields)[0]))
    return rows[np.diff(rows, prepend=-1) > 0]
