"""A merge, or a checkpoint, on another thread while the writer goes on.

The thread makes a new snapshot from the one that it was given, then replays on that the changes made meanwhile. When it
has caught up, the new snapshot takes the place of the current one. A writer that would outrun it is slowed a little in
each call, so that no one call is left to wait for the rest.
"""

import atexit
import contextlib
import contextvars
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, Generic

from jlann._base.threads import supervised
from jlann._collection import changes, records
from jlann._collection.disk import Disk
from jlann._collection.policy import ROWS_MEANWHILE
from jlann._collection.snapshot import R, Snapshot
from jlann._file import locks
from jlann._file.attached import Draft
from jlann._file.container import Contents
from jlann._segment.protocol import Workers

_OVERHEAD_ROWS = 20_000  # that would take as long as the steps that do not depend on the size
_MARGIN = 1.25  # on the time that it is expected to take
# With fewer rows, the swap comes at a fixed call, which waits for it if need be, so the same calls give the same index.
REPEATABLE_ROWS = 50_000

_running: "weakref.WeakSet[Merge[Any]]" = weakref.WeakSet()


def weight(rows: int) -> int:
    """The time of a merge is about in proportion to this."""
    return rows + _OVERHEAD_ROWS


class _Cancelled(Exception):
    pass


class Merge(Generic[R]):
    """Only the holder of the collection's lock may call `follow`, `catch_up` or `cancel`.

    `builds` is false for a checkpoint, which writes the file again with the segment that it has. `finish` is called on
    the thread once the result is ready. It is held weakly, so a merge stops when its collection is dropped.
    """

    def __init__(
        self,
        old: Snapshot[R],
        disk: Disk[R],
        workers: Workers,
        builds: bool,
        seconds_a_row: float,
        finish: Callable[["Merge[R]"], None],
    ) -> None:
        self.builds, self.size, file = builds, max(old.live, 1), disk.log
        self.repeatable = file is None and self.size < REPEATABLE_ROWS
        self.draft = Draft(file, self._check) if file else None
        self.ready = threading.Event()  # set once it has caught up, or failed
        self.snapshot: Snapshot[R] | None = None
        self.contents: Contents | None = None  # of the draft
        self.error: BaseException | None = None
        self.reported = False  # whether the user has been told of the error
        self.seconds = seconds_a_row * weight(self.size)  # expected, and in the end measured
        self.rows = 0  # changed meanwhile

        self._disk, self._file, self._workers, self._finish = disk, file, workers, weakref.WeakMethod(finish)
        self._records: list[bytes] = []
        self._cancelled, self._pid, self._started = False, os.getpid(), time.monotonic()
        arguments = self._run, [old]  # which the thread takes out, so as not to keep it
        self.thread = threading.Thread(None, contextvars.copy_context().run, "jlann-merge", arguments, daemon=True)

    def start(self) -> None:
        _stop_at_exit()
        _running.add(self)
        try:
            self.thread.start()
        except RuntimeError:  # there is no thread to be had, as when the interpreter is exiting
            self.thread.run()

    # The writer's side

    @property
    def spent(self) -> float:
        """The share of the changes allowed meanwhile that has been made."""
        return self.rows / (ROWS_MEANWHILE * self.size)

    def pace(self, rows: int) -> None:
        """Before changing so many rows, wait for as long as the merge is behind, up to their share of its time."""
        share, elapsed = rows / (ROWS_MEANWHILE * self.size), time.monotonic() - self._started
        expected = _MARGIN * max(self.seconds, elapsed)
        if (wait := min(share * expected, (self.spent + share) * expected - elapsed)) > 0:
            self.ready.wait(wait)

    def follow(self, logged: bytes, rows: int) -> None:
        """Be told of a change to the collection."""
        self.rows += rows
        if not self.error:
            self._records.append(logged)

    def catch_up(self) -> None:
        """Replay the changes so far. Once `ready` is set, the thread leaves this to the writer."""
        while count := 1 if self.repeatable and self._records else len(self._records):
            self._check()
            assert self.snapshot
            logged = b"".join(self._records[:count])
            del self._records[:count]
            if self.builds or (self._file and not self._file.takes_records):  # an older format logs no codes
                self.snapshot, logged = records.carried_over(self.snapshot, logged, self._workers)
            else:
                self.snapshot = records.replayed(self.snapshot, logged, self._workers)[0]
            if self.draft:
                self.draft.append(logged)

    def fail(self, error: BaseException) -> None:
        self.error, self.snapshot, self.contents = error.with_traceback(None), None, None

    def cancel(self) -> None:
        self._cancelled = True
        if self.draft and self._pid == os.getpid():
            self.draft.discard()

    @property
    def cancelled(self) -> bool:
        """A forked child has the merges of its parent, but not their threads."""
        return self._cancelled or self._pid != os.getpid()

    @property
    def is_anothers(self) -> bool:
        """Whether another writer of the file was already doing the same, so that this one has only to adopt that."""
        return isinstance(self.error, locks.Taken)

    # The thread's side

    def _run(self, given: list[Snapshot[R]]) -> None:
        try:
            with locks.claimed(self._file.path, "merge") if self._file else contextlib.nullcontext():
                self._make(given.pop())
            self.ready.set()
            if not self.repeatable and (finish := self._finish()):
                finish(self)
        except BaseException as error:
            self.fail(error)
        finally:
            if self.draft:  # which refers back to this object, so that the file would stay mapped until a collection
                self.draft.discard()
                self.snapshot = self.contents = None
            self.ready.set()

    def _make(self, old: Snapshot[R]) -> None:
        if self._file and self._file.is_replaced():  # by the one who had the claim before
            raise locks.Taken
        self._disk.check()
        with supervised(self._chunk):
            new = changes.merged(old, self._workers, is_followed=True) if self.builds else old
        if self.draft:
            new, self.contents = self._disk.drafted(self.draft, new)
        if old.ids.has_table:  # or making it would hold up the next write
            new.ids.table()
        self.snapshot, self.seconds = new, time.monotonic() - self._started
        self.catch_up()

    def _check(self) -> None:
        if self._cancelled or self._finish() is None:
            raise _Cancelled

    @contextlib.contextmanager
    def _chunk(self) -> Iterator[None]:
        self._check()
        yield


@cache
def _stop_at_exit() -> None:
    """Stop merges before Python waits for the thread pool, whose work for them could last for minutes."""
    with contextlib.suppress(RuntimeError):  # it is exiting already
        getattr(threading, "_register_atexit", atexit.register)(_stop_all)  # the last to register runs first
    atexit.register(_stop_all)  # for those that other threads start after the main one has ended


def _stop_all() -> None:
    merges = [merge for merge in _running if not merge.cancelled]
    for merge in merges:
        merge.cancel()
    for merge in merges:
        merge.ready.wait(1)
