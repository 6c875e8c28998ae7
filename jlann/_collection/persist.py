"""A snapshot as the facts and arrays of a file, and back. Restoring checks all that a kernel will trust."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import numpy as np

from jlann._base import forks
from jlann._collection.id_map import IdMap
from jlann._collection.snapshot import R, Snapshot
from jlann._file.container import FORMAT, Contents, IndexFileError
from jlann._fitting.options import MAX_ROWS
from jlann._fitting.persist import Arrays, Facts
from jlann._metadata import Fields
from jlann._segment.protocol import Segment


class IndexType(NamedTuple, Generic[R]):
    """A type of index."""

    name: str  # in a file's header
    items: str  # what messages call the things that it holds
    restore: Callable[[Contents, int], tuple[R, Segment[R]]]  # given their number


def flatten(kind: IndexType[R], snapshot: Snapshot[R]) -> tuple[Facts, Arrays]:
    facts: Facts = {"type": kind.name, "rows": snapshot.ids.count, "origin": snapshot.origin}
    arrays: Arrays = {"removed": snapshot.removed, **snapshot.fields.flatten(snapshot.ids.count)}
    for part in (snapshot.ids, snapshot.segment, snapshot.rows):
        part.flatten(facts, arrays)
    return facts, arrays


def restore(kind: IndexType[R], file: Contents) -> Snapshot[R]:
    """What the arrays hold, without the log."""
    if (name := file.fact("type", str)) != kind.name:
        raise IndexFileError(f"{file.name} now holds another type of index, {name!r:.40}: open it again")
    if file.format < FORMAT:
        with forks.postponed:
            from jlann._legacy import upgrade
        upgrade(file)
    count, origin = file.fact("rows", int, 0, MAX_ROWS), file.facts.get("origin")
    file.require(origin is None or isinstance(origin, dict), "its origin cannot be read")
    rows, segment = kind.restore(file, count)
    removed = file.array("removed", np.uint8, (None,))
    file.require(len(removed) <= (count + 7) // 8, "it removes rows that it lacks")
    flags = np.unpackbits(removed, bitorder="little")
    file.require(not flags[count:].any(), "it removes rows that it lacks")
    live = count - int(np.count_nonzero(flags))
    fields = Fields.restore(file, count).with_keywords(rows.options, file)
    return Snapshot(rows, segment, IdMap.restore(file, count), removed, live, fields, origin)
