"""All rows at once: each one's nearest others, and the pairs that are close together."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jlann._index import radius
from jlann._index.radius import Edges, Find

Stored = Callable[[np.ndarray], Any]
"""From rows to their own vectors, as checked queries."""

_NUMBERS_AT_ONCE = 1 << 22  # in the queries and their answers. Fewer save memory, and more keep the threads busy.


def recall_with_self(k: int, recall: float) -> float:
    """What to ask of k + 1 neighbours, of which the row itself is an easy one, for this recall among the rest."""
    return 1 - (1 - recall) * k / (k + 1)


def neighbours(find: Find, stored: Stored, rows: np.ndarray, dim: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row in ascending order, the k nearest others and their distances; fewer if there are not k.

    The rows are searched for in the order given.
    """
    k = max(min(k, len(rows) - 1), 0)
    found, distances = np.empty((len(rows), k), np.int64), np.empty((len(rows), k), np.float32)
    places = np.sort(rows).searchsorted(rows)
    for some in _slices(len(rows) if k else 0, dim + k):
        found[places[some]], distances[places[some]] = without_own(rows[some], *find(stored(rows[some]), k + 1))
    return found, distances


def without_own(own: np.ndarray, rows: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each list of neighbours without its own row, or without its last if others crowded that row out."""
    keep = rows != own[:, None]
    keep[keep.all(axis=1), -1] = False
    shape = len(rows), rows.shape[1] - 1
    return rows[keep].reshape(shape), distances[keep].reshape(shape)


def pairs(find: Find, stored: Stored, rows: np.ndarray, dim: int, limit: float) -> Edges:
    """Each pair once, from its earlier row to its later, at the lesser distance if the two ways differ."""
    found = []
    for some in _slices(len(rows), dim):
        numbers, targets, distances = radius.within(find, stored(rows[some]), limit)
        sources = rows[some][numbers]
        edges = Edges(np.minimum(sources, targets), np.maximum(sources, targets), distances)
        found.append(edges.taken(sources != targets))
    edges = Edges.joined(found)
    edges = edges.taken(np.lexsort(edges[::-1]))
    return edges.taken((np.diff(edges.sources, prepend=-1) != 0) | (np.diff(edges.targets, prepend=-1) != 0))


def _slices(count: int, width: int) -> Iterator[slice]:
    step = max(_NUMBERS_AT_ONCE // width, 1024)
    return (slice(start, start + step) for start in range(0, count, step))
