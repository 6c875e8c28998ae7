"""Everything within a radius, from searches for ever more neighbours."""

from collections.abc import Callable, Iterator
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
    """For some of the queries. Each has a line of rows and distances, of which its count are within the radius."""

    numbers: np.ndarray
    rows: np.ndarray
    distances: np.ndarray
    counts: np.ndarray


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
            counts = (distances <= limit).sum(axis=1)
            if (full := counts == k).any():
                unfinished.append(some[full])
                some, rows, distances, counts = (array[~full] for array in (some, rows, distances, counts))
            yield Answers(some, rows, distances, counts)
        left, k = np.concatenate(unfinished) if unfinished else left[:0], _GROWTH * k


def within(find: Find, queries: Any, radius: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each query's rows and distances, nearest first."""
    found = {
        number: (batch.rows[at, :count].copy(), batch.distances[at, :count].copy())
        for batch in answers(find, queries, radius)
        for at, (number, count) in enumerate(zip(batch.numbers.tolist(), batch.counts.tolist(), strict=True))
    }
    return [found[number] for number in range(len(found))]
