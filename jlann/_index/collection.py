"""What every type of index shares: a snapshot that writers swap under a lock, its ids, and its file."""

import io
import os
import threading
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from jlann._base.threads import thread_count
from jlann._file import container
from jlann._index.ids import as_ids, require_distinct
from jlann._index.snapshot import Origin
from jlann._metadata import Batch


class Collection:
    """A write that fails changes nothing, since its last step is to swap the snapshot."""

    __slots__ = ("__weakref__", "_locks", "_refits", "_snapshot", "_unchecked", "_writer")

    _ITEMS: ClassVar[str]  # what messages call the things that it holds
    _persist: ClassVar[Any]  # has `flatten(snapshot)` and `restore(contents)`
    _Writer: ClassVar[Any]  # a named tuple of `threads` and `progress`, whose methods make the next snapshot

    def _begin(
        self, snapshot: Any, threads: int | None, progress: bool, file: container.Contents | None = None
    ) -> None:
        self._snapshot, self._unchecked = snapshot, file
        self._writer = self._Writer(None if threads is None else thread_count(threads), bool(progress))
        self._locks: dict[int, threading.Lock] = {}

    def _threads(self, threads: int | None) -> int | None:
        return self._writer.threads if threads is None else thread_count(threads)

    # Changing

    @property
    def _lock(self) -> threading.Lock:
        """One for each process: a forked child must not wait for a thread that it does not have."""
        return self._locks.setdefault(os.getpid(), threading.Lock())

    def _add(
        self, items: Any, count: int, ids: Any, batch: Batch | None = None, origin: Origin | None = None
    ) -> np.ndarray:
        with self._lock:
            old = self._snapshot
            if ids is None:
                ids = old.ids.fresh(count)
            else:
                ids = _ids_for(count, self._ITEMS, ids)
                old.ids.require_new(ids)
            if count:
                self._snapshot = self._writer.added(
                    _described(old, count, batch, origin), items, ids, np.zeros(0, np.int64)
                )
        return ids

    def _upsert(
        self, items: Any, count: int, ids: Any, batch: Batch | None = None, origin: Origin | None = None
    ) -> np.ndarray:
        ids = _ids_for(count, self._ITEMS, ids)
        with self._lock:
            rows = self._snapshot.ids.find(ids)
            if count:
                self._snapshot = self._writer.added(
                    _described(self._snapshot, count, batch, origin), items, ids, rows[rows >= 0]
                )
        return ids

    def _update(self, ids: Any, batch: Batch) -> None:
        ids = as_ids(ids)[0]
        require_distinct(ids)
        with self._lock:
            old = self._snapshot
            self._snapshot = replace(old, fields=old.fields.updated(old.ids.rows_of(ids), batch))

    def _calibrate(self, queries: Any) -> None:
        with self._lock:
            self._snapshot = self._writer.calibrated(self._snapshot, queries)

    def remove(self, ids: Any) -> None:
        """Remove these ids. An unknown one is a KeyError."""
        ids = as_ids(ids)[0]
        with self._lock:
            if len(rows := np.unique(self._snapshot.ids.rows_of(ids))):
                self._snapshot = self._writer.removed(self._snapshot, rows)

    def compact(self) -> None:
        """Refit, and drop what was removed, now. This also happens by itself when it is needed."""
        with self._lock:
            self._check_file()
            self._snapshot = self._writer.refitted(self._snapshot)

    # Looking

    @property
    def ids(self) -> np.ndarray:
        """All ids, in the order in which they came: int64, or an object array of str."""
        ids = self._snapshot.ids
        return ids.of_rows(ids.live_rows())

    @property
    def dim(self) -> int:
        return self._snapshot.options.dim

    @property
    def _origin(self) -> Origin | None:
        return self._snapshot.origin

    def __len__(self) -> int:
        return self._snapshot.ids.live

    def __contains__(self, id: object) -> bool:
        try:
            ids, single = as_ids(id)
            return single and bool(self._snapshot.ids.find(ids)[0] >= 0)
        except (TypeError, ValueError):
            return False

    # Saving

    def save(self, path: container.PathLike) -> None:
        """Write one file, atomically: after any failure, `path` is what it was."""
        self._check_file()
        container.write(path, *self._persist.flatten(self._snapshot))

    def _check_file(self) -> None:
        """Or damage in a mapped file could be copied on, and saved under fresh checksums."""
        if contents := self._unchecked:
            contents.check_every_byte()
            self._unchecked = None

    @classmethod
    def _restore(cls, contents: container.Contents) -> Self:
        index = cls.__new__(cls)
        index._begin(cls._persist.restore(contents), None, False, contents if contents.mapped else None)
        return index

    def __getstate__(self) -> tuple[bytes, int | None, bool]:
        self._check_file()
        container.dump(saved := io.BytesIO(), *self._persist.flatten(self._snapshot))
        return saved.getvalue(), self._writer.threads, self._writer.progress

    def __setstate__(self, state: tuple[bytes, int | None, bool]) -> None:
        self._begin(self._persist.restore(container.from_bytes(state[0])), *state[1:])


def _described(old: Any, count: int, batch: Batch | None, origin: Origin | None) -> Any:
    return replace(old, fields=old.fields.appended(batch, old.ids.count, count), origin=old.origin or origin)


def _ids_for(count: int, items: str, ids: Any) -> np.ndarray:
    if isinstance(ids, set | frozenset):
        raise TypeError(f"ids must be in the order of the {items}, and a set has no order")
    ids = as_ids(ids)[0]
    if len(ids) != count:
        raise ValueError(f"there are {count:,} {items} but {len(ids):,} ids")
    require_distinct(ids)
    return ids
