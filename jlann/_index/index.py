"""The public face of the index: it checks arguments, takes the writer's lock, and swaps snapshots."""

import io
import os
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np
from numpy import empty, float32, int64, ndarray

from jlann import _file, _inputs
from jlann._index import answer, ingest, persist, report
from jlann._index.ids import as_ids, require_distinct
from jlann._index.options import Options
from jlann._index.planning import DEFAULT_RECALL, Request
from jlann._index.sample import SAMPLE
from jlann._index.snapshot import Snapshot, Writer
from jlann._index.subset import Subset, view_of
from jlann._stages.queries import NO_EXTRAS
from jlann._stages.scratch import this_thread
from jlann._threads import thread_count


class Hits(NamedTuple):
    """Neighbours, nearest first: their ids, and their exact distances as float32."""

    ids: ndarray
    distances: ndarray


class Index:
    """An approximate nearest-neighbour index that can be searched while it is changed.

    >>> import numpy as np, jlann
    >>> vectors = np.random.default_rng(0).normal(size=(5000, 32))
    >>> jlann.Index.build(vectors, metric="l2").search(vectors[7], k=1)
    Hits(ids=array([7]), distances=array([0.], dtype=float32))

    metric: "cosine" (1 − cos), "l2" (Euclidean) or "ip" (minus the inner product).
    projection: "auto", a fast rotation, or a name from `jlann.projections.NAMES`.
    reduce_to: the JL dimension, which is also the bits of a code. Left out, it is chosen from the data.
    buckets: "fitted" for speed, or "simhash" for random hyperplanes and `search(delta=)`.
    storage: "auto" keeps every bit of float32 input; "float16" and "int8" trade precision for memory.
    seed: the same data, options and seed give the same index.
    threads: for builds and batches; all cores if left out.
    progress: show tqdm bars.
    """

    __slots__ = ("__weakref__", "_lock", "_snapshot", "_unchecked", "_writer")

    def __init__(
        self,
        dim: int,
        metric: str = "cosine",
        *,
        projection: str = "auto",
        reduce_to: int | None = None,
        buckets: str = "fitted",
        storage: str = "auto",
        seed: int = 0,
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        options = Options.checked(dim, metric, projection, reduce_to, buckets, storage, seed)
        self._begin(Snapshot.empty(options), Writer(None if threads is None else thread_count(threads), bool(progress)))

    def _begin(self, snapshot: Snapshot, writer: Writer, unchecked: _file.Contents | None = None) -> None:
        self._snapshot, self._writer, self._unchecked, self._lock = snapshot, writer, unchecked, threading.Lock()
        _INDEXES.add(self)

    @classmethod
    def build(
        cls,
        vectors: Any,
        metric: str = "cosine",
        *,
        ids: Any = None,
        projection: str = "auto",
        reduce_to: int | None = None,
        buckets: str = "fitted",
        storage: str = "auto",
        seed: int = 0,
        threads: int | None = None,
        progress: bool = False,
    ) -> "Index":
        """Index the rows of an array or scipy.sparse matrix. A memory map or h5py dataset is read in chunks."""
        source = ingest.as_source(vectors, None)
        index = cls(
            source.shape[1],
            metric,
            projection=projection,
            reduce_to=reduce_to,
            buckets=buckets,
            storage=storage,
            seed=seed,
            threads=threads,
            progress=progress,
        )
        index.add(source, ids)
        return index

    # Searching

    def search(
        self,
        queries: Any,
        k: int = 10,
        *,
        recall: float = DEFAULT_RECALL,
        probes: int | None = None,
        delta: float | None = None,
        allow: Any = None,
        exclude: Any = None,
        threads: int | None = None,
    ) -> Hits:
        """The k nearest points of one query (1-D) or of each of a batch (2-D); fewer if there are not k.

        A query is projected, routed to its buckets, scanned against their codes and reranked exactly: see
        `jlann._stages.search`. At most one of these says how hard to try:

        recall: the mean share of the true k nearest to find; 1.0 is exact search.
        probes: the number of buckets to visit.
        delta: on a "simhash" index, the most that the chance of missing any true neighbour may be.

        allow, exclude: return only these ids, or all but these. Either may be a prepared `subset`.
        """
        snapshot, shortcuts = self._snapshot, None
        one = type(queries) is ndarray and queries.ndim == 1 and (threads is None or threads is _ONE)
        if one and type(k) is int and type(recall) is float and probes is delta is exclude is None:
            if allow is None:
                shortcuts = snapshot.shortcuts
            elif type(allow) is Subset:
                shortcuts = view_of(snapshot, allow, None).shortcuts
        if shortcuts and (shortcut := shortcuts.get((k, recall))):  # a request seen before goes straight to the kernel
            run, plan, size, names = shortcut
            rows, distances = empty(size, int64), empty(size, float32)
            try:
                if not run(plan, this_thread.scratch, queries, NO_EXTRAS, rows, distances):
                    return _new_tuple(Hits, (rows if names is None else names[rows], distances))
            except TypeError:
                pass  # the query is not contiguous float32

        request = Request.checked(snapshot.options, k, recall, probes, delta)
        checked, single = _checked_queries(snapshot, queries)
        view = view_of(snapshot, allow, exclude)
        rows, distances = answer.nearest(snapshot, view, request, checked, self._threads(threads))
        if shortcuts is not None and len(shortcuts) < 256:
            shortcuts[k, recall] = answer.shortcut(snapshot, view, request)
        ids = snapshot.ids.of_rows(rows)
        return Hits(ids[0], distances[0]) if single else Hits(ids, distances)

    def within(
        self, query: Any, radius: float, *, recall: float = DEFAULT_RECALL, allow: Any = None, exclude: Any = None
    ) -> Any:
        """All points at most `radius` away: `Hits` for one query, and a list of them for a batch."""
        snapshot, radius = self._snapshot, _inputs.real("radius", radius)
        if radius < 0 and self.metric != "ip":
            raise ValueError(f"radius must not be negative under {self.metric}, but is {radius}")
        recall = Request.checked(snapshot.options, 1, recall).recall
        queries, single = _checked_queries(snapshot, query)
        view = view_of(snapshot, allow, exclude)
        found = answer.within(snapshot, view, recall, queries, radius, self._writer.threads)
        hits = [Hits(snapshot.ids.of_rows(rows), distances) for rows, distances in found]
        return hits[0] if single else hits

    def subset(self, ids: Any) -> Subset:
        """Prepare a filter once, to pass as `allow` or `exclude`. Ids that the index lacks are ignored."""
        subset = Subset(ids)
        view_of(self._snapshot, subset, None)
        return subset

    def explain(
        self,
        query: Any,
        k: int = 10,
        *,
        recall: float = DEFAULT_RECALL,
        probes: int | None = None,
        delta: float | None = None,
        allow: Any = None,
        exclude: Any = None,
    ) -> dict[str, Any]:
        """The work that one query takes: buckets probed, codes and bytes scanned, and vectors reranked."""
        snapshot = self._snapshot
        request = Request.checked(snapshot.options, k, recall, probes, delta)
        queries, _ = _checked_queries(snapshot, query)
        if queries.shape[0] != 1:
            raise ValueError(f"explain takes one query, of shape ({self.dim},), not shape {queries.shape}")
        return report.explain(snapshot, view_of(snapshot, allow, exclude), request, queries)

    def _threads(self, threads: int | None) -> int | None:
        return self._writer.threads if threads is None else thread_count(threads)

    # Changing. A call that fails changes nothing, since its last step is to swap the snapshot.

    def add(self, vectors: Any, ids: Any = None) -> ndarray:
        """Add rows and return their ids: all int64 or all str. Left out, ids count up and are never reused."""
        source = ingest.as_source(vectors, self.dim)
        with self._lock:
            old = self._snapshot
            if ids is None:
                ids = old.ids.fresh(source.shape[0])
            else:
                ids = _ids_for(source, ids)
                old.ids.require_new(ids)
            if len(ids):
                self._snapshot = self._writer.added(old, source, ids)
        return ids

    def upsert(self, vectors: Any, ids: Any) -> ndarray:
        """Add rows, replacing those that have the same ids, and return the ids."""
        source = ingest.as_source(vectors, self.dim)
        ids = _ids_for(source, ids)
        with self._lock:
            rows = self._snapshot.ids.find(ids)
            if len(ids):
                self._snapshot = self._writer.added(self._snapshot, source, ids, rows[rows >= 0])
        return ids

    def remove(self, ids: Any) -> None:
        """Remove these ids. An unknown one is a KeyError."""
        ids = as_ids(ids)[0]
        with self._lock:
            if len(rows := np.unique(self._snapshot.ids.rows_of(ids))):
                self._snapshot = self._writer.removed(self._snapshot, rows)

    def calibrate(self, queries: Any) -> None:
        """Tune `recall=` to real queries that differ from the data. Up to 1,000 are used, and kept for later refits."""
        rows = _checked_queries(self._snapshot, queries)[0]
        if rows.shape[0] < _FEWEST_QUERIES:
            raise ValueError(f"calibrate needs {_FEWEST_QUERIES} queries or more, not {rows.shape[0]}")
        rows = rows[np.random.default_rng(0).permutation(rows.shape[0])[:SAMPLE]]
        with self._lock:
            self._snapshot = self._writer.calibrated(self._snapshot, rows)

    def compact(self) -> None:
        """Refit the buckets and drop removed rows now. This also happens by itself when it is needed."""
        with self._lock:
            self._check_file()
            self._snapshot = self._writer.refitted(self._snapshot)

    # Looking

    def get(self, ids: Any) -> Any:
        """The vectors as float32: 1-D for one bare id, CSR from a sparse index. An unknown id is a KeyError."""
        snapshot, (ids, single) = self._snapshot, as_ids(ids)
        vectors = snapshot.vectors.take(snapshot.ids.rows_of(ids))
        return vectors[0] if single and isinstance(vectors, ndarray) else vectors

    def info(self) -> dict[str, Any]:
        """Settings, sizes and the SIMD level."""
        return report.info(self._snapshot)

    @property
    def ids(self) -> ndarray:
        """All ids, in the order in which their vectors came: int64, or an object array of str."""
        ids = self._snapshot.ids
        return ids.of_rows(ids.live_rows())

    @property
    def dim(self) -> int:
        return self._snapshot.options.dim

    @property
    def metric(self) -> str:
        return self._snapshot.options.metric

    def __len__(self) -> int:
        return self._snapshot.ids.live

    def __contains__(self, id: object) -> bool:
        try:
            ids, single = as_ids(id)
            return single and bool(self._snapshot.ids.find(ids)[0] >= 0)
        except (TypeError, ValueError):
            return False

    def __iter__(self) -> Iterator[Any]:
        return iter(self.ids.tolist())

    def __repr__(self) -> str:
        return f"<jlann.Index of {len(self):,} vectors, dim={self.dim}, metric={self.metric!r}>"

    # Saving

    def save(self, path: _file.PathLike) -> None:
        """Write one file, atomically: after any failure, `path` is what it was."""
        _file.write(path, *self._flattened())

    def _check_file(self) -> None:
        """Or damage in a mapped file could be copied on, and saved under fresh checksums."""
        if contents := self._unchecked:
            contents.check_every_byte()
            self._unchecked = None

    def _flattened(self) -> tuple[dict[str, Any], dict[str, Any]]:
        self._check_file()
        return persist.flatten(self._snapshot)

    @classmethod
    def _restore(cls, contents: _file.Contents) -> "Index":
        index = cls.__new__(cls)
        index._begin(persist.restore(contents), Writer(None, False), contents if contents.mapped else None)
        return index

    def __getstate__(self) -> tuple[bytes, int | None, bool]:
        _file.dump(saved := io.BytesIO(), *self._flattened())
        return saved.getvalue(), *self._writer

    def __setstate__(self, state: tuple[bytes, int | None, bool]) -> None:
        self._begin(persist.restore(_file.from_bytes(state[0])), Writer(*state[1:]))


Index.__module__ = Hits.__module__ = "jlann"  # so that pickles do not name a private module
_FEWEST_QUERIES = 20
_new_tuple, _ONE = tuple.__new__, 1
_INDEXES: WeakSet[Index] = WeakSet()


def _checked_queries(snapshot: Snapshot, queries: Any) -> tuple[Any, bool]:
    rows, single = _inputs.as_rows(queries, snapshot.options.dim, "queries")
    return ingest.in_form_of(snapshot.vectors, rows) if len(snapshot.vectors) else rows, single


def _ids_for(source: Any, ids: Any) -> ndarray:
    if isinstance(ids, set | frozenset):
        raise TypeError("ids must be in the order of the vectors, and a set has no order")
    ids = as_ids(ids)[0]
    if len(ids) != source.shape[0]:
        raise ValueError(f"there are {source.shape[0]:,} vectors but {len(ids):,} ids")
    require_distinct(ids)
    return ids


def _unlock_all() -> None:
    """A forked child has no other thread, so a lock that one of them held would never be released."""
    for index in _INDEXES:
        index._lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_all)
