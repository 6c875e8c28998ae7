"""The public face of the index of sets."""

from typing import Any

import numpy as np

from jlann._collection.persist import IndexType
from jlann._fitting.options import MAX_DENSE_DIM
from jlann._index import hints, sources
from jlann._index.changeable import Changeable
from jlann._index.keywords import check_keywords
from jlann._index.writable import batch_of, passing
from jlann._multivector.calibrate import SAMPLE
from jlann._multivector.documents import Documents
from jlann._multivector.encoder import FixedDimEncoder
from jlann._multivector.rows import SetRows, checked_options
from jlann._multivector.segment import SetSegment
from jlann._multivector.sets import Sets, as_queries, as_sets
from jlann._search import evaluation
from jlann._search.searcher import Searcher, SnapshotSearcher
from jlann._segment.request import DEFAULT_RECALL

# For `evaluate`: more queries, and longer ones, measure more exactly but each takes an exact search.
_MADE_QUERIES, _MADE_QUERY_VECTORS = 200, 32


class MultiVectorIndex(Changeable[SetRows]):
    """An index of documents that are sets of vectors, which can be searched while it is changed.

    A distance is minus the Chamfer (MaxSim) sum: over a query's vectors, of the largest inner product with one of the
    document's. Vectors are taken as they are, so scale them to length 1 for cosines.

    >>> index = MultiVectorIndex.build([[[1, 0], [0, 1]], [[1, 0]]], ids=["both", "east"])
    >>> index.search([[1, 0], [0, 2]])
    Hits(ids=array(['both', 'east'], dtype=object), distances=array([-3., -1.], dtype=float32))

    storage, keywords, language, seed, description, threads, progress: as on `Index`.
    """

    __slots__ = ()
    _TYPE = IndexType("MultiVectorIndex", "documents", SetRows.restore)

    def __init__(
        self,
        dim: int,
        *,
        storage: str = "auto",
        keywords: Any = None,
        language: str | None = None,
        seed: int = 0,
        description: str = "",
        threads: int | None = None,
        progress: bool = False,
        _encoder: FixedDimEncoder | None = None,
    ) -> None:
        hints.check_constructor("MultiVectorIndex", dim)
        options = checked_options(dim, storage, seed, description, keywords, language)
        if _encoder is not None:  # for benchmarks and tests; without it, each fit chooses one from the data
            _check_encoder(_encoder, options.dim)
        documents = Documents.empty(options.dim)
        self._begin(SetRows(options, _encoder, documents), SetSegment(documents), threads, progress)

    @classmethod
    def build(
        cls,
        documents: Any,
        ids: Any = None,
        *,
        metadata: Any = None,
        storage: str = "auto",
        keywords: Any = None,
        language: str | None = None,
        seed: int = 0,
        description: str | None = None,
        threads: int | None = None,
        progress: bool = False,
        _encoder: FixedDimEncoder | None = None,
    ) -> "MultiVectorIndex":
        """Index a list of 2-D arrays, each with a row for each of a document's vectors; or one 3-D array."""
        hints.check_rows_first("build", "documents", documents, ids)
        whole = sources.opened(documents, cls)
        documents, ids, metadata = _unpacked(whole, documents, ids, metadata)
        sets, single = as_sets(documents, None, "document")
        if single:
            raise ValueError(
                f"documents must be a list of 2-D arrays, not one of shape {sets.vectors.shape}: "
                "np.split(vectors, np.cumsum(counts)[:-1]) cuts stacked vectors into documents"
            )
        index = cls(
            sets.dim,
            storage=storage,
            seed=seed,
            threads=threads,
            progress=progress,
            _encoder=_encoder,
            **sources.settings(whole, description=description, keywords=keywords, language=language),
        )
        check_keywords(index._searcher().options, batch := batch_of(metadata, len(sets), False), len(sets))
        index.add(sets, ids, metadata=batch)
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
        return self._search(queries, (k, recall), (allow, exclude, where), group_by, threads)

    def _checked_queries(self, searcher: Searcher, queries: Any) -> tuple[np.ndarray, bool]:
        checked, single = as_queries(queries, searcher.options.dim)
        return np.fromiter(checked, object, len(checked)), single

    def _made_queries(self, searcher: SnapshotSearcher) -> list[evaluation.Queries]:
        snapshot, rng = searcher.snapshot, np.random.default_rng(0)
        own = rng.permutation(snapshot.view.rows)[:_MADE_QUERIES]
        made = (rng.permutation(vectors)[:_MADE_QUERY_VECTORS] for vectors in snapshot.rows.take(own))
        return [evaluation.Queries(np.fromiter(made, object, len(own)), snapshot.ids.of_rows(own))]

    # Changing

    def add(self, documents: Any, ids: Any = None, *, metadata: Any = None) -> np.ndarray:
        """Add one document or a list of them, and return their ids. Left out, ids count up and are never reused."""
        hints.check_rows_first("add", "documents", documents, ids)
        self._follow_file()
        documents, ids, metadata = _unpacked(sources.opened(documents, type(self), self), documents, ids, metadata)
        sets, single = as_sets(documents, self.dim, "document")
        return self._add(sets, len(sets), ids, batch_of(metadata, len(sets), single))

    def replace(self, where: Any, documents: Any, *, ids: Any = None, metadata: Any = None) -> np.ndarray:
        """Remove the documents that pass a filter and add these, as one change, and return the new ids."""
        old = passing(where, "replace")
        self._follow_file()
        documents, ids, metadata = _unpacked(sources.opened(documents, type(self), self), documents, ids, metadata)
        sets, single = as_sets(documents, self.dim, "document")
        return self._add(sets, len(sets), ids, batch_of(metadata, len(sets), single), in_place_of=old)

    def upsert(self, documents: Any, ids: Any = None, *, metadata: Any = None) -> np.ndarray:
        """Add documents, replacing those that have the same ids, and return the ids."""
        hints.check_rows_first("upsert", "documents", documents, ids)
        self._follow_file()
        documents, ids, metadata = _unpacked(sources.opened(documents, type(self), self), documents, ids, metadata)
        sets, single = as_sets(documents, self.dim, "document")
        if ids is None:
            raise TypeError("upsert needs ids, to know which documents to replace")
        return self._upsert(sets, len(sets), ids, batch_of(metadata, len(sets), single), None)

    def _checked_items(self, vectors: Any) -> tuple[Any, int]:
        sets = as_sets(vectors, self.dim, "document")[0]
        return sets, len(sets)

    def calibrate(self, queries: Any) -> None:
        """Tune `recall=` to real queries that differ from the documents. Up to 400 are used, and kept for merges."""
        self._follow_file()
        checked = as_queries(queries, self.dim)[0]
        if not checked:
            raise ValueError("calibrate needs at least one query, and does best with a few hundred")
        kept = [checked[i].copy() for i in np.random.default_rng(0).permutation(len(checked))[:SAMPLE]]
        self._collection.compact(kept)

    # Looking

    def get(self, ids: Any) -> Any:
        """Stored documents as a list of float32 arrays, or one array for a bare id. An unknown id is a KeyError."""
        return self._get(ids, list)

    @property
    def metric(self) -> str:
        return "chamfer"

    def __repr__(self) -> str:
        return f"<jlann.MultiVectorIndex of {len(self):,} sets, dim={self.dim}>"


MultiVectorIndex.__module__ = "jlann"  # so that pickles do not name a private module


def _unpacked(whole: Any, documents: Any, ids: Any, metadata: Any) -> tuple[Any, Any, Any]:
    """A source's sets, with its ids and fields where no others are given."""
    if not whole:
        return documents, ids, metadata
    return Sets(whole.vectors, whole.counts), whole.ids if ids is None else ids, sources.fields_of(whole, metadata)


def _check_encoder(encoder: Any, dim: int) -> None:
    if not isinstance(encoder, FixedDimEncoder):
        raise TypeError(f"_encoder must be a FixedDimEncoder or None, not {encoder!r}")
    if encoder.dim != dim:
        raise ValueError(f"the encoder is for vectors of {encoder.dim} dimensions, but these have {dim}")
    if encoder.size > MAX_DENSE_DIM:
        raise ValueError(f"the encodings have {encoder.size:,} numbers, and an index takes up to {MAX_DENSE_DIM:,}")
