"""What every type of index shares: the calls that change it, its ids, and its file."""

import contextlib
import warnings
from typing import Any, ClassVar, Self

import numpy as np

from jlann._base.threads import thread_count
from jlann._file import atomic, container
from jlann._file.attached import Attached
from jlann._file.log import Position
from jlann._index.changes import ADD, NO_ROWS, REMOVE, UPDATE, UPSERT, Change, prepared
from jlann._index.commits import Commits
from jlann._index.ids import as_ids, require_distinct
from jlann._index.snapshot import Origin
from jlann._metadata import Batch, Fields

_NEGLECTED = 5  # a log this many times too long is folded by `open`: its writers never live to see a fold through
_MOST_COPIES = 16  # saved files to remember, besides its own: each takes a few kilobytes, and backups have new names


class Collection(Commits):
    __slots__ = ()

    _ITEMS: ClassVar[str]  # what messages call the things that it holds

    def _threads(self, threads: int | None) -> int | None:
        return self._writer.threads if threads is None else thread_count(threads)

    def _use_threads(self, threads: int | None) -> None:
        self._writer = self._writer._replace(threads=None if threads is None else thread_count(threads))

    # Changing

    def _follow_file(self) -> None:
        """Before new rows are checked, since the file may have been replaced by one of another dimension."""
        if self._durable:
            self.refresh()

    def _add(
        self, items: Any, count: int, ids: Any, batch: Batch | None = None, origin: Origin | None = None
    ) -> np.ndarray:
        ids = None if ids is None else _ids_for(count, self._ITEMS, ids, self._snapshot.fields)
        with self._turn(count):
            if ids is None:
                ids = self._snapshot.ids.fresh(count)
            else:
                self._snapshot.ids.require_new(ids)
            if count:
                self._commit(Change(ADD, ids, NO_ROWS, items, batch, origin))
        return ids

    def _upsert(
        self, items: Any, count: int, ids: Any, batch: Batch | None = None, origin: Origin | None = None
    ) -> np.ndarray:
        ids = _ids_for(count, self._ITEMS, ids, self._snapshot.fields)
        with self._turn(count):
            rows = self._snapshot.ids.find(ids)
            rows = rows[rows >= 0]
            if count:
                self._commit(Change(UPSERT if len(rows) else ADD, ids, rows, items, batch, origin))
        return ids

    def _update(self, ids: Any, batch: Batch) -> None:
        ids = as_ids(ids)[0]
        require_distinct(ids)
        with self._turn(len(ids)):
            if len(rows := self._snapshot.ids.rows_of(ids)) and batch.schema:
                self._commit(Change(UPDATE, ids, rows, batch=batch))

    def remove(self, ids: Any) -> None:
        """Remove these ids. An unknown one is a KeyError."""
        ids = as_ids(ids, self._snapshot.fields)[0]
        with self._turn(len(ids)):
            rows, first = np.unique(self._snapshot.ids.rows_of(ids), return_index=True)
            if len(rows):
                self._commit(Change(REMOVE, ids[first], rows))

    def _calibrate(self, queries: Any) -> None:
        self._finish_if_due()
        with self._turn():
            self._replace_with(self._writer.calibrated(self._snapshot, queries))

    def compact(self) -> None:
        """Refit now, and erase removed rows with their ids and fields. This also happens by itself when it is due."""
        with self._turn():
            self._refit(self._snapshot)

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

    # Its file

    def save(self, path: container.PathLike) -> None:
        """Write one file, atomically: `path` is the old file or the whole new one. A refit that is due comes first.

        Warns if someone else has changed `path` since this index loaded it or saved to it.
        """
        if self._durable and self._file and self._file.is_at(path):
            with contextlib.suppress(FileNotFoundError):  # it was deleted, and is about to be put back
                self._finish_if_due()
            with self._turn(missing_ok=True):
                return self._replace_with(self._snapshot)
        self._finish_if_due()
        self._check_file()
        snapshot = self._snapshot
        with atomic.Replacement(path) as new:
            position = container.write(new, *self._persist.flatten(snapshot), restore=self._persist.restore)
            with atomic.locked(path):
                self._install(new, position, snapshot)

    def _install(self, new: atomic.Replacement, position: Position, snapshot: Any) -> None:
        own = self._file is None or self._file.is_at(new.target)
        with self._lock if own else contextlib.nullcontext():
            known = self._file if own else self._copies.get(new.target)
            if known and atomic.exists(known.path) and not known.is_current():
                warnings.warn(
                    f"{known.name} has been changed since this index loaded or saved it, and this save "
                    "discards those changes: use jlann.open to change a file that others also write to",
                    stacklevel=3,
                )
            new.install()
            if own:
                self._file = Attached(new.name, position, self._file is None or self._file.mapped)
                self._unsaved = self._snapshot is not snapshot
            else:
                others = [copy for copy in self._copies.copy().items() if copy[0] != new.target]
                self._copies = dict([*others, (new.target, Attached(new.name, position))][-_MOST_COPIES:])

    def refresh(self) -> None:
        """Take in what others have written to this index's file. It does not wait for them."""
        if self._file is None:
            raise ValueError("this index has no file to refresh from: it must come from jlann.open or jlann.load")
        if self._unsaved or not self._file.is_current():
            with self._lock:
                if self._unsaved:
                    raise ValueError(
                        f"this index has changes that {self._file.name} lacks, and a refresh would lose them: "
                        "use jlann.open to change a file that others also write to"
                    )
                self._catch_up()

    def close(self) -> None:
        """End the changes to an index from `jlann.open`, after any refit that is due. It can still be searched."""
        try:
            for _ in range(2):  # what was logged during one rebuild may call for another
                if self._durable and self._rebuild:
                    with self._turn():
                        self._rebuild_if_due()
                    self._finish_if_due()
            if self._durable and self._changed_rows:
                self._check_or_mend()
        finally:
            self._end()

    def _check_or_mend(self) -> None:
        """See that the file still opens. Its log is not read again otherwise, and memory has all that the log had."""
        assert self._file
        try:
            contents = self._file.read()
        except FileNotFoundError:  # whoever deleted it has no more use for it
            return
        except container.IndexFileError as error:
            with self._turn():
                self._replace_with(self._snapshot)
            warnings.warn(f"{error}. It has been written again from memory, whole", RuntimeWarning, stacklevel=3)
        else:
            if contents.position.head == self._file.position.head:
                self._persist.restore(contents)

    def _end(self) -> None:
        if self._file and self._durable:
            with self._lock:
                self._closed, self._durable = True, False
                self._drop_rebuild()
            self._file.release()

    def __enter__(self) -> Self:
        if not self._durable:
            raise ValueError("`with` needs an index that jlann.open has opened: changes to this one reach no file")
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: Any) -> None:
        self._end() if failure else self.close()

    @classmethod
    def _restore(cls, contents: container.Contents) -> Self:
        index = cls.__new__(cls)
        index._begin(None, None, False)
        index._file = Attached(contents.name, contents.position, contents.mapped)
        index._take_in(contents)
        return index

    def _make_durable(self, threads: int | None, progress: bool) -> None:
        assert self._file
        self._file.prepare_to_write()
        self._use_threads(threads)
        self._writer = self._writer._replace(progress=bool(progress))
        self._durable = True
        prepared(self._snapshot)
        if self._log_fullness() >= _NEGLECTED:
            with self._turn():
                self._rebuild_if_due()
            self._finish_if_due()

    def __getstate__(self) -> tuple[bytes, int | None, bool]:
        self._finish_if_due()
        self._check_file()
        return container.to_bytes(*self._persist.flatten(self._snapshot)), self._writer.threads, self._writer.progress

    def __setstate__(self, state: tuple[bytes, int | None, bool]) -> None:
        self._begin(self._persist.restore(container.from_bytes(state[0])), *state[1:])


def _ids_for(count: int, items: str, ids: Any, fields: Fields) -> np.ndarray:
    if isinstance(ids, set | frozenset):
        raise TypeError(f"ids must be in the order of the {items}, and a set has no order")
    ids = as_ids(ids, fields)[0]
    if len(ids) != count:
        raise ValueError(f"there are {count:,} {items} but {len(ids):,} ids")
    require_distinct(ids)
    return ids
