"""The public face of the index of vectors."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy import empty, float32, int64, ndarray

from jlann._base import inputs
from jlann._calibration.sample import SAMPLE
from jlann._fitting import ingest
from jlann._fitting.options import Options
from jlann._index import answer, evaluation, persist, report
from jlann._index.collection import Collection
from jlann._index.ids import as_ids
from jlann._index.planning import DEFAULT_RECALL, Request
from jlann._index.snapshot import Snapshot, Writer
from jlann._index.subset import Subset, view_of
from jlann._stages.common.predicate import NO_PREDICATE
from jlann._stages.rerank.queries import NO_EXTRAS
from jlann._stages.state.scratch import this_thread


class Hits(NamedTuple):
    """Neighbours, nearest first: their ids, and their exact distances as float32."""

    ids: ndarray
    distances: ndarray


class Index(Collection):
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
    links: whether to link each row to its neighbours, which makes searches of hard data faster and builds slower.
        Left out, the index decides.
    seed: the same data, options and seed give the same index.
    threads: for builds and batches; all cores if left out.
    progress: show tqdm bars.
    """

    __slots__ = ()
    _ITEMS = "vectors"
    _persist: ClassVar[Any] = persist
    _Writer = Writer

    def __init__(
        self,
        dim: int,
        metric: str = "cosine",
        *,
        projection: str = "auto",
        reduce_to: int | None = None,
        buckets: str = "fitted",
        storage: str = "auto",
        links: bool | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        options = Options.checked(dim, metric, projection, reduce_to, buckets, storage, seed, links)
        self._begin(Snapshot.empty(options), threads, progress)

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
        links: bool | None = None,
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
            links=links,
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
        # One query with a request that was seen before goes straight to the kernel: the checks and planning below would
        # take as long as the search. Types are compared exactly, since True and 10.0 must not pass for 1 and 10.
        snapshot = self._snapshot
        one = type(queries) is ndarray and queries.ndim == 1 and (threads is None or threads is _ONE)
        usual = one and type(k) is int and type(recall) is float and probes is delta is exclude is None
        if usual and (view := snapshot.views.get(id(allow))) and (shortcut := view.shortcuts.get((k, recall))):
            run, plan, size, names = shortcut
            rows, distances = empty(size, int64), empty(size, float32)
            query = queries if queries.dtype is _FLOAT32 else _checked_queries(snapshot, queries)[0]
            try:
                unanswered = run(plan, this_thread.scratch, query, NO_EXTRAS, NO_PREDICATE, rows, distances)
                if not unanswered:
                    return _new_tuple(Hits, (rows if names is None else names[rows], distances))
            except TypeError:
                pass  # the query is not contiguous

        request = Request.checked(snapshot.options, k, recall, probes, delta)
        checked, single = _checked_queries(snapshot, queries)
        view = view_of(snapshot, allow, exclude)
        rows, distances = answer.nearest(snapshot, view, request, checked, self._threads(threads))
        if usual and id(allow) in snapshot.views and len(view.shortcuts) < 256 and not view.shortcuts.get((k, recall)):
            view.shortcuts[k, recall] = answer.shortcut(snapshot, view, request)
        ids = snapshot.ids.of_rows(rows)
        return Hits(ids[0], distances[0]) if single else Hits(ids, distances)

    def within(
        self, query: Any, radius: float, *, recall: float = DEFAULT_RECALL, allow: Any = None, exclude: Any = None
    ) -> Any:
        """All points at most `radius` away: `Hits` for one query, and a list of them for a batch."""
        snapshot, radius = self._snapshot, inputs.real("radius", radius)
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

    def explain(self, query: Any, k: int = 10, *, recall: float = DEFAULT_RECALL) -> dict[str, Any]:
        """The work that one query takes: buckets probed, codes and bytes scanned, and vectors reranked."""
        return self._explain(query, k, recall)

    def _explain(
        self, query: Any, k: int = 10, recall: float = DEFAULT_RECALL, *, allow: Any = None, **instead: Any
    ) -> dict[str, Any]:
        snapshot = self._snapshot
        request = Request.checked(snapshot.options, k, recall, **instead)
        queries, _ = _checked_queries(snapshot, query)
        if queries.shape[0] != 1:
            raise ValueError(f"explain takes one query, of shape ({self.dim},), not shape {queries.shape}")
        return report.explain(snapshot, view_of(snapshot, allow, None), request, queries)

    def evaluate(self, queries: Any = None, k: int = 10, *, recall: float = DEFAULT_RECALL) -> dict[str, Any]:
        """Check `search` against exact search: the `recall` reached, its `standard_error`, and the `hardest_tenth`'s.

        The hardest tenth are the queries whose k-th neighbours are furthest. With no queries, some are made from the
        rows.
        """
        snapshot = self._snapshot
        request = Request.checked(snapshot.options, k, recall)
        checked = None if queries is None else _checked_queries(snapshot, queries)[0]
        return evaluation.evaluate(snapshot, request, checked, self._writer.threads)

    # Changing

    def add(self, vectors: Any, ids: Any = None) -> ndarray:
        """Add rows and return their ids: all int64 or all str. Left out, ids count up and are never reused."""
        source = ingest.as_source(vectors, self.dim)
        return self._add(source, source.shape[0], ids)

    def upsert(self, vectors: Any, ids: Any) -> ndarray:
        """Add rows, replacing those that have the same ids, and return the ids."""
        source = ingest.as_source(vectors, self.dim)
        return self._upsert(source, source.shape[0], ids)

    def calibrate(self, queries: Any) -> None:
        """Tune `recall=` to real queries that differ from the data. Up to 1,000 are used, and kept for later refits."""
        rows = _checked_queries(self._snapshot, queries)[0]
        if rows.shape[0] < _FEWEST_QUERIES:
            raise ValueError(f"calibrate needs {_FEWEST_QUERIES} queries or more, not {rows.shape[0]}")
        rows = rows[np.random.default_rng(0).permutation(rows.shape[0])[:SAMPLE]]
        with self._lock:
            self._snapshot = self._writer.calibrated(self._snapshot, rows)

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
    def metric(self) -> str:
        return self._snapshot.options.metric

    def __repr__(self) -> str:
        return f"<jlann.Index of {len(self):,} vectors, dim={self.dim}, metric={self.metric!r}>"


Index.__module__ = Hits.__module__ = "jlann"  # so that pickles do not name a private module
_FEWEST_QUERIES = 20
_new_tuple, _ONE, _FLOAT32 = tuple.__new__, 1, np.dtype(float32)


def _checked_queries(snapshot: Snapshot, queries: Any) -> tuple[Any, bool]:
    rows, single = inputs.as_rows(queries, snapshot.options.dim, "queries")
    return (ingest.in_form_of(snapshot.vectors, rows) if len(snapshot.vectors) else rows), single
