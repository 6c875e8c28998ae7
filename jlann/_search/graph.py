"""All rows at once: each one's nearest others, and the pairs that are close together."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jlann._search import radius
from jlann._search.hits import Hits
from jlann._search.radius import Edges, Find

_NUMBERS_AT_ONCE = 1 << 22  # in the queries and their answers. Fewer save memory, and more keep the threads busy.


class AllRows(NamedTuple):
    """An index whose rows are known by their positions in `ids`."""

    ids: np.ndarray
    order: np.ndarray  # in which they are quickest to use as queries
    as_queries: Callable[[np.ndarray], Any]
    find: Find

    def chunks(self, width: int) -> Iterator[np.ndarray]:
        step = max(_NUMBERS_AT_ONCE // width, 1024)
        return (self.order[start : start + step] for start in range(0, len(self.order), step))


def recall_with_self(k: int, recall: float) -> float:
    """What to ask of k + 1 neighbours, of which the row itself is an easy one, for this recall among the rest."""
    return 1 - (1 - recall) * k / (k + 1)


def neighbours(rows: AllRows, dim: int, k: int) -> Hits:
    """For each row, the k nearest others; fewer if there are not k."""
    shape = len(rows.ids), max(min(k, len(rows.ids) - 1), 0)
    found, distances = np.empty(shape, np.int64), np.empty(shape, np.float32)
    for some in rows.chunks(dim + shape[1]) if found.size else ():
        found[some], distances[some] = without_own(some, *rows.find(rows.as_queries(some), shape[1] + 1))
    return Hits(rows.ids[found], distances)


def without_own(own: np.ndarray, rows: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each list of neighbours without its own row, or without its last if others crowded that row out."""
    keep = rows != own[:, None]
    keep[keep.all(axis=1), -1] = False
    shape = len(rows), rows.shape[1] - 1
    return rows[keep].reshape(shape), distances[keep].reshape(shape)


def pairs(rows: AllRows, dim: int, limit: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair once, from its earlier id to its later, at the lesser distance if the two ways differ."""
    found = []
    for some in rows.chunks(dim):
        numbers, targets, distances = radius.within(rows.find, rows.as_queries(some), limit)
        sources = some[numbers]
        edges = Edges(np.minimum(sources, targets), np.maximum(sources, targets), distances)
        found.append(edges.taken(sources != targets))
    edges = Edges.joined(found)
    edges = edges.taken(np.lexsort(edges[::-1]))
    edges = edges.taken((np.diff(edges.sources, prepend=-1) != 0) | (np.diff(edges.targets, prepend=-1) != 0))
    return rows.ids[edges.sources], rows.ids[edges.targets], edges.distances
