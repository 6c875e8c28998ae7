"""The public face of the index of vectors."""

from typing import Any

import numpy as np

from jlann._base import bits
from jlann._calibration.sample import SAMPLE
from jlann._collection.persist import IndexType
from jlann._fitting import ingest
from jlann._fitting.options import Options
from jlann._index import hints, sources
from jlann._index.adding import Adding, batch_for
from jlann._index.changeable import Changeable
from jlann._index.keywords import check_keywords
from jlann._read import unpack, unpack_queries
from jlann._search import evaluation
from jlann._search.searcher import Searcher, SnapshotSearcher
from jlann._search.shortcut import search_one
from jlann._segment.request import DEFAULT_RECALL
from jlann._segment.rows import VectorRows

_FEWEST_QUERIES = 20  # for `calibrate`
_ONE = 1  # to compare by identity, which True and 1.0 fail


class Index(Changeable[VectorRows], Adding):
    """An approximate nearest-neighbour index that can be searched while it is changed.

    >>> import numpy as np, jlann
    >>> vectors = np.random.default_rng(0).normal(size=(5000, 32))
    >>> jlann.Index.build(vectors, metric="l2").search(vectors[7], k=1)
    Hits(ids=array([7]), distances=array([0.], dtype=float32))

    metric: "cosine" (1 − cos), "l2" (Euclidean) or "ip" (minus the inner product); or for rows of 0 and 1,
        "hamming" (the bits that differ) or "jaccard" (1 − shared bits / bits in either).
    packed: whether rows of bits come and go as bytes, as from `np.packbits`, or as 64-bit hashes. `dim` counts bits.
    projection: "auto", a fast rotation, or a name from `jlann.projections.NAMES`.
    reduce_to: the JL dimension, which is also the bits of a code. Left out, it is chosen from the data.
    buckets: "fitted" for speed, or "simhash" for random hyperplanes and `search(delta=)`.
    storage: "auto" keeps every bit of float32 input; "float16", "int8", "4bit", "2bit" and "1bit" trade ever more
        precision for size.
    memory: the most that the index may need to be built and searched, such as "2GB". Vectors that do not fit in it
        stay on disk.
    links: whether to link each row to its neighbours, which makes searches of hard data faster and builds slower.
        Left out, the index decides.
    keywords: the names of the text fields to index by word, for `query(text=)` and the filter `$match`.
    language: a Snowball stemmer's name, such as "english", so that "wings" finds "wing". It needs the stem extra.
    seed: the same data, options and seed give the same index.
    description: any text to save with the index, such as the name of the model that made its vectors.
    threads: for builds and batches; all cores if left out.
    progress: show tqdm bars.
    """

    __slots__ = ()
    _TYPE = IndexType("Index", "vectors", VectorRows.restore)

    def __init__(
        self,
        dim: int,
        metric: str = "cosine",
        *,
        packed: bool = False,
        projection: str = "auto",
        reduce_to: int | None = None,
        buckets: str = "fitted",
        storage: str = "auto",
        memory: int | str | None = None,
        links: bool | None = None,
        keywords: Any = None,
        language: str | None = None,
        seed: int = 0,
        description: str = "",
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        hints.check_constructor("Index", dim, metric)
        options = Options.checked(
            dim,
            metric,
            projection,
            reduce_to,
            buckets,
            storage,
            seed,
            links,
            description,
            keywords,
            language,
            packed,
            memory,
        )
        self._begin(*VectorRows.empty(options), threads, progress)

    @classmethod
    def build(
        cls,
        vectors: Any,
        metric: str | None = None,
        *,
        ids: Any = None,
        metadata: Any = None,
        packed: bool | None = None,
        projection: str = "auto",
        reduce_to: int | None = None,
        buckets: str = "fitted",
        storage: str = "auto",
        memory: int | str | None = None,
        links: bool | None = None,
        keywords: Any = None,
        language: str | None = None,
        seed: int = 0,
        description: str | None = None,
        threads: int | None = None,
        progress: bool = False,
    ) -> "Index":
        """Index the rows of an array or scipy.sparse matrix. A memory map or h5py dataset is read in chunks.

        vectors: may also be a table, a file's path, an iterator of arrays or tables, or a faiss or jlann index.
            A table brings its ids, and an index its fields, metric, description and keywords too, which hold where no
            others are given. The metric is otherwise "cosine".
        metadata: fields for each row, as a dict of columns, a list of dicts, a data frame or an Arrow table; or a list
            of the names of the vectors' own columns to keep.
        """
        hints.check_build(vectors, metric)
        whole = sources.opened(vectors, cls, None, packed, metadata, ids is not None, progress)
        metric = sources.metric_of(whole, metric)
        packed = sources.packing(whole, metric, packed)
        vectors, ids, origin = unpack(whole or vectors, ids)
        metadata = sources.fields_of(whole, metadata)
        source = ingest.as_source(vectors, None, packed)
        index = cls(
            source.shape[1],
            metric,
            packed=packed,
            projection=projection,
            reduce_to=reduce_to,
            buckets=buckets,
            storage=storage,
            memory=memory,
            links=links,
            seed=seed,
            threads=threads,
            progress=progress,
            **sources.settings(whole, description=description, keywords=keywords, language=language),
        )
        check_keywords(index._searcher().options, batch := batch_for(metadata, vectors, source), source.shape[0])
        index._add(source, source.shape[0], ids, batch, origin)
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
        where: Any = None,
        group_by: str | None = None,
        threads: int | None = None,
    ) -> Any:
        """`Hits`: the k nearest rows of one query (1-D) or of each of a batch (2-D); fewer if there are not k.

        A query is projected, routed to its buckets, scanned against their codes and reranked exactly: see
        `jlann._stages.search`. At most one of these says how hard to try:

        recall: the mean share of the true k nearest to find; 1.0 is exact search.
        probes: the number of buckets to visit.
        delta: on a "simhash" index, the most that the chance of missing any true neighbour may be.

        allow, exclude: return only these ids, or all but these. Either may be a prepared `subset`. A list of lists,
            one for each query, gives a list of `Hits`.
        where: return only rows whose fields pass a filter, such as `{"year": {"$gte": 2020}}`. A list of filters, one
            for each query, gives a list of `Hits`.
        group_by: a field. The answer is then the nearest row of each of the k nearest groups.
        """
        is_plain = probes is delta is exclude is group_by is None and (threads is None or threads is _ONE)
        snapshot, one = self._collection.snapshot, queries
        if (options := snapshot.rows.options).packed:
            one = bits.one_unpacked(queries, options.dim)
        if is_plain and (hits := search_one(snapshot, k, recall, allow, one, where)):
            return hits
        return self._search(queries, (k, recall, probes, delta), (allow, exclude, where), group_by, threads)

    def _checked_queries(self, searcher: Searcher, queries: Any) -> tuple[Any, bool]:
        return searcher.options.checked_queries(unpack_queries(queries, searcher.origin, searcher.options.width))

    def _made_queries(self, searcher: SnapshotSearcher) -> list[evaluation.Queries]:
        return evaluation.made_queries(searcher.snapshot)

    # Changing

    def calibrate(self, queries: Any) -> None:
        """Tune `recall=` to real queries that differ from the data. Up to 1,000 are used, and kept for later merges."""
        self._follow_file()
        rows = self._checked_queries(self._searcher(), queries)[0]
        if rows.shape[0] < _FEWEST_QUERIES:
            raise ValueError(f"calibrate needs {_FEWEST_QUERIES} queries or more, not {rows.shape[0]}")
        self._collection.compact(rows[np.random.default_rng(0).permutation(rows.shape[0])[:SAMPLE]])

    # Looking

    def get(self, ids: Any) -> Any:
        """The vectors as float32: 1-D for one bare id, 3-D for a batch's ids, and CSR from a sparse index.

        A packed index gives bytes, as uint8. An unknown id is a KeyError.
        """
        return self._get(ids)

    @property
    def metric(self) -> str:
        return self._collection.snapshot.options.metric

    def __repr__(self) -> str:
        return f"<jlann.Index of {len(self):,} vectors, dim={self.dim}, metric={self.metric!r}>"


Index.__module__ = "jlann"  # so that pickles do not name a private module
