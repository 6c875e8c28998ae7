"""Filters: which rows a search may return."""

from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np

from jlann._index.ids import as_ids
from jlann._index.snapshot import Snapshot
from jlann._lazy import lazy
from jlann._stages import bitmap
from jlann._stages.lists import Lists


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
        self.shortcuts = snapshot.shortcuts if allowed is None and excluded is None else {}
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
    """The view through these filters. That of one Subset lasts for as long as both it and the snapshot do."""
    views = snapshot.views
    if allow is None and exclude is None:
        return views.get("all") or views.setdefault("all", View(snapshot))
    only = allow if exclude is None else exclude if allow is None else None
    if not isinstance(only, Subset):
        return View(snapshot, _rows(snapshot, allow), _rows(snapshot, exclude))
    role = "exclude" if allow is None else "allow"
    known = views.get(role) or views.setdefault(role, WeakKeyDictionary())
    return known.get(only) or known.setdefault(only, View(snapshot, _rows(snapshot, allow), _rows(snapshot, exclude)))


def shortcuts_of(snapshot: Snapshot, allow: Subset) -> dict[Any, Any]:
    """A subset's shortcuts, filed under its `id`, which is quicker to look up, until it or the snapshot goes."""
    known, key, shortcuts = snapshot.subset_shortcuts, id(allow), view_of(snapshot, allow, None).shortcuts
    known[key] = shortcuts
    known[~key] = ref(allow, lambda _: (known.pop(key, None), known.pop(~key, None)))
    return shortcuts


def _rows(snapshot: Snapshot, ids: Any) -> np.ndarray | None:
    """The sorted live rows of these ids. An id that the index lacks filters nothing."""
    if ids is None:
        return None
    rows = np.sort(snapshot.ids.find(ids._ids if isinstance(ids, Subset) else as_ids(ids)[0]))
    return rows[np.diff(rows, prepend=-1) > 0]
