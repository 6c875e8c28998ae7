"""All rows at once: each one's nearest others."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jlann._search.hits import Hits
from jlann._search.radius import Find

_NUMBERS_AT_ONCE = 1 << 22  # in the queries and their answers. Fewer save memory, and more keep the threads busy.


class AllRows(NamedTuple):
    """An index whose rows are known by their positions in `ids`."""

    ids: np.ndarray
    order: np.ndarray  # in which they are quickest to use as queries
    as_queries: Callable[[np.ndarray], Any]
    find: Find


def chunks(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    step = max(_NUMBERS_AT_ONCE // width, 1024)
    return (rows[start : start + step] for start in range(0, len(rows), step))


def recall_with_self(k: int, recall: float) -> float:
    """What to ask of k + 1 neighbours, of which the row itself is an easy one, for this recall among the rest."""
    return 1 - (1 - recall) * k / (k + 1)


def neighbours(rows: AllRows, dim: int, k: int) -> Hits:
    """For each row, the k nearest others; fewer if there are not k."""
    shape = len(rows.ids), max(min(k, len(rows.ids) - 1), 0)
    found, distances = np.empty(shape, np.int64), np.empty(shape, np.float32)
    for some in chunks(rows.order, dim + shape[1]) if found.size else ():
        found[some], distances[some] = without_own(some, *rows.find(rows.as_queries(some), shape[1] + 1))
    return Hits(rows.ids[found], distances)


def without_own(own: np.ndarray, rows: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each list of neighbours without its own row, or without its last if others crowded that row out."""
    keep = rows != own[:, None]
    keep[keep.all(axis=1), -1] = False
    shape = len(rows), rows.shape[1] - 1
    return rows[keep].reshape(shape), distances[keep].reshape(shape)
