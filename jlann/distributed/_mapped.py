"""The shards that this process has mapped. They stay so between searches, for as long as their files do not change."""

import os
import threading
from collections import deque
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jlann._collection import persist, records
from jlann._collection.snapshot import Snapshot
from jlann._file import container
from jlann._file.container import IndexFileError
from jlann._index import Index
from jlann._metadata.batch import Schema
from jlann._segment.protocol import Workers
from jlann.distributed._manifest import NAME, Manifest, Shard

_STATES = 4  # of a shard that are kept, for calls that began before the latest changes

_Stamp = tuple[int, ...] | None
_open: dict[Path, "Mapped"] = {}
_opening = threading.Lock()


class State(NamedTuple):
    entry: Shard
    snapshot: Snapshot[Any]
    logged_rows: int


class Mapped:
    """A shard's file, of which every byte has been checked, and the states that its log has led to.

    Each state writes in the spare room of the one before it, so only the last may be changed, and only under `lock`.
    """

    def __init__(self, folder: Path, entry: Shard) -> None:
        self.folder, self.stamp = folder, _stamp(folder / entry.file)
        entry.check(folder)
        self.contents = container.read(folder / entry.file, mapped=True, check_all=True)
        self.lock = threading.RLock()
        self.states = deque[State](maxlen=_STATES)

    def state(self, entry: Shard, fields: Schema) -> State:
        for state in self.states.copy():
            if state.entry == entry and list(state.snapshot.fields.schema.items()) == list(fields.items()):
                return state
        return self.last(entry, fields)

    def last(self, entry: Shard, fields: Schema) -> State:
        """Make this the last state: from the one that is, if it can follow that, or else from the file."""
        with self.lock:
            entry.check(self.folder)
            old = self.states[-1] if self.states else None
            logged = entry.logged_since(self.folder, old.entry) if old and old.snapshot.fields.fit(fields) else None
            if old is None or logged is None:
                old = State(replace(entry, log_size=0, log_crc32=0), persist.restore(Index._TYPE, self.contents), 0)
                if (logged := entry.logged_since(self.folder, old.entry)) is None:
                    raise IndexFileError(f"{self.folder / entry.log} is damaged: its checksum is wrong")
                if not old.snapshot.fields.fit(fields):
                    raise _not_described(self.folder, entry)
            elif old.entry == entry and old.snapshot.fields.schema == fields:
                return old
            widened = replace(old.snapshot, fields=old.snapshot.fields.widened(fields, old.snapshot.ids.count))
            try:
                new, rows = records.replayed(widened, logged, Workers())
            except (ValueError, TypeError, LookupError, RecursionError) as error:
                raise _not_described(self.folder, entry) from error
            self.states.append(state := State(entry, new, old.logged_rows + rows))
            return state


def shard(folder: Path, manifest: Manifest, number: int) -> Snapshot[Any]:
    """A shard as it is in this manifest."""
    entry = manifest.shards[number]
    found = mapped(folder, entry).state(entry, manifest.fields).snapshot
    has = found.live, found.options, found.ids.kind, found.fields.schema
    if has != (entry.count, manifest.options, manifest.ids, manifest.fields):
        raise _not_described(folder, entry)
    return found


def mapped(folder: Path, entry: Shard) -> Mapped:
    path = folder / entry.file
    if (found := _open.get(path)) and found.stamp == _stamp(path):
        return found
    with _opening:
        for stale in [other for other, found in _open.items() if found.stamp != _stamp(other)]:
            del _open[stale]  # a removed file takes up its disk space until it is unmapped
        if path not in _open:
            _open[path] = Mapped(folder, entry)
        return _open[path]


def _not_described(folder: Path, entry: Shard) -> IndexFileError:
    return IndexFileError(f"{folder / NAME} is damaged: it does not describe {entry.file}")


def _stamp(path: Path) -> _Stamp:
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns, status.st_mtime_ns  # Windows' ctime never changes
