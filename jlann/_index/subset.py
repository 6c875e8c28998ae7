"""Filters: which rows a search may return."""

from functools import partial
from typing import Any
from weakref import ref

import numpy as np

from jlann._base.lazy import lazy
from jlann._index.ids import as_ids
from jlann._index.snapshot import Snapshot
from jlann._stages.common import bitmap
from jlann._stages.scan.lists import Lists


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
        self.shortcuts: dict[tuple[int, float], Any] = {}  # by k and recall: see `Index.search`
        self.watch: Any = None  # on the Subset that it stands for
        self.packed: Lists | None = None  # the codes of these rows alone
        self.even = False  # whether those are spread over the buckets as a random choice would be
        self.searches = 0
        self.settled = False  # whether packing has been done or ruled out
        if allowed is not None:
            self.rows = (allowed if excluded is None else np.setdiff1d(allowed, excluded, True)).astype(np.int32)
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

    def pack(self, lists: Lists) -> None:
        """Copy out the rows' codes, so that a scan reads no others."""
        packed, share = lists.repacked(~bitmap.unpack(self.hidden, self.total)), self.count / self.total
        sizes = lists.sizes()
        deviations = (packed.sizes() - share * sizes) / np.sqrt(share * (1 - share) * sizes + 0.25)
        self.even = deviations.std() < 1.2 and deviations.min() > -5
        self.packed, self.plans = packed, {}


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
    rows = np.sort(snapshot.ids.find(ids._ids if isinstance(ids, Subset) else as_ids(ids)[0]))
    return rows[np.diff(rows, prepend=-1) > 0]
