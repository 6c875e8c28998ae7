"""The public face of the index of sets."""

from typing import Any, ClassVar

import numpy as np

from jlann._fitting.options import MAX_DENSE_DIM
from jlann._index import Hits
from jlann._index.collection import Collection
from jlann._index.ids import IdMap, as_ids
from jlann._index.planning import DEFAULT_RECALL, Request
from jlann._index.subset import Subset
from jlann._multivector import persist
from jlann._multivector.calibrate import SAMPLE
from jlann._multivector.documents import Documents
from jlann._multivector.encoder import FixedDimEncoder
from jlann._multivector.search import nearest, plan_for
from jlann._multivector.sets import as_queries, as_sets
from jlann._multivector.snapshot import Snapshot, Writer
from jlann._simd import TARGET
from jlann._stages.common.storage import FORMATS, SCALED


class MultiVectorIndex(Collection):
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
        storage: str = "auto",
        seed: int = 0,
        threads: int | None = None,
        progress: bool = False,
        _encoder: FixedDimEncoder | None = None,
    ) -> "MultiVectorIndex":
        """Index a list of 2-D arrays, each with a row for each of a document's vectors; or one 3-D array."""
        sets, single = as_sets(documents, None, "document")
        if single:
            raise ValueError(
                f"documents must be a list of 2-D arrays, not one of shape {sets.vectors.shape}: "
                "np.split(vectors, np.cumsum(counts)[:-1]) cuts stacked vectors into documents"
            )
        index = cls(sets.dim, storage=storage, seed=seed, threads=threads, progress=progress, _encoder=_encoder)
        index.add(sets, ids)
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
        threads: int | None = None,
    ) -> Hits:
        """The k nearest documents of one query (a 2-D array) or of each of a list of them; fewer if there are not k.

        recall: the mean share of the true k nearest to find; 1.0 is exact search. Distances are always exact.
        allow, exclude: return only these ids, or all but these. Either may be a prepared `subset`.
        """
        snapshot = self._snapshot
        request = Request.checked(snapshot.options, k, recall)
        checked, single = as_queries(queries, self.dim)
        view = snapshot.view(allow, exclude)
        rows, distances = nearest(snapshot, view, checked, request.k, request.recall, self._threads(threads))
        ids = snapshot.ids.of_rows(rows)
        return Hits(ids[0], distances[0]) if single else Hits(ids, distances)

    def subset(self, ids: Any) -> Subset:
        """Prepare a filter once, to pass as `allow` or `exclude`. Ids that the index lacks are ignored."""
        subset = Subset(ids)
        self._snapshot.view(subset)
        return subset

    def explain(self, query: Any, k: int = 10, *, recall: float = DEFAULT_RECALL) -> dict[str, Any]:
        """The work that one query takes: whether it is answered by exact search, and the documents reranked."""
        return self._explain(query, k, recall)

    def _explain(
        self, query: Any, k: int = 10, recall: float = DEFAULT_RECALL, *, allow: Any = None, exclude: Any = None
    ) -> dict[str, Any]:
        snapshot = self._snapshot
        request = Request.checked(snapshot.options, k, recall)
        view = snapshot.view(allow, exclude)
        if (count := len(as_queries(query, self.dim)[0])) != 1:
            raise ValueError(f"explain takes one query, not {count}")
        plan = plan_for(snapshot, view, min(request.k, view.count), request.recall)
        return {"exact": plan is None, "documents_reranked": plan.length if plan else view.count}

    # Changing

    def add(self, documents: Any, ids: Any = None) -> np.ndarray:
        """Add one document or a list of them, and return their ids. Left out, ids count up and are never reused."""
        sets = as_sets(documents, self.dim, "document")[0]
        return self._add(sets, len(sets), ids)

    def upsert(self, documents: Any, ids: Any) -> np.ndarray:
        """Add documents, replacing those that have the same ids, and return the ids."""
        sets = as_sets(documents, self.dim, "document")[0]
        return self._upsert(sets, len(sets), ids)

    def calibrate(self, queries: Any) -> None:
        """Tune `recall=` to real queries that differ from the documents. Up to 400 are used, and kept for refits."""
        checked = as_queries(queries, self.dim)[0]
        if not checked:
            raise ValueError("calibrate needs at least one query, and does best with a few hundred")
        kept = [checked[i].copy() for i in np.random.default_rng(0).permutation(len(checked))[:SAMPLE]]
        with self._lock:
            self._snapshot = self._writer.calibrated(self._snapshot, kept)

    # Looking

    def get(self, ids: Any) -> Any:
        """Stored documents as a list of float32 arrays, or one array for a bare id. An unknown id is a KeyError."""
        snapshot = self._snapshot
        ids, single = as_ids(ids)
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
