"""Sample queries whose nearest documents are known, on which an encoder is chosen and `recall=` is measured."""

from typing import NamedTuple

import numpy as np

from jlann._multivector.candidates import outside
from jlann._multivector.chamfer import search_exactly
from jlann._multivector.documents import Documents

_LENGTHS = (1, 4, 32)  # of made queries, up to ColBERT's: more lengths fit each query better, and slow the build
_FEWEST = 100  # queries of each length
_WORK = 1e11  # queries times stored numbers, past which there are fewer queries
_KNOWN = 2000  # nearest documents of each query: more describe late candidates better, and take more memory
_UNRELATED = 300  # the rank of a document that is taken to be no copy: more allows for more copies, but hides others


class SetSample(NamedTuple):
    """Queries of one kind, with the rows and distances of each one's nearest documents.

    A query is tried once for each entry of `hidden`, as if the rows that it lists for that query were not there.
    """

    queries: list[np.ndarray]
    rows: np.ndarray
    distances: np.ndarray
    hidden: list[list[np.ndarray]]

    @staticmethod
    def given(queries: list[np.ndarray], documents: Documents, live: np.ndarray, threads: int | None) -> "SetSample":
        nearest = search_exactly(documents, live, queries, min(_KNOWN, len(live)), threads)
        return SetSample(queries, *nearest, [[live[:0]] * len(queries)])

    @property
    def length(self) -> float:
        return sum(map(len, self.queries)) / len(self.queries)

    def truth(self, hidden: list[np.ndarray], k: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and distances of each query's k nearest documents that are not hidden."""
        near = self.rows[:, : k + max(map(len, hidden))]
        places = np.array([np.flatnonzero(outside(*pair))[:k] for pair in zip(near, hidden, strict=True)])
        return np.take_along_axis(self.rows, places, 1), np.take_along_axis(self.distances, places, 1)


def held_out(documents: Documents, most: int, rng: np.random.Generator, threads: int | None) -> list[SetSample]:
    """Parts of documents as queries, the shortest first.

    Each is tried without its own document, and again without the copies and overlapping chunks of that, which a query
    from another text would not have.
    """
    affordable = int(_WORK / (len(documents.vectors) * documents.vectors.dim))
    own = rng.choice(len(documents), min(max(affordable, _FEWEST), most), replace=False)[:, None]
    longest = [rng.permutation(documents.take(row)[0])[: _LENGTHS[-1]].copy() for row in own]
    lengths = np.unique(np.minimum(_LENGTHS, max(map(len, longest))))
    everything = np.arange(len(documents))
    samples = [
        SetSample.given([query[:length] for query in longest], documents, everything, threads) for length in lengths
    ]

    rows, distances = samples[-1].rows, samples[-1].distances
    halfway = (distances[:, :1] + distances[:, min(_UNRELATED, len(documents) // 5), None]) / 2
    related = [np.union1d(row, some[near]) for row, some, near in zip(own, rows, distances < halfway, strict=True)]
    return [sample._replace(hidden=[list(own), related]) for sample in samples]
