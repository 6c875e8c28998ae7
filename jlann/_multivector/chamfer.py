"""The exact Chamfer sum: over a query's vectors, of the largest inner product with one of a document's."""

import math

import numpy as np

from jlann._base.threads import map_chunks
from jlann._file.container import IndexFileError
from jlann._multivector.documents import Documents, bound
from jlann._multivector.products import PANEL, TILE, tile_products, to_panels
from jlann._multivector.sets import runs
from jlann._simd import FloatRows, Floats, Longs, inline, kernel, load, maximum, store, subroutine
from jlann._stages.common.storage import decode

_GROUP_NUMBERS = 1 << 16  # of the queries that are scored together, and stay in a core's cache
_CHUNK_NUMBERS = 1 << 23  # of the documents that one call of the kernel reads


def rerank(documents: Documents, rows: np.ndarray, query: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The k of these sorted rows that are nearest to one query, and their distances. Ties go to the lower row."""
    found, distances = _nearest(documents, rows, query, np.array([0, len(query)], np.int64), k)
    return found[0], distances[0]


def search_exactly(
    documents: Documents, rows: np.ndarray, queries: list[np.ndarray], k: int, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """`rerank` for many queries, which share each pass over the documents."""
    found = np.empty((len(queries), k), np.int64)
    distances = np.empty((len(queries), k), np.float32)
    bounds = np.cumsum([0, *map(len, queries)], dtype=np.int64)
    groups = runs(bounds, _GROUP_NUMBERS // documents.vectors.dim, 32)

    def answer(group: int, _: int) -> None:
        start, stop = groups[group]
        vectors = np.concatenate(queries[start:stop])
        within = bounds[start : stop + 1] - bounds[start]
        found[start:stop], distances[start:stop] = _nearest(documents, rows, vectors, within, k)

    map_chunks(answer, len(groups), 1, threads)
    return found, distances


def _nearest(
    documents: Documents, rows: np.ndarray, vectors: np.ndarray, bounds: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray]:
    distances = Scorer(documents, vectors, bounds)(rows)
    places = np.array([_smallest(column, k) for column in distances.T])
    return rows[places], distances[places, np.arange(len(places))[:, None]]


def best_of(rows: np.ndarray, distances: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The k nearest of rows in any order. Ties go to the lower row."""
    places = np.lexsort((rows, distances))[:k]
    return rows[places], distances[places]


class Scorer:
    """The distances from some queries, whose vectors lie between `bounds`, to any documents. For one thread."""

    def __init__(self, documents: Documents, vectors: np.ndarray, bounds: np.ndarray | None = None) -> None:
        self._documents, self._panels = documents, to_panels(vectors)
        self._bounds = np.array([0, len(vectors)], np.int64) if bounds is None else bounds
        tile = np.zeros((TILE, vectors.shape[1]), np.float32)
        products = np.empty((TILE + 1, len(self._panels) * PANEL), np.float32)
        self._scratch = tile, products, np.empty(TILE, np.int64)
        self._step = max(int(_CHUNK_NUMBERS / (documents.mean_size * vectors.shape[1])), 1)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """A row for each document, and a column for each query."""
        distances = np.empty((len(rows), len(self._bounds) - 1), np.float32)
        for at in range(0, len(rows), self._step):
            some = np.ascontiguousarray(rows[at : at + self._step], np.int64)
            _chamfer(self._documents, some, self._panels, self._bounds, *self._scratch, distances[at : at + self._step])
        if not np.isfinite(distances).all():
            raise IndexFileError("the index is damaged: it holds vectors that are not finite")
        return distances


def _smallest(values: np.ndarray, k: int) -> np.ndarray:
    if len(values) < 256:
        return values.argsort(kind="stable")[:k]
    places = np.flatnonzero(values <= np.partition(values, k - 1)[k - 1])
    return places[values[places].argsort(kind="stable")[:k]]


@subroutine
def _multiply(tile: FloatRows, panels: FloatRows, products: FloatRows) -> None:
    """products[i, j] = ⟨row i of the tile, query vector j⟩."""
    for panel in range(len(panels)):
        sums = tile_products(tile, panels[panel])
        for i in range(TILE):
            store(products[i], panel * PANEL, sums[i])


@inline
def _finish(best: Floats, bounds: Longs, distances: Floats) -> None:
    """Sum each query's best products, and clear them for the next document."""
    for query in range(len(distances)):
        total = 0.0
        for j in range(bounds[query], bounds[query + 1]):
            total += best[j]
        distances[query] = 0.0 - total
    best[:] = -math.inf


@kernel
def _chamfer(
    documents: Documents,
    rows: Longs,
    panels: FloatRows,
    bounds: Longs,
    tile: FloatRows,
    products: FloatRows,
    owners: Longs,
    distances: FloatRows,
) -> None:
    """distances[i, q] = minus the Chamfer sum of query q with the document in rows[i].

    The documents' vectors stream through the tile six at a time, whichever document each belongs to, so that short
    documents waste none of it. `owners` holds i for a document's last vector, and −1 for the others.
    """
    best = products[TILE]
    best[:] = -math.inf
    filled = 0
    for i in range(len(rows)):
        last = bound(documents, rows[i] + 1) - 1
        for vector in range(bound(documents, rows[i]), last + 1):
            decode(documents.vectors, vector, tile[filled])
            owners[filled] = i if vector == last else -1
            filled += 1
            if filled == TILE or (vector == last and i == len(rows) - 1):
                _multiply(tile, panels, products)
                for slot in range(filled):
                    for j in range(0, len(best), PANEL):
                        store(best, j, maximum(load(best, j, PANEL), load(products[slot], j, PANEL)))
                    if owners[slot] >= 0:
                        _finish(best, bounds, distances[owners[slot]])
                filled = 0
