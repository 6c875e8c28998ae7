"""The dense or sparse vectors of an index, and the choice of which segment to build from them."""

import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from jlann._base import forks, inputs
from jlann._base.extras import require
from jlann._file.container import Contents, IndexFileError
from jlann._fitting import codebooks, ingest, rounding
from jlann._fitting.budget import SMALLEST, require_room, shortfall
from jlann._fitting.fit import fit
from jlann._fitting.options import MAX_ROWS, Options
from jlann._fitting.persist import Arrays, Facts
from jlann._fitting.stores import flatten_store, restore_store
from jlann._segment.buckets import Buckets
from jlann._segment.delta import DRIFT
from jlann._segment.flat import Flat
from jlann._segment.protocol import Workers
from jlann._segment.vector import VectorSegment
from jlann._stages.common.storage import BITS, FORMATS, ROUNDED, SPARSE, UINT8, Store

_FEWEST_STRANGERS = 100  # rows of a new kind that small storage fits centres to
_NO_SIZES = np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class VectorRows:
    """See `protocol.Rows`."""

    options: Options
    vectors: Store
    queries: Store | None = None  # those given to `calibrate`
    fewest_indexed = SMALLEST

    @staticmethod
    def empty(options: Options) -> tuple["VectorRows", Flat]:
        vectors = Store.of(UINT8, options.dim)
        return VectorRows(options, vectors), Flat(options, vectors)

    def __len__(self) -> int:
        return len(self.vectors)

    def take(self, rows: np.ndarray) -> Any:
        return self.vectors.take(rows)

    # Adding

    @property
    def _is_blank(self) -> bool:
        """Whether it has yet to learn if its rows are dense or sparse."""
        return not len(self.vectors) and self.vectors.format != SPARSE

    def checked(self, items: Any) -> Any:
        """The first rows may stay on disk, and so may many later ones."""
        inputs.check_shape(items.shape, self.options.dim, "vectors")  # the file may just have been replaced
        if items.shape[0] >= len(self) and not inputs.is_sparse(items):
            require_room(self.options, len(self) + items.shape[0])
        if self._is_blank or ingest.is_read_in_parts(self.vectors, items):
            return items
        if self.options.is_binary:
            return ingest.checked_bits(self.vectors, items)
        ingest.check_size(items := ingest.checked_rows(self.vectors, items), self.options)
        return items

    def prepared_for(self, items: Any, workers: Workers) -> "VectorRows | None":
        """Small storage is first rounded in a merge, and gets centres before it rounds many rows that lack them."""
        count = items.shape[0]
        if self.vectors.format != ROUNDED:
            return self if self.options.is_small and 0 < len(self) >= SMALLEST - count else None
        strangers = ingest.strangers_among(self.vectors, items)
        if count >= max(len(self) / 2, SMALLEST) or strangers >= max(DRIFT * len(self), _FEWEST_STRANGERS):
            return replace(self, vectors=ingest.with_centres_for(self.vectors, items, self.options, workers.threads))
        if strangers > count / 2:
            warnings.warn(
                f'most of these rows are unlike those in the index, so storage="{self.options.storage}" rounds them '
                f"coarsely. A call that adds {DRIFT:.0%} as many rows as there are would first get centres for them",
                stacklevel=2,
            )
        return None

    def appended(self, items: Any, workers: Workers) -> "VectorRows":
        if len(self) + items.shape[0] > MAX_ROWS:
            raise ValueError(f"an index holds up to {MAX_ROWS:,} rows: shard the data")
        if isinstance(items, rounding.Logged):
            vectors = rounding.with_logged(self.vectors, items)
        elif not self._is_blank and ingest.is_read_in_parts(self.vectors, items):
            vectors = ingest.appended_in_parts(self.vectors, items, self.options, *workers)
        elif not self._is_blank:
            vectors = ingest.appended(self.vectors, items, self.options, workers.threads)
        elif self.options.links and inputs.is_sparse(items):
            raise ValueError("links=True is for dense vectors; leave it out for sparse ones")
        else:
            vectors = ingest.read(items, self.options, *workers)
            if inputs.is_a(items, "jlann._read.rows", "Rows"):
                items.release()
        return VectorRows(self.options, vectors, self.queries)

    def with_queries(self, queries: Any) -> "VectorRows":
        inputs.check_shape(queries.shape, self.options.dim, "queries")
        return replace(self, queries=ingest.read(queries, replace(self.options, storage="auto", memory=None), 1, False))

    # Building

    def build(
        self, rows: np.ndarray | None, workers: Workers, is_followed: bool
    ) -> tuple["VectorRows", VectorSegment, np.ndarray | None]:
        vectors = self.vectors if rows is None else self._copied(rows, workers, is_followed)
        if len(vectors) < SMALLEST:
            return replace(self, vectors=vectors), Flat(self.options, vectors), None
        exact = _exact_segment(self.options, vectors, len(vectors))
        if exact.beats_buckets():
            return replace(self, vectors=vectors), exact, None
        fitted, vectors, order = fit(vectors, self.options, self.queries, rows is not None, *workers)
        return (
            replace(self, vectors=vectors),
            Buckets.of(_exact_segment(self.options, vectors, len(vectors)), fitted),
            order,
        )

    def _copied(self, rows: np.ndarray, workers: Workers, is_followed: bool) -> Store:
        if fault := shortfall(self.options, len(rows)):
            warnings.warn(f"{fault}. The index will take more than its budget", RuntimeWarning, stacklevel=2)
        mapped = self.vectors.mapped or self.options.memory is not None
        vectors = ingest.gathered(replace(self.vectors, mapped=mapped), rows, workers.threads)
        return self._rounded(vectors, workers, is_followed) if self.options.is_small else vectors

    def _rounded(self, vectors: Store, workers: Workers, is_followed: bool) -> Store:
        """A merge's copy of small storage. Rows that were too few to be rounded are rounded now, and no others."""
        count, options = len(vectors), self.options
        if vectors.format != ROUNDED:
            if count < SMALLEST:
                return vectors
            return ingest.round_all(ingest.reader_of(vectors), count, options, vectors.mapped, *workers)
        if not count:
            return Store.of(UINT8, options.dim)
        if not is_followed:
            vectors = codebooks.without_unused_centres(vectors)
        if count < SMALLEST:
            return rounding.shared_with(vectors, None, workers.threads)
        return codebooks.with_more_centres(vectors, vectors, count, options.seed, workers.threads)

    # In the log and the file

    def to_log(self, items: Any) -> tuple[np.ndarray, np.ndarray]:
        """The sizes of sparse rows count both their columns and their values."""
        if self.vectors.format == ROUNDED:
            return _NO_SIZES, rounding.logged(self.vectors, items.shape[0])
        if ingest.is_read_in_parts(self.vectors, items):
            items = ingest.checked_rows(self.vectors, items)
        if self.vectors.format != SPARSE:
            return _NO_SIZES, narrowed(self.vectors, items)
        columns = items.indices.astype(np.int32).view(np.float32)
        return 2 * np.diff(items.indptr), np.stack([columns, items.data], axis=1)

    def from_log(self, count: int, sizes: np.ndarray, values: np.ndarray) -> Any:
        shape = count, self.options.dim
        if self.vectors.format == ROUNDED:
            return rounding.Logged.of(self.vectors, values.astype(np.uint8).reshape(count, -1))
        if self.vectors.format == BITS:
            return values.astype(np.uint8).reshape(count, self.vectors.rows.base.shape[1])
        if self.vectors.format != SPARSE:
            return ingest.checked_rows(self.vectors, values.reshape(shape))
        columns, numbers = values.reshape(-1, 2).T.copy()
        arrays = numbers, columns.view(np.int32), np.concatenate([[0], sizes.cumsum() // 2])
        rows = require("scipy.sparse", "sparse", "a sparse index").csr_array(arrays, shape=shape)
        rows.check_format()
        return ingest.checked_rows(self.vectors, rows)

    def info(self) -> dict[str, Any]:
        stored = {"stored_as": self.vectors.stored_as, "vector_bytes": self.vectors.nbytes}
        return {**self.options.info(), **stored, "calibrated": self.queries is not None}

    def flatten(self, facts: Facts, arrays: Arrays) -> None:
        facts.update(options=asdict(self.options))
        for name, store in (("queries", self.queries), ("vectors", self.vectors)):
            if store is not None:
                flatten_store(name, store, facts, arrays)

    @staticmethod
    def restore(file: Contents, count: int) -> tuple["VectorRows", VectorSegment]:
        try:
            options = Options.checked(**file.facts.get("options"))
        except (TypeError, ValueError) as error:
            raise IndexFileError(f"{file.name} is damaged: its options cannot be read") from error
        vectors = restore_store(file, "vectors", options.dim, count, options.metric_code)
        fits = vectors.format == SPARSE or not count or (vectors.format == BITS) == options.is_binary
        file.require(fits, "its vectors do not suit its metric")
        is_rounded = vectors.format == ROUNDED and vectors.stored_as == options.storage
        file.require(is_rounded or vectors.format != ROUNDED, "its vectors do not suit its storage")
        file.require(is_rounded == options.is_small or "blocks" not in file.names(), "its vectors are not rounded")
        queries = restore_store(file, "queries", options.dim, None) if "queries" in file.names() else None
        rows = VectorRows(options, vectors, queries)
        if "built_rows" not in file.facts:
            return rows, Flat(options, vectors)
        exact = _exact_segment(options, vectors, file.fact("built_rows", int, 1, count))
        return rows, Buckets.restore(file, exact) if "blocks" in file.names() else exact


def _exact_segment(options: Options, vectors: Store, built: int) -> Flat:
    if vectors.format != SPARSE:
        return Flat(options, vectors)
    with forks.postponed:
        from jlann._segment.inverted import InvertedLists

    return InvertedLists.of(options, vectors, built)


def narrowed(vectors: Store, rows: np.ndarray) -> np.ndarray:
    """Float32 rows in the type of a store, if that keeps every bit."""
    if (name := FORMATS[vectors.format]) in ("uint8", "int8", "float16"):
        with np.errstate(over="ignore", invalid="ignore"):
            narrow = rows.astype(name)
        if narrow.astype(np.float32).tobytes() == rows.tobytes():
            return narrow
    return rows
