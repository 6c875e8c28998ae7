"""How a change becomes an index's state: taking turns, the log in its file, and when it is refitted or folded."""

import os
import threading
import time
import warnings
from pathlib import Path
from typing import Any, ClassVar

from jlann._base.interrupts import Steps, guarded
from jlann._base.memory import scratch_folder
from jlann._base.threads import thread_count
from jlann._file import atomic
from jlann._file.attached import Attached, Draft
from jlann._file.container import Contents, IndexFileError
from jlann._file.log import Position
from jlann._index import changes, idle
from jlann._index.changes import Change
from jlann._index.rebuild import ROWS_MEANWHILE, Rebuild, weight

# The log is folded into the arrays when it is this share of their bytes, or changes this share of their rows. Less
# would make the file smaller and quicker to open, but each byte would be written again more often.
_LOG_BYTES, _FEWEST_LOG_BYTES = 0.07, 1 << 16
_LOG_ROWS, _FEWEST_LOG_ROWS = 0.05, 1000
_LONG_NEWS = 1 << 20  # bytes: more of others' changes than this are taken in quickly, at some cost to later searches
_SECONDS_A_ROW = {True: 2e-5, False: 2e-6}  # of a refit and of a fold, until one has been timed


class Commits:
    """A snapshot that writers swap under a lock. The swap comes last, so a write is whole or absent."""

    __slots__ = (
        "__weakref__",
        "_changed_rows",  # since it was made
        "_closed",
        "_copies",  # the other files that it was last saved to, by path
        "_durable",  # whether changes go to `_file`
        "_file",
        "_locks",
        "_rebuild",
        "_refits",  # false for an index inside another, which refits both
        "_searched",
        "_seconds_a_row",
        "_snapshot",
        "_unchecked",  # the mapped file that the snapshot reads, until all its checksums are known to be right
        "_unsaved",  # whether it has changes that `_file` lacks
        "_watcher",  # see `idle.watch`
        "_writer",
    )

    _persist: ClassVar[Any]  # has `flatten(snapshot)` and `restore(contents)`
    _Writer: ClassVar[Any]  # a named tuple of `threads` and `progress`, whose methods make the next snapshot

    def _begin(self, snapshot: Any, threads: int | None, progress: bool) -> None:
        self._snapshot = snapshot
        self._writer = self._Writer(None if threads is None else thread_count(threads), bool(progress))
        self._locks: dict[int, threading.RLock] = {}
        self._file: Attached | None = None
        self._copies: dict[Path, Attached] = {}
        self._unchecked: Contents | None = None
        self._rebuild: Rebuild | None = None
        self._watcher: threading.Thread | None = None
        self._changed_rows = 0
        self._durable = self._closed = self._unsaved = self._searched = False
        self._refits, self._seconds_a_row = True, dict(_SECONDS_A_ROW)

    # Taking turns

    @property
    def _lock(self) -> threading.RLock:
        """One for each process: a forked child must not wait for a thread that it does not have."""
        return self._locks.get(os.getpid()) or self._locks.setdefault(os.getpid(), threading.RLock())

    @guarded
    def _turn(self, rows: int = 0, missing_ok: bool = False) -> Steps:
        """Keep other writers out, having taken in what they wrote, in order to change so many rows. It can nest."""
        if rows and (rebuild := self._rebuild) and not rebuild.cancelled and not self._is_large(rows):
            rebuild.pace(rows)
        if self._file and self._durable:
            # The file's lock comes first, so that `refresh` never waits behind a thread that waits for another process.
            with self._file.locked(), self._lock, scratch_folder(self._file.path.parent):
                if not self._closed:
                    if not missing_ok or atomic.exists(self._file.path):
                        self._catch_up()
                    self._tend()
                    yield
                    return
            self._file.release()  # it was closed while we waited, and locking has made the lock's file again
        with self._lock:
            if self._closed:
                raise ValueError("this index is closed: it can be searched, but jlann.open must open it to change it")
            self._tend()
            yield

    def _catch_up(self) -> None:
        """Take in what has been committed to the file since."""
        assert self._file
        if (news := self._file.news()) is None:
            self._take_in(self._file.read())
        elif news[0]:
            new, rows = self._replayed(self._snapshot, news[0], quick=len(news[0]) > _LONG_NEWS)
            self._advance(new, news[1], news[0], rows)

    def _take_in(self, contents: Contents) -> None:
        """Become what a file holds."""
        assert self._file
        if (kind := contents.fact("type", str)) != self._persist.TYPE:
            raise IndexFileError(f"{contents.name} now holds another type of index, {kind!r:.40}: open it again")
        new, rows = self._replayed(self._persist.restore(contents), contents.take_log(), quick=True)
        self._become(new, contents, contents.position, rows)

    def _become(self, new: Any, contents: Contents, position: Position, logged_rows: int) -> None:
        assert self._file
        self._drop_rebuild()
        self._unchecked = contents if contents.mapped else None
        self._snapshot, self._file.position, self._file.logged_rows = new, position, logged_rows

    def _replayed(self, snapshot: Any, records: bytes, quick: bool) -> tuple[Any, int]:
        assert self._file
        try:
            return changes.replayed(self._writer, snapshot, records, quick)
        except IndexFileError:
            raise
        except (ValueError, TypeError, LookupError, RecursionError) as error:
            raise IndexFileError(f"{self._file.name} is damaged: its log cannot be read") from error

    # Changing, in a turn

    def _commit(self, change: Change) -> None:
        old, writer, rows = self._snapshot, self._writer, len(change.ids)
        if change.items is not None:
            change = change._replace(items=writer.checked(old, change.items))
        new, large = changes.stored(writer, old, change), self._is_large(rows)
        refit_now = self._refits and (large or new.ids.live < writer.smallest)
        if not (refit_now and writer.is_due(new)):
            new = writer.filed(old, new, change.items, change.dead, quick=False)
        if refit_now and writer.is_due(new):
            return self._refit(new)
        file = self._file if self._durable else None
        if large or (file and not file.takes_records):
            self._replace_with(new)
            self._changed_rows += rows
        else:
            record = changes.record_of(writer, old, new, change) if file or self._rebuild else b""
            self._advance(new, file.appended(record) if file else None, record, rows)
            self._unsaved = not file
        self._rebuild_if_due()

    def _is_large(self, rows: int) -> bool:
        """Whether a change would have to wait for a whole rebuild, so that it may as well do one."""
        return rows >= ROWS_MEANWHILE * self._snapshot.ids.live

    def _advance(self, new: Any, position: Position | None, records: bytes, rows: int) -> None:
        self._searched |= bool(self._snapshot.views)
        self._changed_rows += rows
        try:
            if self._rebuild:
                self._rebuild.follow(records, rows)
            if self._file and position:
                self._file.position, self._file.logged_rows = position, self._file.logged_rows + rows
            self._snapshot = new
        except BaseException:  # Ctrl-C, after which the rebuild may have a change that the index lacks
            self._drop_rebuild()
            raise

    def _refit(self, snapshot: Any) -> None:
        self._drop_rebuild()
        self._check_file()
        started = time.monotonic()
        new = self._writer.refitted(snapshot)
        if new.fitted:
            self._seconds_a_row[True] = (time.monotonic() - started) / weight(new.ids.live)
        self._replace_with(new)

    def _replace_with(self, new: Any) -> None:
        """Make a change that no record describes."""
        self._drop_rebuild()
        if self._file and self._durable:
            self._check_file()
            with Draft(self._file) as draft:
                contents = draft.write(*self._persist.flatten(new))
                new = changes.prepared(self._persist.restore(contents))
                draft.install()
            self._become(new, contents, contents.position, 0)
        else:
            self._snapshot, self._unsaved = new, True

    def _check_file(self) -> None:
        """Or damage in a mapped file could be copied on, and saved under fresh checksums."""
        if contents := self._unchecked:
            contents.check_every_byte()
            if self._unchecked is contents:
                self._unchecked = None

    # Rebuilding beside the writer

    def _log_fullness(self) -> float:
        """The log's size, against that at which it is folded."""
        if not (self._file and self._durable):
            return 0.0
        position, rows = self._file.position, self._snapshot.ids.live
        most_bytes = max(_LOG_BYTES * (position.commit_at or 0), _FEWEST_LOG_BYTES)
        return max(position.length / most_bytes, self._file.logged_rows / max(_LOG_ROWS * rows, _FEWEST_LOG_ROWS))

    def _rebuild_if_due(self) -> None:
        if self._rebuild or not self._refits:
            return
        if (refit := self._writer.is_due(self._snapshot)) or self._log_fullness() >= 1:
            self._start_rebuild(refit)
        if idle.is_worn(self._snapshot) and not (self._watcher and self._watcher.is_alive()):
            self._watcher = idle.watch(self)

    def _start_rebuild(self, refit: bool) -> None:
        searched = self._searched or bool(self._snapshot.views)
        threads = max(thread_count(self._writer.threads) - searched, 1)  # a core is left for searches
        file = self._file if self._durable else None
        try:
            self._rebuild = Rebuild(self, refit, threads, self._seconds_a_row[refit], file)
            self._rebuild.start()
        except BaseException:
            self._drop_rebuild()
            raise

    def _finish_if_due(self) -> None:
        """A rebuild that was started early, in a quiet moment, is not worth waiting for."""
        if self._rebuild and (self._writer.is_due(self._snapshot) or self._log_fullness() >= 1):
            self._finish(self._rebuild)

    def _tend(self, finish: bool = False) -> None:
        """Take a rebuild's result, if the time for that has come."""
        if not (rebuild := self._rebuild):
            return
        if rebuild.cancelled:
            return self._drop_rebuild()
        if overdue := rebuild.repeatable and rebuild.spent >= 1:
            rebuild.ready.wait()
        if rebuild.ready.is_set() and not rebuild.error:
            try:
                rebuild.catch_up()
                if finish or overdue or not rebuild.repeatable:
                    self._adopt(rebuild)
            except Exception as error:
                rebuild.fail(error)
                if rebuild.draft:  # which has taken the file's place, if only the sync of its folder failed
                    self._catch_up()
            except BaseException:
                self._drop_rebuild()
                raise
        if rebuild.error and not rebuild.cancelled:
            self._report(rebuild)

    def _adopt(self, rebuild: Rebuild) -> None:
        new, contents = rebuild.snapshot, rebuild.contents
        if rebuild.draft:
            assert new and contents
            rebuild.draft.install()
            self._become(new, contents, rebuild.draft.position, rebuild.rows)
        else:
            self._snapshot, self._unchecked, self._rebuild = new, None, None
        self._seconds_a_row[rebuild.refit] = rebuild.seconds / weight(rebuild.size)
        self._rebuild_if_due()

    def _report(self, rebuild: Rebuild) -> None:
        """A failed rebuild loses nothing, so writes go on unless it found damage. It is tried again after a while."""
        if isinstance(rebuild.error, IndexFileError):
            raise IndexFileError(*rebuild.error.args)
        if threading.current_thread() is rebuild.thread:
            return
        if rebuild.spent >= 1:
            self._drop_rebuild()
        if not rebuild.reported:
            rebuild.reported = True
            task = "refit the index" if rebuild.refit else "fold the log into the index's file"
            warnings.warn(f"could not {task}, and will try again: {rebuild.error!r}", RuntimeWarning, stacklevel=2)

    def _finish(self, rebuild: Rebuild | None) -> None:
        """Wait for a rebuild, without keeping other writers out, and take its result."""
        if rebuild:
            if not rebuild.cancelled:
                rebuild.ready.wait()
            if self._rebuild is rebuild:
                with self._turn():
                    self._tend(finish=self._rebuild is rebuild)

    def _drop_rebuild(self) -> None:
        rebuild, self._rebuild = self._rebuild, None
        if rebuild:
            rebuild.cancel()
