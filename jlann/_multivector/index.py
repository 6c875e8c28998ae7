"""The public face of the index of sets."""

from typing import Any, ClassVar

import numpy as np

from jlann._fitting.options import MAX_DENSE_DIM
from jlann._index import evaluation, hints
from jlann._index.graph import without_own
from jlann._index.ids import IdMap, as_ids
from jlann._index.matches import Matches
from jlann._index.planning import DEFAULT_RECALL, Request
from jlann._index.searchable import Searchable, batch_of
from jlann._index.subset import View
from jlann._metadata.filters import Filter
from jlann._multivector import persist
from jlann._multivector.calibrate import SAMPLE
from jlann._multivector.documents import Documents
from jlann._multivector.encoder import FixedDimEncoder
from jlann._multivector.search import explained, nearest
from jlann._multivector.sets import as_queries, as_sets
from jlann._multivector.snapshot import Snapshot
from jlann._multivector.writer import Writer
from jlann._simd import TARGET
from jlann._stages.common.storage import FORMATS, SCALED

# For `evaluate`: more queries, and longer ones, measure more exactly but each takes an exact search.
_MADE_QUERIES, _MADE_QUERY_VECTORS = 200, 32


class MultiVectorIndex(Searchable):
    """An index of documents that are sets of vectors, which can be searched while it is changed.

    A distance is minus the Chamfer (MaxSim) sum: over a query's vectors, of the largest inner product with one of the
    document's. Vectors are taken as they are, so scale them to length 1 for cosines.

    >>> index = MultiVectorIndex.build([[[1, 0], [0, 1]], [[1, 0]]], ids=["both", "east"])
    >>> index.search([[1, 0], [0, 2]])
    Hits(ids=array(['both', 'east'], dtype=object), distances=array([-3., -1.], dtype=float32))

    storage, seed, threads, progress: as on `Index`.
    """

    __slots__ = ()
    _ITEMS = "documents"
    _persist: ClassVar[Any] = persist
    _Writer = Writer

    def __init__(
        self,
        dim: int,
        *,
        storage: str = "auto",
        seed: int = 0,
        threads: int | None = None,
        progress: bool = False,
        _encoder: FixedDimEncoder | None = None,
    ) -> None:
        hints.check_constructor("MultiVectorIndex", dim)
        options = persist.checked_options(dim, storage, seed)
        if _encoder is not None:  # for benchmarks and tests; without it, each fit chooses one from the data
            _check_encoder(_encoder, options.dim)
        self._begin(Snapshot(options, _encoder, Documents.empty(options.dim), IdMap.empty()), threads, progress)

    @classmethod
    def build(
        cls,
        documents: Any,
        ids: Any = None,
        *,
        metadata: Any = None,
        storage: str = "auto",
        seed: int = 0,
        threads: int | None = None,
        progress: bool = False,
        _encoder: FixedDimEncoder | None = None,
    ) -> "MultiVectorIndex":
        """Index a list of 2-D arrays, each with a row for each of a document's vectors; or one 3-D array."""
        hints.check_rows_first("build", "documents", documents, ids)
        sets, single = as_sets(documents, None, "document")
        if single:
            raise ValueError(
                f"documents must be a list of 2-D arrays, not one of shape {sets.vectors.shape}: "
                "np.split(vectors, np.cumsum(counts)[:-1]) cuts stacked vectors into documents"
            )
        index = cls(sets.dim, storage=storage, seed=seed, threads=threads, progress=progress, _encoder=_encoder)
        index.add(sets, ids, metadata=metadata)
        return index

    # Searching

    def search(
        self,
        queries: Any,
        k: int = 10,
        *,
        recall: float = DEFAULT_RECALL,
        allow: Any = None,
        exclude: Any = None,
        where: Any = None,
        group_by: str | None = None,
        threads: int | None = None,
    ) -> Any:
        """The k nearest documents of one query (a 2-D array) or of each of a list of them; fewer if there are not k.

        recall: the mean share of the true k nearest to find; 1.0 is exact search. Distances are always exact.
        allow, exclude: return only these ids, or all but these. Either may be a prepared `subset`.
        where, group_by: as on `Index`.
        """
        hints.check_queries_first("search", queries, "k", k)
        snapshot = self._snapshot
        request = Request.checked(snapshot.options, k, recall)
        checked, view = self._checked_queries(snapshot, queries), snapshot.view(allow, exclude)
        return self._search(snapshot, view, request, checked, where, group_by, self._threads(threads))

    @staticmethod
    def _checked_queries(snapshot: Snapshot, queries: Any) -> tuple[np.ndarray, bool]:
        checked, single = as_queries(queries, snapshot.options.dim)
        return np.fromiter(checked, object, len(checked)), single

    @staticmethod
    def _as_queries(snapshot: Snapshot, rows: np.ndarray) -> np.ndarray:
        return np.fromiter(snapshot.documents.take(rows), object, len(rows))

    @staticmethod
    def _view(snapshot: Snapshot, allow: Any, exclude: Any) -> View:
        return snapshot.view(allow, exclude)

    @staticmethod
    def _nearest(
        snapshot: Snapshot, view: View, tree: Filter | None, request: Request, queries: np.ndarray, threads: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        if tree is not None:  # a pass over the fields is short beside a search of sets
            view = Matches.of(snapshot, view, tree).own_view(snapshot, view)
        return nearest(snapshot, view, list(queries), request.k, request.recall, threads)

    def evaluate(self, queries: Any = None, k: int = 10, *, recall: float = DEFAULT_RECALL) -> dict[str, Any]:
        """Check `search` against exact search, as `Index.evaluate` does.

        With no queries, some are made from documents, each of which is left out of its own answer.
        """
        snapshot = self._snapshot
        request, view = Request.checked(snapshot.options, k, recall), snapshot.view()
        if view.count <= (queries is None):
            raise ValueError("there is nothing to evaluate: the index has too few documents")
        if queries is None:
            rng = np.random.default_rng(0)
            own = rng.permutation(view.rows)[:_MADE_QUERIES]
            checked = [rng.permutation(vectors)[:_MADE_QUERY_VECTORS] for vectors in snapshot.documents.take(own)]
        else:
            checked = as_queries(queries, self.dim)[0]

        def distances(recall: float) -> np.ndarray:
            found = nearest(snapshot, view, checked, request.k + (queries is None), recall, self._threads(None))
            return (without_own(own, *found) if queries is None else found)[1]

        return evaluation.recall_report(distances(request.recall), distances(1.0))

    def explain(self, query: Any, k: int = 10, *, recall: float = DEFAULT_RECALL) -> dict[str, Any]:
        """The work that one query takes: whether it is answered by exact search, and the documents reranked."""
        return self._explain(query, k, recall)

    def _explain(
        self, query: Any, k: int = 10, recall: float = DEFAULT_RECALL, *, allow: Any = None, exclude: Any = None
    ) -> dict[str, Any]:
        snapshot = self._snapshot
        request = Request.checked(snapshot.options, k, recall)
        view = snapshot.view(allow, exclude)
        if len(checked := as_queries(query, self.dim)[0]) != 1:
            raise ValueError(f"explain takes one query, not {len(checked)}")
        return explained(snapshot, view, checked[0], request.k, request.recall)

    # Changing

    def add(self, documents: Any, ids: Any = None, *, metadata: Any = None) -> np.ndarray:
        """Add one document or a list of them, and return their ids. Left out, ids count up and are never reused."""
        hints.check_rows_first("add", "documents", documents, ids)
        self._follow_file()
        sets, single = as_sets(documents, self.dim, "document")
        return self._add(sets, len(sets), ids, batch_of(metadata, len(sets), single))

    def upsert(self, documents: Any, ids: Any, *, metadata: Any = None) -> np.ndarray:
        """Add documents, replacing those that have the same ids, and return the ids."""
        hints.check_rows_first("upsert", "documents", documents, ids)
        self._follow_file()
        sets, single = as_sets(documents, self.dim, "document")
        return self._upsert(sets, len(sets), ids, batch_of(metadata, len(sets), single))

    def calibrate(self, queries: Any) -> None:
        """Tune `recall=` to real queries that differ from the documents. Up to 400 are used, and kept for refits."""
        self._follow_file()
        checked = as_queries(queries, self.dim)[0]
        if not checked:
            raise ValueError("calibrate needs at least one query, and does best with a few hundred")
        kept = [checked[i].copy() for i in np.random.default_rng(0).permutation(len(checked))[:SAMPLE]]
        self._calibrate(kept)

    # Looking

    def get(self, ids: Any) -> Any:
        """Stored documents as a list of float32 arrays, or one array for a bare id. An unknown id is a KeyError."""
        snapshot = self._snapshot
        ids, single = as_ids(ids, snapshot.fields)
        documents = snapshot.documents.take(snapshot.ids.rows_of(ids))
        return documents[0] if single else documents

    def info(self) -> dict[str, Any]:
        """Settings, sizes and the SIMD level."""
        snapshot = self._snapshot
        options, ids, vectors = snapshot.options, snapshot.ids, snapshot.documents.vectors
        encoder, index_bytes = snapshot.encoder, 0
        if snapshot.fitted:
            encoder = snapshot.fitted.candidates.encoder
            inner = snapshot.fitted.candidates.encodings.info()
            index_bytes = inner["index_bytes"] + inner["vector_bytes"]
        return {
            "count": ids.live,
            "dim": options.dim,
            "metric": self.metric,
            "storage": options.storage,
            "seed": options.seed,
            "ids": ids.kind,
            "stored_as": "int8" if vectors.format == SCALED else FORMATS[vectors.format],
            "removed": ids.count - ids.live,
            "stored_vectors": len(vectors),
            "encoder": None if encoder is None else _described(encoder),
            "index_bytes": index_bytes,
            "vector_bytes": vectors.nbytes,
            "simd": TARGET.level,
            "fields": snapshot.fields.described(),
        }

    @property
    def metric(self) -> str:
        return "chamfer"

    def __repr__(self) -> str:
        return f"<jlann.MultiVectorIndex of {len(self):,} sets, dim={self.dim}>"


MultiVectorIndex.__module__ = "jlann"  # so that pickles do not name a private module


def _described(encoder: FixedDimEncoder) -> dict[str, Any]:
    return {**encoder._settings(), "centred": encoder._centre is not None, "size": encoder.size}


def _check_encoder(encoder: Any, dim: int) -> None:
    if not isinstance(encoder, FixedDimEncoder):
        raise TypeError(f"_encoder must be a FixedDimEncoder or None, not {encoder!r}")
    if encoder.dim != dim:
        raise ValueError(f"the encoder is for vectors of {encoder.dim} dimensions, but these have {dim}")
    if encoder.size > MAX_DENSE_DIM:
        raise ValueError(f"the encodings have {encoder.size:,} numbers, and an index takes up to {MAX_DENSE_DIM:,}")
