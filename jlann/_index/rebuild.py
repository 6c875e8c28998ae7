"""Refitting an index, or folding its log, on another thread while the writer goes on.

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
from collections.abc import Iterator
from functools import cache
from typing import Any

from jlann._base.threads import supervised
from jlann._file.attached import Attached, Draft
from jlann._file.container import Contents
from jlann._index.changes import prepared, replayed

# A rebuild should be over before this share of the rows has changed, or the log has grown by this share of the file.
# Less would keep the index tidier and the file smaller, but each call of a tight loop would wait for longer.
ROWS_MEANWHILE = 0.1
_BYTES_MEANWHILE = 0.05
_FEWEST_BYTES = 1 << 15
_OVERHEAD_ROWS = 20_000  # that would take as long as the steps that do not depend on the size
_MARGIN = 1.25  # on the time that it is expected to take
# With fewer rows, the swap comes at a fixed call, which waits for it if need be, so the same calls give the same index.
REPEATABLE_ROWS = 50_000

_running: "weakref.WeakSet[Rebuild]" = weakref.WeakSet()


def weight(rows: int) -> int:
    """The time of a rebuild is about in proportion to this."""
    return rows + _OVERHEAD_ROWS


class _Cancelled(Exception):
    pass


class Rebuild:
    """`owner` is the index. Only the holder of its lock may call `follow`, `catch_up` or `cancel`."""

    def __init__(self, owner: Any, refit: bool, threads: int | None, seconds_a_row: float, file: Attached | None):
        old = owner._snapshot
        self.refit, self.size = refit, max(old.ids.live, 1)
        self.repeatable = file is None and self.size < REPEATABLE_ROWS
        self.draft = Draft(file, self._check) if file else None
        self.ready = threading.Event()  # set once it has caught up, or failed
        self.snapshot: Any = None
        self.contents: Contents | None = None  # of the draft
        self.error: BaseException | None = None
        self.reported = False  # whether the user has been told of the error
        self.seconds = seconds_a_row * weight(self.size)  # expected, and in the end measured
        self.rows = 0  # changed meanwhile
        self.pid = os.getpid()

        self._owner, self._persist = weakref.ref(owner), owner._persist
        self._writer = owner._writer._replace(threads=threads, progress=False)
        self._room = max(_BYTES_MEANWHILE * (file.position.commit_at or 0), _FEWEST_BYTES) if file else float("inf")
        self._records: list[bytes] = []
        self._bytes = 0
        self._cancelled, self._started = False, time.monotonic()
        arguments = self._run, old, owner._unchecked
        self.thread = threading.Thread(None, contextvars.copy_context().run, "jlann-rebuild", arguments, daemon=True)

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
        return max(self.rows / (ROWS_MEANWHILE * self.size), self._bytes / self._room)

    def pace(self, rows: int) -> None:
        """Before changing so many rows, wait for as long as the rebuild is behind, up to their share of its time."""
        share = self.spent * rows / self.rows if self.rows else rows / (ROWS_MEANWHILE * self.size)
        elapsed = time.monotonic() - self._started
        expected = _MARGIN * max(self.seconds, elapsed)
        if (wait := min(share * expected, (self.spent + share) * expected - elapsed)) > 0:
            self.ready.wait(wait)

    def follow(self, records: bytes, rows: int) -> None:
        """Be told of a change to the index."""
        self.rows, self._bytes = self.rows + rows, self._bytes + len(records)
        if not self.error:
            self._records.append(records)

    def catch_up(self) -> None:
        """Replay the changes so far. Once `ready` is set, the thread leaves this to the writer."""
        while count := 1 if self.repeatable and self._records else len(self._records):
            self._check()
            records = b"".join(self._records[:count])
            del self._records[:count]
            self.snapshot = replayed(self._writer, self.snapshot, records, quick=False)[0]
            if self.draft:
                self.draft.append(records)

    def fail(self, error: BaseException) -> None:
        self.error, self.snapshot, self.contents = error.with_traceback(None), None, None

    def cancel(self) -> None:
        self._cancelled = True
        if self.draft and self.pid == os.getpid():
            self.draft.discard()

    @property
    def cancelled(self) -> bool:
        """A forked child has the rebuilds of its parent, but not their threads."""
        return self._cancelled or self.pid != os.getpid()

    # The thread's side

    def _run(self, old: Any, unchecked: Contents | None) -> None:
        try:
            with supervised(self._chunk):
                self._rebuild(old, unchecked)
        except BaseException as error:
            self.fail(error)
        self.ready.set()
        try:
            if not (self.error or self.repeatable) and (owner := self._owner()) is not None:
                owner._finish(self)
        except Exception as error:
            self.fail(error)
        finally:
            if self.draft:  # which refers back to this object, so that the file would stay mapped until a collection
                self.draft.discard()
                self.snapshot = self.contents = None

    def _rebuild(self, old: Any, unchecked: Contents | None) -> None:
        if unchecked:  # or its damage would be copied on, and saved under fresh checksums
            unchecked.check_every_byte()
        new = self._writer.refitted(old) if self.refit else old
        if self.draft:
            self.contents = self.draft.write(*self._persist.flatten(new))
            new = self._persist.restore(self.contents)
        self.snapshot = prepared(new)
        self.seconds = time.monotonic() - self._started
        self.catch_up()

    def _check(self) -> None:
        if self._cancelled or self._owner() is None:
            raise _Cancelled

    @contextlib.contextmanager
    def _chunk(self) -> Iterator[None]:
        self._check()
        yield


@cache
def _stop_at_exit() -> None:
    """Stop rebuilds before Python waits for the thread pool, whose work for them could last for minutes."""
    with contextlib.suppress(RuntimeError):  # it is exiting already
        getattr(threading, "_register_atexit", atexit.register)(_stop_all)  # the last to register runs first
    atexit.register(_stop_all)  # for those that other threads start after the main one has ended


def _stop_all() -> None:
    rebuilds = [rebuild for rebuild in _running if not rebuild.cancelled]
    for rebuild in rebuilds:
        rebuild.cancel()
    for rebuild in rebuilds:
        rebuild.ready.wait(1)
