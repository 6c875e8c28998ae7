"""The sets that an index keeps for reranking."""

from typing import Any

import numpy as np

from jlann._base.threads import map_chunks
from jlann._fitting import ingest
from jlann._fitting.options import MAX_ROWS, Options
from jlann._fitting.passes import chunk_rows
from jlann._multivector.sets import Sets, in_range
from jlann._simd import Struct, inline, view
from jlann._stages.common.storage import UINT8, AppendBuffer, Store, row_of


class Documents(Struct):
    """The document in row i has the `vectors` from bound i up to bound i + 1. Appending leaves this object as it is."""

    vectors: Store
    bounds: AppendBuffer  # an int64 in each row

    @staticmethod
    def of(vectors: Store, bounds: np.ndarray) -> "Documents":
        return Documents(vectors, AppendBuffer.of(_as_bytes(bounds)))

    @staticmethod
    def empty(dim: int) -> "Documents":
        return Documents.of(Store.of(UINT8, dim), np.zeros(1, np.int64))

    def __len__(self) -> int:
        return self.bounds.count - 1

    @property
    def mean_size(self) -> float:
        return len(self.vectors) / max(len(self), 1)

    def appended(self, sets: Sets, options: Options, threads: int | None, progress: bool) -> "Documents":
        old, added = len(self.vectors), int(sets.bounds[-1])
        if old + added > MAX_ROWS:
            raise ValueError(f"an index holds up to {MAX_ROWS:,} vectors in all its sets: shard the data")
        with sets.naming():
            if old:
                rows = ingest.checked_rows(self.vectors, sets.vectors)
                vectors = ingest.appended(self.vectors, rows, options, threads)
            else:
                vectors = ingest.read(sets.vectors, options, threads, progress)

            def check(start: int, stop: int) -> None:
                in_range(vectors.take(old + np.arange(start, stop, dtype=np.int64)), start)

            map_chunks(check, added, chunk_rows(options.dim), threads)
        return Documents(vectors, self.bounds.appended(_as_bytes(old + sets.bounds[1:])))

    def gathered(self, rows: np.ndarray, threads: int | None) -> "Documents":
        """Just these documents."""
        members, bounds = self.members(rows)
        return Documents.of(ingest.gathered(self.vectors, members, threads), bounds)

    def members(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where these documents' vectors are stored, and each document's bounds in that list."""
        starts, stops = (self.bounds.take(at).view(np.int64).ravel() for at in (rows, rows + 1))
        bounds = np.concatenate([[0], np.cumsum(stops - starts)])
        return np.repeat(starts - bounds[:-1], stops - starts) + np.arange(bounds[-1], dtype=np.int64), bounds

    def take(self, rows: np.ndarray) -> list[np.ndarray]:
        """Documents as new float32 arrays."""
        members, bounds = self.members(rows)
        return np.split(self.vectors.take(members), bounds[1:-1]) if len(rows) else []


def _as_bytes(bounds: np.ndarray) -> np.ndarray:
    return bounds.view(np.uint8).reshape(-1, 8)


@inline
def bound(documents: Documents, row: Any) -> int:
    return view(row_of(documents.bounds, row), np.int64)[0]
