"""The candidate stage: a segment of the documents' encodings, which is searched by inner product."""

from typing import NamedTuple

import numpy as np

from jlann._fitting import ingest
from jlann._fitting.options import Options
from jlann._metadata import Fields
from jlann._multivector.documents import Documents
from jlann._multivector.encoder import FixedDimEncoder
from jlann._segment.protocol import Coded, View, Workers
from jlann._segment.request import Request
from jlann._segment.rows import VectorRows
from jlann._segment.vector import VectorSegment
from jlann._stages.common import bitmap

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
    encoder: FixedDimEncoder
    encodings: VectorRows
    segment: VectorSegment
    rows: np.ndarray  # the document of each encoding

    @staticmethod
    def of(encoder: FixedDimEncoder, documents: Documents, seed: int, workers: Workers) -> "Candidates":
        rows, options = (
            np.arange(len(documents), dtype=np.int32),
            Options(encoder.size, "ip", "auto", None, "fitted", "int8", seed, False),
        )
        vectors = ingest.read(Encodings(encoder, documents, rows), options, *workers)
        encodings, segment, order = VectorRows(options, vectors).build(None, workers, False)
        return Candidates(encoder, encodings, segment, rows if order is None else rows[order])

    @property
    def nbytes(self) -> int:
        return self.segment.info()["index_bytes"] + self.encodings.vectors.nbytes

    def extended(
        self, documents: Documents, rows: np.ndarray, logged: Coded | None, threads: int | None
    ) -> tuple["Candidates", Coded]:
        encodings, step = self.encodings, max((1 << 22) // self.encoder.size, 1)
        for at in range(0, len(rows), step):
            source = Encodings(self.encoder, documents, rows[at : at + step])
            encodings = encodings.appended(encodings.checked(source), Workers(threads))
        segment, coded = self.segment.extended(encodings, logged, threads)
        return Candidates(self.encoder, encodings, segment, np.concatenate([self.rows, rows])), coded

    def view_of(self, rows: np.ndarray, live: int) -> View:
        """The encodings of these sorted documents, of so many that are not removed."""
        flags = np.isin(self.rows, rows, kind="table")
        if len(rows) == live:
            return View.of_live_rows(self.segment, Fields.empty(), len(flags), live, bitmap.pack(~flags))
        return View(self.segment, Fields.empty(), len(flags), live, live).only(np.flatnonzero(flags))

    def find(self, encoded: np.ndarray, count: int, threads: int | None = None, view: View | None = None) -> np.ndarray:
        """The rows of `count` candidates for one encoded query or for each, best first."""
        view = view or self.view_of(self.rows, len(self.rows))
        found = self.rows[self.segment.search(view, None, Request(count, _RECALL), np.atleast_2d(encoded), threads)[0]]
        return found if encoded.ndim == 2 else found[0]
