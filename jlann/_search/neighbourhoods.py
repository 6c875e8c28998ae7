"""The rows within a radius of stored rows: what `pairs` and `duplicates` are made from."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from jlann._search import radius
from jlann._search.graph import AllRows, chunks
from jlann._search.multi_index import MultiIndex
from jlann._simd import Floats, Ints, Longs, Struct


class Adjacency(Struct):
    """Each row's neighbours are `rows[starts[row] : stops[row]]`."""

    starts: Longs
    stops: Longs
    rows: Ints
    distances: Floats


class Neighbourhoods:
    """Those of the rows that have been searched so far. The other rows' starts are −1."""

    def __init__(self, rows: AllRows, dim: int, metric: str, limit: float, threads: int | None) -> None:
        self.ids, self.order, self._dim = rows.ids, rows.order, dim
        tables = MultiIndex.of(rows, dim, limit, threads) if metric == "hamming" else None
        self._as_queries = (tables or rows).as_queries
        self._answers = tables.answers if tables else partial(radius.answers, rows.find, radius=limit)
        starts, stops = np.full((2, len(rows.ids)), -1, np.int64)
        self.lists, self._used = Adjacency(starts, stops, np.zeros(0, np.int32), np.zeros(0, np.float32)), 0

    def search(self, rows: np.ndarray) -> None:
        """Find these rows' neighbourhoods. Copies share one search and one list."""
        starts, stops = self.lists.starts, self.lists.stops
        for some in chunks(rows, self._dim):
            queries = self._as_queries(some)
            originals = _first_copies(queries)
            distinct = np.flatnonzero(originals == np.arange(len(some)))
            for found in self._answers(queries[distinct]):
                self._keep(some[distinct[found.numbers]], found)
            starts[some], stops[some] = starts[some[originals]], stops[some[originals]]

    def _keep(self, own: np.ndarray, found: radius.Answers) -> None:
        lists = self.lists
        lists.stops[own] = self._used + found.counts.cumsum(dtype=np.int64)
        lists.starts[own] = lists.stops[own] - found.counts
        start, self._used = self._used, self._used + len(found.rows)
        for array, new in ((lists.rows, found.rows), (lists.distances, found.distances)):
            if self._used > len(array):
                array.resize(self._used + self._used // 8, refcheck=False)  # in place, so never twice in memory
            array[start : self._used] = new
        self.lists = Adjacency(lists.starts, lists.stops, lists.rows, lists.distances)  # which may have moved


def _first_copies(queries: Any) -> np.ndarray:
    """For each hash, dense row, sparse row or set of vectors, the number of the first that equals it."""
    if isinstance(queries, np.ndarray):
        contents = (query.tobytes() for query in queries)
    else:
        spans = (slice(*bounds) for bounds in pairwise(queries.indptr.tolist()))
        contents = (queries.indices[span].tobytes() + queries.data[span].tobytes() for span in spans)
    firsts: dict[bytes, int] = {}
    return np.array([firsts.setdefault(content, number) for number, content in enumerate(contents)], np.int64)
