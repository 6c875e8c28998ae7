"""Everything within a radius, from searches for ever more neighbours."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jlann._base import inputs

Find = Callable[[Any, int], tuple[np.ndarray, np.ndarray]]
"""From checked queries and k to each one's rows and distances: fewer than k only if there are no more."""

# A larger first k and faster growth take fewer rounds, but find more neighbours that are then thrown away.
_FIRST_K, _GROWTH = 16, 6
_NEIGHBOURS_AT_ONCE = 1 << 22


class Edges(NamedTuple):
    """Sorted by source."""

    sources: np.ndarray
    targets: np.ndarray
    distances: np.ndarray

    @staticmethod
    def joined(parts: Iterable["Edges"]) -> "Edges":
        none = Edges(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.float32))
        return Edges(*map(np.concatenate, zip(none, *parts, strict=True)))

    def taken(self, which: np.ndarray) -> "Edges":
        return Edges(*(array[which] for array in self))

    def by_source(self, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
        bounds = self.sources.searchsorted(np.arange(count + 1)).tolist()
        return [(self.targets[start:stop], self.distances[start:stop]) for start, stop in pairwise(bounds)]


def checked_radius(radius: Any, metric: str) -> float:
    radius = inputs.real("radius", radius)
    if radius < 0 and metric in ("cosine", "l2"):
        raise ValueError(f"radius must not be negative under {metric}, but is {radius}")
    return radius


def within(find: Find, queries: Any, radius: float) -> Edges:
    """From each query's number to its rows, nearest first. It asks for more until the last is outside the radius."""
    with np.errstate(over="ignore"):
        limit = np.float32(radius)
    found, left, k = [], np.arange(queries.shape[0]), _FIRST_K
    while len(left):
        step, unfinished = max(1, _NEIGHBOURS_AT_ONCE // k), []
        for some in (left[at : at + step] for at in range(0, len(left), step)):
            rows, distances = find(queries[some], k)
            inside = distances <= limit
            full = inside.sum(axis=1) == k
            inside[full] = False
            found.append(Edges(some[inside.nonzero()[0]], rows[inside], distances[inside]))
            unfinished.append(some[full])
        left, k = np.concatenate(unfinished), _GROWTH * k
    if len(found) == 1:
        return found[0]
    edges = Edges.joined(found)
    return edges.taken(np.argsort(edges.sources, kind="stable"))
