"""The calls that change a collection, and how each becomes its state."""

import contextlib
import os
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic

import numpy as np

from jlann._base.interrupts import Steps, guarded
from jlann._base.memory import scratch_folder
from jlann._base.threads import thread_count
from jlann._collection import changes, policy, records
from jlann._collection.changes import ADD, NO_ROWS, REMOVE, REPLACE, UPDATE, UPSERT, Change
from jlann._collection.disk import Disk
from jlann._collection.merge import Merge, weight
from jlann._collection.persist import IndexType
from jlann._collection.snapshot import Origin, R, Snapshot
from jlann._file import atomic
from jlann._file.attached import Attached, Draft
from jlann._file.container import Contents, IndexFileError, PathLike
from jlann._file.log import Position
from jlann._metadata import Batch
from jlann._segment.protocol import Coded, Workers

_NEGLECTED = 2  # a log this many times too long gets its checkpoint from `open`: no writer has lived to see one through
_RETRY = 0.1  # of the changes allowed during a merge: after these, see if the writer who was merging has died
_SECONDS_A_ROW = {True: 2e-5, False: 2e-6}  # of a merge and of a checkpoint, until one has been timed

Choice = Callable[[Snapshot[Any]], np.ndarray]  # of distinct live rows, made under the lock


class Collection(Generic[R]):
    """A snapshot that writers swap under a lock. The swap comes last, so a write is whole or absent."""

    def __init__(self, kind: IndexType[R], snapshot: Snapshot[R], workers: Workers) -> None:
        self.snapshot, self.workers, self.disk = snapshot, workers, Disk(kind)
        self._locks: dict[int, threading.RLock] = {}
        self._merge: Merge[R] | None = None
        self._seconds_a_row = dict(_SECONDS_A_ROW)
        self._closed = self._has_logged = self._was_searched = False
        self._unsaved = False  # whether it has changes that its file lacks

    @staticmethod
    def loaded(kind: IndexType[R], contents: Contents) -> "Collection[R]":
        collection = Collection(kind, Disk(kind).restored(contents), Workers())
        collection.disk.file = Attached(contents.name, contents.position, contents.mapped)
        collection._take_in(collection.snapshot, contents)
        return collection

    @property
    def folder(self) -> Path | None:
        return log.path.parent if (log := self.disk.log) else None

    # Changing. The ids are checked, and distinct but for `remove`.

    def add(
        self,
        items: Any,
        count: int,
        ids: np.ndarray | None,
        batch: Batch | None,
        origin: Origin | None,
        in_place_of: Choice | None = None,
    ) -> Any:
        with self.write_lock(count):
            rows = in_place_of(self.snapshot) if in_place_of else NO_ROWS
            if ids is None:
                ids = self.snapshot.ids.fresh(count)
            else:
                refuse_taken(self.snapshot, ids, rows if in_place_of else None)
            if count:
                items = self.snapshot.rows.checked(items)
                self._commit(Change(REPLACE if len(rows) else ADD, ids, rows, items, batch, origin))
            else:
                self._remove(rows)
        return ids

    def upsert(self, items: Any, ids: np.ndarray, batch: Batch | None, origin: Origin | None) -> None:
        with self.write_lock(len(ids)):
            rows = self.snapshot.find(ids)
            rows = rows[rows >= 0]
            if len(ids):
                items = self.snapshot.rows.checked(items)
                self._commit(Change(UPSERT if len(rows) else ADD, ids, rows, items, batch, origin))

    def update(self, ids: np.ndarray, batch: Batch, items: Any = None) -> None:
        with self.write_lock(len(ids)):
            rows = self.snapshot.rows_of(ids)
            if items is not None:
                self.upsert(items, ids, self.snapshot.fields.as_batch(rows, batch), None)
            elif len(rows) and batch.schema:
                self._commit(Change(UPDATE, ids, rows, batch=batch))

    def remove(self, ids: np.ndarray, missing_ok: bool = False) -> None:
        with self.write_lock(len(ids)):
            rows = self.snapshot.find(ids) if missing_ok else self.snapshot.rows_of(ids)
            self._remove(np.unique(rows[rows >= 0]))

    def remove_chosen(self, choice: Choice) -> None:
        with self.write_lock(1):  # how many more there are is made up for by the next call's wait
            self._remove(choice(self.snapshot))

    def _remove(self, rows: np.ndarray) -> None:
        if len(rows):
            self._commit(Change(REMOVE, self.snapshot.ids.of_rows(rows), rows))

    def compact(self, queries: Any = None) -> None:
        """Merge now: for these queries from now on, if there are any."""
        with self.write_lock():
            old = self.snapshot
            self._merge_now(old if queries is None else replace(old, rows=old.rows.with_queries(queries)))

    def _commit(self, change: Change) -> None:
        """Store a change. Then merge at once, or write the whole file, or as is usual log it and swap the snapshot."""
        old, rows, log = self.snapshot, change.size, self.disk.log
        if prepared := changes.stored_for_a_merge(old, change, self.workers):
            return self._merge_now(prepared)
        new, coded = changes.stored(old, change, self.workers), Coded()
        may_merge_now = policy.is_large(old, rows) or new.live < new.rows.fewest_indexed
        if change.items is not None and not (may_merge_now and policy.needs_merge(new)):  # or a merge would code them
            new, coded = changes.indexed(new, None, self.workers.threads)
        if may_merge_now and policy.needs_merge(new):  # asked again, since coding shows whether they have drifted
            return self._merge_now(new, is_unseen=not old.ids.count)
        if not old.ids.count or (log and not log.takes_records):  # the first rows may still be on disk
            return self._replace_with(new)
        record = records.record_of(old, new, change, coded) if log or self._merge else b""
        self._advance(new, log.appended(record) if log else None, record, rows)
        self._unsaved, self._has_logged = not log, bool(log)
        self._start_merge_if_due()

    def _advance(self, new: Snapshot[R], position: Position | None, logged: bytes, rows: int) -> None:
        """Make a change that these records describe."""
        self._was_searched |= self.snapshot.was_searched
        try:
            if self._merge:
                self._merge.follow(logged, rows)
            if (file := self.disk.file) and position:
                file.position, file.logged_rows = position, file.logged_rows + rows
            self.snapshot = new
        except BaseException:  # Ctrl-C, after which the merge may have a change that the collection lacks
            self._drop_merge()
            raise

    def _replace_with(self, new: Snapshot[R]) -> None:
        """Make a change that no record describes."""
        self._drop_merge()
        if log := self.disk.log:
            self.disk.check()
            with Draft(log) as draft:
                new, contents = self.disk.drafted(draft, new)
                draft.install()
            self._become(new, contents, contents.position, 0)
        else:
            self.snapshot, self._unsaved = new, True

    # The write lock

    @property
    def _lock(self) -> threading.RLock:
        """One for each process: a forked child must not wait for a thread that it does not have."""
        return self._locks.get(os.getpid()) or self._locks.setdefault(os.getpid(), threading.RLock())

    @guarded
    def write_lock(self, rows: int = 0, missing_ok: bool = False) -> Steps:
        """Keep other writers out, having taken in what they wrote, in order to change so many rows. It can nest."""
        if rows and (merge := self._merge) and not merge.cancelled and not policy.is_large(self.snapshot, rows):
            merge.pace(rows)
        if log := self.disk.log:
            # The file's lock comes first, so that `refresh` never waits behind a thread that waits for another process.
            with log.locked(), self._lock, scratch_folder(log.path.parent):
                if not self._closed:
                    if not missing_ok or atomic.exists(log.path):
                        self._catch_up(log)
                    self._tend_merge()
                    yield
                    return
            log.release()  # it was closed while we waited, and locking has made the lock's file again
        with self._lock:
            if self._closed:
                raise ValueError("this index is closed: it can be searched, but jlann.open must open it to change it")
            self._tend_merge()
            yield

    # Following the file

    def refresh(self) -> None:
        if (file := self.disk.file) is None:
            raise ValueError("this index has no file to refresh from: it must come from jlann.open or jlann.load")
        if self._unsaved or not file.is_current():
            with self._lock:
                if self._unsaved:
                    raise ValueError(
                        f"this index has changes that {file.name} lacks, and a refresh would lose them: "
                        "use jlann.open to change a file that others also write to"
                    )
                self._catch_up(self.disk.file or file)

    def _catch_up(self, file: Attached) -> None:
        """Take in what has been committed to the file since."""
        if (news := file.news()) is None:
            self._take_in(self.disk.restored(contents := file.read()), contents)
        elif news[0]:
            new, rows = self.disk.replayed(self.snapshot, news[0], self.workers)
            self._advance(new, news[1], news[0], rows)

    def _take_in(self, restored: Snapshot[R], contents: Contents) -> None:
        new, rows = self.disk.replayed(restored, contents.take_log(), self.workers)
        self._become(new, contents, contents.position, rows)

    def _become(self, new: Snapshot[R], contents: Contents, position: Position, logged_rows: int) -> None:
        file = self.disk.file
        assert file
        self._drop_merge()
        self.disk.map(contents)
        self.snapshot, file.position, file.logged_rows = new, position, logged_rows

    # Saving, opening and closing

    def save(self, path: PathLike) -> None:
        if self.disk.log and self.disk.is_own(path):
            with contextlib.suppress(FileNotFoundError):  # it was deleted, and is about to be put back
                self.finish_merge()
            with self.write_lock(missing_ok=True):
                return self._replace_with(self.snapshot)
        self.finish_merge()
        snapshot = self.snapshot
        with atomic.Replacement(path) as new:
            position, own = self.disk.write(new, snapshot), self.disk.is_own(new.target)
            with atomic.locked(path), self._lock if own else contextlib.nullcontext():
                self.disk.install(new, position)
                if own:
                    self._unsaved = self.snapshot is not snapshot
                    if not self._unsaved:  # what others log in the file is coded for this segment, so it must stay
                        self._drop_merge()

    def to_bytes(self) -> bytes:
        self.finish_merge()
        return self.disk.to_bytes(self.snapshot)

    def use_memory(self, size: int) -> None:
        """In place of the file's own budget, whoever writes that file next."""
        self.disk.memory = size
        self.snapshot = self.disk.with_memory(self.snapshot)

    def open_log(self) -> None:
        """From now on, every change goes to the file."""
        file = self.disk.file
        assert file
        file.prepare_to_write()
        self.disk.log = file
        if policy.log_fullness(self.snapshot, file.position, file.logged_rows) >= _NEGLECTED:
            self._merge_if_due()

    def close(self) -> None:
        try:
            for _ in range(2):  # what was logged during one merge may call for another
                if self.disk.log and self._merge:
                    self._merge_if_due()
            if self.disk.log and self._has_logged:
                self._check_or_mend(self.disk.log)
        finally:
            self.close_log()

    def close_log(self) -> None:
        if log := self.disk.log:
            with self._lock:
                self._closed, self.disk.log = True, None
                self._drop_merge()
            log.release()

    def _check_or_mend(self, file: Attached) -> None:
        """See that the file still opens. Its log is not read again otherwise, and memory has all that the log had."""
        try:
            contents = file.read()
        except FileNotFoundError:  # whoever deleted it has no more use for it
            return
        except IndexFileError as error:
            with self.write_lock():
                self._replace_with(self.snapshot)
            warnings.warn(f"{error}. It has been written again from memory, whole", RuntimeWarning, stacklevel=4)
        else:
            if contents.position.head == file.position.head:
                self.disk.restored(contents).ids.column  # noqa: B018 (reading the ids checks them)

    # Merging

    def _merge_now(self, snapshot: Snapshot[R], is_unseen: bool = False) -> None:
        self._drop_merge()
        self.disk.check()
        started = time.monotonic()
        new = changes.merged(snapshot, self.workers, is_unseen)
        if new.segment.built:
            self._seconds_a_row[True] = (time.monotonic() - started) / weight(new.live)
        self._replace_with(new)

    def _merge_if_due(self) -> None:
        with self.write_lock():
            if self._merge and self._merge.is_anothers:
                self._drop_merge()
            self._start_merge_if_due()
        self.finish_merge()

    def _start_merge_if_due(self) -> None:
        snapshot, log = self.snapshot, self.disk.log
        if self._merge:
            return
        builds = policy.needs_merge(snapshot)
        if not (builds or (log and policy.log_fullness(snapshot, log.position, log.logged_rows) >= 1)):
            return
        threads = max(thread_count(self.workers.threads) - self._was_searched, 1)  # a core is left for searches
        try:
            self._merge = Merge(
                snapshot, self.disk, Workers(threads), builds, self._seconds_a_row[builds], self._finish
            )
            self._merge.start()
        except BaseException:
            self._drop_merge()
            raise

    def finish_merge(self) -> None:
        """Wait for any merge that is under way, without keeping other writers out, and take its result."""
        if merge := self._merge:
            self._finish(merge)

    def _finish(self, merge: Merge[R]) -> None:
        if not merge.cancelled:
            merge.ready.wait()
        if self._merge is merge:
            with self.write_lock():
                self._tend_merge(finish=self._merge is merge)

    def _tend_merge(self, finish: bool = False) -> None:
        """Take a merge's result, if the time for that has come."""
        if not (merge := self._merge):
            return
        if merge.cancelled:
            return self._drop_merge()
        if overdue := merge.repeatable and merge.spent >= 1:
            merge.ready.wait()
        if merge.ready.is_set() and not merge.error:
            try:
                merge.catch_up()
                if finish or overdue or not merge.repeatable:
                    self._adopt(merge)
            except Exception as error:
                merge.fail(error)
                if log := self.disk.log:  # its draft has taken the file's place, if only the sync of the folder failed
                    self._catch_up(log)
            except BaseException:
                self._drop_merge()
                raise
        if merge.error and not merge.cancelled:
            self._report(merge)

    def _adopt(self, merge: Merge[R]) -> None:
        new, contents = merge.snapshot, merge.contents
        assert new
        if merge.draft and contents:
            merge.draft.install()
            self._become(new, contents, merge.draft.position, merge.rows)
        else:
            self.disk.map(None)
            self.snapshot, self._merge = new, None
        self._seconds_a_row[merge.builds] = merge.seconds / weight(merge.size)
        self._start_merge_if_due()

    def _report(self, merge: Merge[R]) -> None:
        """A failed merge loses nothing, so writes go on unless it found damage. It is tried again after a while."""
        if isinstance(merge.error, IndexFileError):
            raise IndexFileError(*merge.error.args)
        if threading.current_thread() is merge.thread:
            return
        if merge.spent >= (_RETRY if merge.is_anothers else 1):
            self._drop_merge()
        if not (merge.reported or merge.is_anothers):
            merge.reported = True
            task = "merge the index's changes" if merge.builds else "write a checkpoint of the index's file"
            warnings.warn(f"could not {task}, and will try again: {merge.error!r}", RuntimeWarning, stacklevel=2)

    def _drop_merge(self) -> None:
        merge, self._merge = self._merge, None
        if merge:
            merge.cancel()


def refuse_taken(snapshot: Snapshot[Any], ids: np.ndarray, replaced: np.ndarray | None) -> None:
    """New rows may have no id of a live row, but for those that they replace."""
    found = snapshot.find(ids)
    if (taken := found >= 0 if replaced is None else (found >= 0) & ~np.isin(found, replaced)).any():
        advice = "upsert replaces it" if replaced is None else "its row does not pass the filter"
        raise ValueError(f"the id {ids.item(taken.argmax())!r} is already in the index: {advice}")
