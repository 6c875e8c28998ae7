"""The file that an index came from: following its log, adding to it, and putting a new file in its place."""

import contextlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jlann._base.system import PathLike, naming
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

    def is_replaced(self) -> bool:
        with open_shared(self.path, "rb", 0) as file:
            return file.read(len(self.position.head)) != self.position.head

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
        return locks.holding(self._lock_file, name=self.name)

    def release(self) -> None:
        """Remove what makes writes quick: the room after the log, and the lock's file. Both can safely stay."""
        with contextlib.suppress(OSError), locks.locked(self.path):
            if news := self.news():
                with open_shared(self.path, "r+b", 0) as file:
                    log.trim(file, news[1])

    def appended(self, records: bytes) -> Position:
        head = self.position.head
        try:
            if self._synced_head is not head:  # whoever renamed this file may have died or failed before doing so
                atomic.sync_folder(self.path)
            with open_shared(self.path, "r+b", 0) as file:
                if file.read(len(head)) != head:  # as `mv` takes no lock
                    raise OSError(f"{self.name} was replaced during this call, which has changed nothing")
                position = log.append(file, self.position, records)
        except OSError as error:
            raise naming(error, self.name) from None
        self._synced_head = head
        return position


class Draft(atomic.Replacement):
    """The next file, with an empty log. `check` is called now and then, and may raise to stop the writing."""

    def __init__(self, attached: Attached, check: Callable[[], None] = lambda: None) -> None:
        super().__init__(attached.path, attached.name, atomic.DRAFT)
        self._mapped, self._check = attached.mapped, check

    def write(self, facts: Mapping[str, Any], arrays: container.Arrays) -> container.Contents:
        with self.writing() as file:
            synced = 0
            for piece in container.pieces_of_file(facts, arrays):
                self._check()
                file.write(piece)
                if file.tell() - synced >= _SYNC_BYTES:
                    atomic.sync(file)
                    synced = file.tell()
        contents = container.read(self.path, self._mapped, False, self.name)
        self.position = contents.position
        return contents

    def append(self, records: bytes) -> None:
        with open_shared(self.path, "r+b", 0) as file:
            self.position = log.append(file, self.position, records)

    def install(self) -> None:
        """Take the place of the file, which must be locked. That makes all other drafts useless, so they go."""
        super().install()
        atomic.sweep(self.target, atomic.DRAFT)
