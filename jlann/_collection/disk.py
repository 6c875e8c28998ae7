"""A collection's file: reading it, following its log, and writing it whole."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic

from jlann._collection import persist, records
from jlann._collection.persist import IndexType
from jlann._collection.snapshot import R, Snapshot
from jlann._file import atomic, container
from jlann._file.attached import Attached, Draft
from jlann._file.container import Contents, IndexFileError
from jlann._file.log import Position
from jlann._segment.protocol import Workers

_MOST_COPIES = 16  # saved files to remember, besides its own: each takes a few kilobytes, and backups have new names


class Disk(Generic[R]):
    def __init__(self, kind: IndexType[R]) -> None:
        self.kind = kind
        self.file: Attached | None = None  # that the collection came from, or was first saved to
        self.log: Attached | None = None  # the same, for as long as every change goes to it
        self.memory: int | None = None  # a budget to use in place of its own
        self._unchecked: Contents | None = None  # what is mapped from it, until its checksums are known to be right
        self._copies: dict[Path, Attached] = {}  # the other files that it was last saved to

    # Reading

    def restored(self, contents: Contents) -> Snapshot[R]:
        return self.with_memory(persist.restore(self.kind, contents))

    def with_memory(self, snapshot: Snapshot[R]) -> Snapshot[R]:
        if self.memory is None:
            return snapshot
        rows: Any = snapshot.rows
        return replace(snapshot, rows=replace(rows, options=replace(rows.options, memory=self.memory)))

    def replayed(self, snapshot: Snapshot[R], logged: bytes, workers: Workers) -> tuple[Snapshot[R], int]:
        assert self.file
        try:
            return records.replayed(snapshot, logged, workers)
        except IndexFileError:
            raise
        except (ValueError, TypeError, LookupError, RecursionError) as error:
            raise IndexFileError(f"{self.file.name} is damaged: its log cannot be read") from error

    def map(self, contents: Contents | None) -> None:
        """Be told what the collection's arrays now come from."""
        self._unchecked = contents if contents and contents.mapped else None

    def check(self) -> None:
        """Before anything is copied from a mapped file, or its damage would be saved under fresh checksums."""
        if contents := self._unchecked:
            contents.check_every_byte()
            if self._unchecked is contents:
                self._unchecked = None

    # Writing

    def drafted(self, draft: Draft, snapshot: Snapshot[R]) -> tuple[Snapshot[R], Contents]:
        """Write a draft, and read the same snapshot back from it."""
        contents = draft.write(*persist.flatten(self.kind, snapshot))
        return self.restored(contents), contents

    def write(self, new: atomic.Replacement, snapshot: Snapshot[R]) -> Position:
        self.check()
        return container.write(new, *persist.flatten(self.kind, snapshot), restore=self.restored)

    def to_bytes(self, snapshot: Snapshot[R]) -> bytes:
        self.check()
        return container.to_bytes(*persist.flatten(self.kind, snapshot))

    def is_own(self, path: container.PathLike) -> bool:
        return self.file is None or self.file.is_at(path)

    def install(self, new: atomic.Replacement, position: Position) -> None:
        """Put a saved file in its place, which must be locked."""
        own = self.is_own(new.target)
        known = self.file if own else self._copies.get(new.target)
        if known and atomic.exists(known.path) and not known.is_current():
            warnings.warn(
                f"{known.name} has been changed since this index loaded or saved it, and this save "
                "discards those changes: use jlann.open to change a file that others also write to",
                stacklevel=4,
            )
        new.install()
        if own:
            self.file = Attached(new.name, position, self.file is None or self.file.mapped)
        else:
            others = [copy for copy in self._copies.copy().items() if copy[0] != new.target]
            self._copies = dict([*others, (new.target, Attached(new.name, position))][-_MOST_COPIES:])
