"""Making the next snapshot of an index of vectors."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jlann._base import inputs, memory
from jlann._base.extras import require
from jlann._fitting import ingest
from jlann._fitting.fit import SMALLEST, fit
from jlann._fitting.insert import inserted
from jlann._fitting.options import MAX_ROWS
from jlann._index.changes import NO_ROWS
from jlann._index.ids import IdMap
from jlann._index.snapshot import Snapshot
from jlann._stages.common.storage import FORMATS, SPARSE, Shelf, Store

# A refit costs about as much as a build, so each of these waits for changes in proportion to the index's size.
# Lower values would keep searches nearer to the speed of a fresh build, for more refits.
_GROWTH = 1.5  # rows, against those that were fitted
_GRACE = 500  # further rows: calibrating costs a small index as much as a large one, but its recall drifts sooner
_DEAD = 0.15  # dead rows, against all

_QUICK_COPY = 1 << 22  # bytes: a store this small can double in a call's time
_MOST_ROOM = 1 << 30  # bytes of address space that a store reserves; they take memory only as they are filled


class Writer(NamedTuple):
    """Makes an index's next snapshot from its current one.

    A snapshot shares arrays with those made from it, so one thread at a time may write, and only to the newest.
    `refitted` is the exception: it is safe beside a writer, and its result shares nothing that is written to.
    """

    threads: int | None
    progress: bool

    @property
    def smallest(self) -> int:
        return SMALLEST

    def checked(self, old: Snapshot, source: Any) -> Any:
        """A source as the other methods take it. The first rows of an index may stay on disk."""
        inputs.check_shape(source.shape, old.options.dim, "vectors")  # the file may just have been replaced
        return source if _is_blank(old.vectors) else ingest.checked_rows(old.vectors, source)

    def stored(self, old: Snapshot, rows: Any) -> dict[str, Store]:
        """The parts of a snapshot that have to be replaced for it to hold these rows too."""
        if len(old.vectors) + rows.shape[0] > MAX_ROWS:
            raise ValueError(f"an index holds up to {MAX_ROWS:,} rows: shard the data")
        if _is_blank(old.vectors):
            if old.options.links and inputs.is_sparse(rows):
                raise ValueError("links=True is for dense vectors; leave it out for sparse ones")
            return {"vectors": ingest.read(rows, old.options, self.threads, self.progress)}
        return {"vectors": ingest.appended(with_room(old.vectors), rows, old.options, self.threads)}

    def filed(self, old: Snapshot, new: Snapshot, rows: Any, dead: np.ndarray, quick: bool) -> Snapshot:
        """`new`, with its stages told of the rows added and the rows that have died since `old`."""
        if old.fitted and rows is not None:
            if new.options.storage != "auto":  # codes describe what is stored
                rows = new.vectors.take(np.arange(len(old.vectors), len(new.vectors)))
            new.fitted = inserted(old.fitted, new.vectors, rows, self.threads, quick)
        return new

    @staticmethod
    def is_due(new: Snapshot) -> bool:
        """Whether it should be refitted."""
        if not new.fitted:
            return new.ids.live >= SMALLEST or has_many_dead(new.ids)
        return new.fitted.drifted or new.ids.count >= _GROWTH * new.fitted.rows + _GRACE or has_many_dead(new.ids)

    def refitted(self, old: Snapshot) -> Snapshot:
        live = old.ids.live_rows()
        if len(live) == len(old.vectors):
            vectors = ingest.rescaled(unshared(old.vectors), self.threads)
        else:
            vectors = ingest.gathered(old.vectors, live, self.threads)
        fitted = None
        if len(vectors) >= SMALLEST:
            fitted = fit(vectors, old.options, old.queries, self.threads, self.progress)
        return replace(old, vectors=vectors, ids=old.ids.compacted(), fitted=fitted, fields=old.fields.gathered(live))

    def calibrated(self, old: Snapshot, queries: Any) -> Snapshot:
        """Fitted anew for these queries, which may call for other sizes, or for links. Rows keep their numbers."""
        inputs.check_shape(queries.shape, old.options.dim, "queries")
        kept = ingest.read(queries, replace(old.options, storage="auto"), self.threads, False)
        fitted = old.fitted and fit(old.vectors, old.options, kept, self.threads, False, old.ids.dead)
        return replace(old, fitted=fitted, queries=kept)

    @staticmethod
    def packed(new: Snapshot, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        """Added rows as the sizes and values of a record. The sizes of sparse rows count columns and values."""
        if new.vectors.format != SPARSE:
            return NO_ROWS, narrowed(new.vectors, rows)
        return 2 * np.diff(rows.indptr), np.stack([rows.indices.astype(np.int32).view(np.float32), rows.data], axis=1)

    def unpacked(self, old: Snapshot, count: int, sizes: np.ndarray, values: np.ndarray) -> Any:
        shape = count, old.options.dim
        if old.vectors.format != SPARSE:
            return self.checked(old, values.reshape(shape))
        columns, numbers = values.reshape(-1, 2).T.copy()
        arrays = numbers, columns.view(np.int32), np.concatenate([[0], sizes.cumsum() // 2])
        rows = require("scipy.sparse", "sparse", "a sparse index").csr_array(arrays, shape=shape)
        rows.check_format()
        return self.checked(old, rows)


def has_many_dead(ids: IdMap) -> bool:
    return ids.count - ids.live > _DEAD * ids.count


def narrowed(vectors: Store, rows: np.ndarray) -> np.ndarray:
    """Float32 rows in the type of a store, if that keeps every bit."""
    if (name := FORMATS[vectors.format]) in ("uint8", "int8", "float16"):
        with np.errstate(over="ignore", invalid="ignore"):
            narrow = rows.astype(name)
        if narrow.astype(np.float32).tobytes() == rows.tobytes():
            return narrow
    return rows


def with_room(vectors: Store) -> Store:
    """A store that can grow until its next refit without copying what was added before."""
    return vectors if len(vectors.rows.tail) or vectors.nbytes < _QUICK_COPY else unshared(vectors, room=True)


def unshared(vectors: Store, room: bool = False) -> Store:
    """A store with the same rows, and tails of its own."""
    return replace(vectors, rows=own_tail(vectors.rows, room), entries=own_tail(vectors.entries, room))


def own_tail(shelf: Shelf, room: bool = False) -> Shelf:
    used = shelf.parts()[1]
    count, width = used.shape
    spare = min(shelf.count, _MOST_ROOM // width) if room or count else 0
    with contextlib.suppress(MemoryError):
        tail = memory.zeros((count + spare, width), np.uint8)
        tail[:count] = used
        return Shelf(shelf.base, tail, shelf.count)
    return Shelf(shelf.base, memory.aligned(used), shelf.count)


def _is_blank(vectors: Store) -> bool:
    return not len(vectors) and vectors.format != SPARSE
