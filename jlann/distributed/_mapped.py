"""The shards that this process has mapped. They stay so between searches, for as long as their files do not change."""

import os
import threading
from pathlib import Path

from jlann._file.container import IndexFileError
from jlann._index import Index
from jlann._saved.load import verify
from jlann.distributed._manifest import NAME, Manifest

_Stamp = tuple[int, ...] | None
_open: dict[Path, tuple[_Stamp, object, Index]] = {}
_opening = threading.Lock()


def shard(folder: Path, manifest: Manifest, number: int) -> Index:
    """A shard, of which every byte has been checked since its file last changed."""
    entry = manifest.shards[number]
    path, expected = folder / entry.file, (entry, manifest.options, manifest.ids)
    if (found := _open.get(path)) and found[:2] == (_stamp(path), expected):
        return found[2]
    with _opening:
        for stale in [other for other, (stamp, _, _) in _open.items() if stamp != _stamp(other)]:
            del _open[stale]  # a removed file takes up its disk space until it is unmapped
        if not ((found := _open.get(path)) and found[1] == expected):
            stamp = _stamp(path)
            entry.check(folder)
            index = verify(path)
            if (len(index), index._searcher().options, index._searcher().id_kind) != (entry.count, *expected[1:]):
                raise IndexFileError(f"{folder / NAME} is damaged: it does not describe {entry.file}")
            found = _open[path] = stamp, expected, index
        return found[2]


def _stamp(path: Path) -> _Stamp:
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns, status.st_mtime_ns  # Windows' ctime never changes
