"""The view of a snapshot through `allow` and `exclude`."""

from typing import Any, NamedTuple

import numpy as np

from jlann._base.lazy import lazy
from jlann._collection.id_map import IdMap
from jlann._collection.ids import as_ids
from jlann._collection.snapshot import Snapshot
from jlann._segment.matches import Filters
from jlann._segment.protocol import View
from jlann._stages.common import bitmap


class Subset:
    """A prepared filter, from `Index.subset`. It is a set of ids, so it stays right as the index changes."""

    def __init__(self, ids: np.ndarray) -> None:
        self._ids = ids

    @lazy
    def _id_map(self) -> IdMap:
        return IdMap.of(self._ids)

    def __getstate__(self) -> tuple[None, dict[str, np.ndarray]]:
        return None, {"_ids": self._ids}

    def __repr__(self) -> str:
        return f"<jlann subset of {len(self._ids):,} ids>"


Subset.__module__ = "jlann._index.subset"  # where pickles look for it

Ids = Subset | np.ndarray | range | None


class _Kept(NamedTuple):
    """A subset's view, and the latest snapshot that it is known to be right for."""

    view: View
    rows: int
    removed: int


class _Excluded(dict[int, tuple[Subset, View]]):
    """The views of one snapshot without the last few subsets, by their identities."""

    MOST = 16


def written_out(ids: Subset | np.ndarray | range, most: int | None = None) -> np.ndarray:
    """Of a range, only the first `most`."""
    return as_ids(ids[:most])[0] if isinstance(ids, range) else ids._ids if isinstance(ids, Subset) else ids


def view_of(snapshot: Snapshot[Any], allow: Ids = None, exclude: Ids = None) -> View:
    if exclude is None:
        if isinstance(allow, Subset):
            return kept_view(snapshot, allow)
        return snapshot.view if allow is None else snapshot.view.only(_rows(snapshot, allow))
    if allow is not None:
        allowed = view_of(snapshot, allow).rows
        return snapshot.view.only(np.setdiff1d(allowed, _rows(snapshot, exclude), assume_unique=True))
    if not isinstance(exclude, Subset):
        return snapshot.view.without(_rows(snapshot, exclude))
    known = snapshot.view.kept(_Excluded)
    if (found := known.get(id(exclude))) is None:
        if len(known) >= known.MOST:
            known.clear()
        found = known[id(exclude)] = exclude, snapshot.view.without(_rows(snapshot, exclude))
    return found[1]


def kept_view(snapshot: Snapshot[Any], subset: Subset) -> View:
    """A subset's view, with its plans, outlasts every write that names none of its ids."""
    rows, kept = snapshot.ids.count, snapshot.subsets.get(subset)
    removed = rows - snapshot.live
    if kept and kept.rows == rows and kept.removed == removed and kept.view.fields is snapshot.fields:
        return kept.view
    is_behind = kept and (rows < kept.rows or removed < kept.removed)  # another thread has a later snapshot
    if kept and not is_behind and _is_untouched(snapshot, subset, kept):
        view = kept.view if kept.view.fields is snapshot.fields else kept.view.with_fields(snapshot.fields, Filters)
    else:
        view = snapshot.view.only(_rows(snapshot, subset))
        view.is_kept = True
        subset._id_map.table()
    if not is_behind:
        snapshot.subsets[subset] = _Kept(view, rows, removed)
    return view


def _is_untouched(snapshot: Snapshot[Any], subset: Subset, kept: _Kept) -> bool:
    if subset._id_map.has_any_of(snapshot.ids, kept.rows):
        return False
    return kept.removed == snapshot.ids.count - snapshot.live or not bitmap.has_any(snapshot.removed, kept.view.rows)


def _rows(snapshot: Snapshot[Any], ids: Subset | np.ndarray | range) -> np.ndarray:
    """The sorted live rows of these ids. An id that the index lacks filters nothing."""
    rows = snapshot.ids.rows_in(ids) if isinstance(ids, range) else snapshot.ids.rows_with(written_out(ids))
    return rows[~bitmap.contains(snapshot.removed, rows)] if len(snapshot.removed) else rows
