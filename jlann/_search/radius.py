"""Everything within a radius, from searches for ever more neighbours."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jlann._base import inputs

Find = Callable[[Any, int], tuple[np.ndarray, np.ndarray]]
"""From checked queries and k to each one's rows and distances: fewer than k only if there are no more."""

# A larger first k and faster growth take fewer rounds, but find more neighbours that are then thrown away.
_FIRST_K, _GROWTH = 16, 6
_NEIGHBOURS_AT_ONCE = 1 << 19
_LARGEST = float(np.finfo(np.float32).max)


class Answers(NamedTuple):
    """For some of the queries. Their rows within the radius lie end to end, and `counts` says how many each has."""

    numbers: np.ndarray
    counts: np.ndarray
    rows: np.ndarray
    distances: np.ndarray


def checked_radius(radius: Any, metric: str) -> float:
    radius = inputs.real("radius", radius)
    if radius < 0 and metric in ("cosine", "l2", *inputs.BINARY_METRICS):
        raise ValueError(f"radius must not be negative under {metric}, but is {radius}")
    return radius


def answers(find: Find, queries: Any, radius: float) -> Iterator[Answers]:
    """Each query once, in no order. It asks for more neighbours until the last is outside the radius."""
    limit = np.float32(radius if abs(radius) <= _LARGEST else radius * np.inf)
    left, k = np.arange(queries.shape[0]), _FIRST_K
    while len(left):
        step, unfinished = max(1, _NEIGHBOURS_AT_ONCE // k), []
        for some in (left[at : at + step] for at in range(0, len(left), step)):
            rows, distances = find(queries if len(some) == queries.shape[0] else queries[some], k)
            inside = distances <= limit
            counts = inside.sum(axis=1)
            inside[full := counts == k] = False
            unfinished.append(some[full])
            yield Answers(some[~full], counts[~full], rows[inside], distances[inside])
        left, k = np.concatenate(unfinished), _GROWTH * k


def within(find: Find, queries: Any, radius: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each query's rows and distances, nearest first."""
    found = {}
    for numbers, counts, rows, distances in answers(find, queries, radius):
        for number, (start, stop) in zip(numbers.tolist(), pairwise([0, *counts.cumsum().tolist()]), strict=True):
            found[number] = rows[start:stop], distances[start:stop]
    return [found[number] for number in range(len(found))]
