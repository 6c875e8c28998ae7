"""The file that an index came from: following its log, adding to it, and putting a new file in its place."""

import contextlib
import glob
import os
import stat
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from jlann._base.system import PathLike, short_name
from jlann._file import atomic, container, locks, log
from jlann._file.log import Position
from jlann._file.mapping import open_shared

_SYNC_BYTES = 1 << 23  # a draft is synced this often, or a commit would wait for the disk to take all of it


class Attached:
    """How much of a file an index has taken in. It keeps no descriptor open, so a fork shares nothing with it."""

    def __init__(self, path: PathLike, position: Position, mapped: bool = True) -> None:
        self.name, self.path = os.fspath(path), Path(os.path.abspath(path))
        self.position, self.mapped = position, mapped
        self.logged_rows = 0  # that the log changes
        self._lock_file = self.path
        self._synced_head: bytes | None = None

    def is_at(self, path: PathLike) -> bool:
        return os.path.realpath(path) == os.path.realpath(self.path)

    def read(self) -> container.Contents:
        return container.read(self.path, self.mapped, not self.mapped, self.name)

    def news(self) -> tuple[bytes, Position] | None:
        """The records committed since `position`, and where they end; None if the file must be read afresh."""
        with open_shared(self.path, "rb", 0) as file:
            if file.read(len(self.position.head)) != self.position.head:
                return None
            try:
                return log.read_since(file, self.position)
            except log.Damaged:  # or it is a new file with the same arrays: reading it afresh will tell
                return None

    def is_current(self) -> bool:
        position = self.position
        with open_shared(self.path, "rb", 0) as file:
            return file.read(len(position.head)) == position.head and log.is_at(file, position)

    # Writing

    def prepare_to_write(self) -> None:
        self.path = Path(os.path.realpath(self.path))
        self._lock_file = locks.lock_file(self.path)
        open_shared(self.path, "r+b").close()

    @property
    def takes_records(self) -> bool:
        """A file of an older format is written again instead: its release could misread a record of this format."""
        return container.format_of(self.position) == container.FORMAT

    def locked(self) -> contextlib.AbstractContextManager[None]:
        return locks.holding(self._lock_file)

    def release(self) -> None:
        """Remove what makes writes quick: the room after the log, and the lock's file."""
        with contextlib.suppress(OSError), locks.locked(self.path):
            if news := self.news():
                with open_shared(self.path, "r+b", 0) as file:
                    log.trim(file, news[1])

    def appended(self, records: bytes) -> Position:
        if self._synced_head is not self.position.head:  # whoever renamed this file may have died before doing so
            atomic.sync_folder(self.path)
            self._synced_head = self.position.head
        try:
            with open_shared(self.path, "r+b", 0) as file:
                return log.append(file, self.position, records)
        except OSError as error:
            raise _naming(error, self.name) from None


class Draft:
    """The next version of a file, written beside it. `check` is called now and then, and may raise to stop it."""

    def __init__(self, attached: Attached, check: Callable[[], None] = lambda: None) -> None:
        self._name, self._target, self._mapped, self._check = attached.name, attached.path, attached.mapped, check
        self._path = self._target.with_name(f".{short_name(self._target)}.{os.urandom(4).hex()}.fold")

    def write(self, facts: Mapping[str, Any], arrays: container.Arrays) -> container.Contents:
        try:
            with open(self._path, "xb") as file:
                self._copy_permissions()
                synced = 0
                for piece in container.pieces_of_file(facts, arrays):
                    self._check()
                    file.write(piece)
                    if file.tell() - synced >= _SYNC_BYTES:
                        atomic.sync(file)
                        synced = file.tell()
                atomic.sync(file)
        except OSError as error:
            raise _naming(error, self._name) from None
        contents = container.read(self._path, self._mapped, False, self._name)
        self.position = contents.position
        return contents

    def append(self, records: bytes) -> None:
        with open_shared(self._path, "r+b", 0) as file:
            self.position = log.append(file, self.position, records)

    def install(self) -> None:
        """Take the place of the file, which must be locked. That makes all other drafts useless, so they go."""
        atomic.replace(self._path, self._target)
        atomic.sync_folder(self._target)
        if len(short_name(self._target)) == len(self._target.name):  # else they may be another file's
            for other in self._target.parent.glob(f".{glob.escape(self._target.name)}.{'[0-9a-f]' * 8}.fold"):
                with contextlib.suppress(OSError):
                    other.unlink()

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()

    def _copy_permissions(self) -> None:
        """A fold comes unasked, so it must not shut out those who could use the file."""
        old = self._target.stat()
        if hasattr(os, "chown"):
            for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
                with contextlib.suppress(OSError):
                    os.chown(self._path, owner, group)
        self._path.chmod(stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def drafting(attached: Attached) -> Iterator[Draft]:
    """A draft that is removed at the end, unless it was installed."""
    draft = Draft(attached)
    try:
        yield draft
    finally:
        draft.discard()


def _naming(error: OSError, name: str) -> OSError:
    return OSError(error.errno, error.strerror, name) if error.errno else error
