"""The candidate stage: an inner-product `Index` of the documents' encodings, whose ids are their rows."""

from typing import Any, NamedTuple

import numpy as np

from jlann._index import Index
from jlann._multivector.documents import Documents
from jlann._multivector.encoder import FixedDimEncoder

_RECALL = 0.99  # among the encodings: a lost candidate costs far more to make up for than to find


def outside(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of the rows are not among the others: `~np.isin`, which is many times slower on short lists."""
    if not len(others):
        return np.ones(len(rows), bool)
    others = np.sort(others)
    return others.take(others.searchsorted(rows), mode="clip") != rows


class Encodings:
    """Some documents' encodings, made as they are sliced, so that the floats are never all in memory."""

    def __init__(self, encoder: FixedDimEncoder, documents: Documents, rows: np.ndarray) -> None:
        self._encoder, self._documents, self._rows = encoder, documents, rows
        self.shape, self.dtype = (len(rows), encoder.size), np.dtype(np.float32)

    def __getitem__(self, some: slice) -> np.ndarray:
        members, bounds = self._documents.members(self._rows[some])
        out = np.empty((len(bounds) - 1, self.shape[1]), np.float32)
        for start, stop in self._encoder._runs(bounds):
            vectors = self._documents.vectors.take(members[bounds[start] : bounds[stop]])
            out[start:stop] = self._encoder._encode(vectors, bounds[start : stop + 1] - bounds[start], False)
        return out


class Candidates(NamedTuple):
    """It never changes: a write is made to a twin of the index."""

    encoder: FixedDimEncoder
    encodings: Index

    @staticmethod
    def of(
        encoder: FixedDimEncoder, documents: Documents, seed: int, threads: int | None, progress: bool
    ) -> "Candidates":
        source = Encodings(encoder, documents, np.arange(len(documents)))
        encodings = Index.build(
            source, "ip", storage="int8", links=False, seed=seed, threads=threads, progress=progress
        )
        return Candidates(encoder, encodings)

    def added(self, documents: Documents, rows: np.ndarray, threads: int | None) -> "Candidates":
        twin, step = self._twin(threads), max((1 << 22) // self.encoder.size, 1)
        for some in np.split(rows, range(step, len(rows), step)):
            twin.add(Encodings(self.encoder, documents, some), some)
        return Candidates(self.encoder, twin)

    def without(self, rows: np.ndarray, threads: int | None) -> "Candidates":
        twin = self._twin(threads)
        twin.remove(rows)
        return Candidates(self.encoder, twin)

    def find(self, encoded: np.ndarray, count: int, threads: int | None = None, **filters: Any) -> np.ndarray:
        """The rows of `count` candidates for each encoded query, best first."""
        return self.encodings.search(encoded, count, recall=_RECALL, threads=threads, **filters).ids

    def _twin(self, threads: int | None) -> Index:
        twin = Index(self.encoder.size, "ip", threads=threads)
        twin._snapshot, twin._refits = self.encodings._snapshot, False
        return twin
