"""The nearest row of each of the nearest groups."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jlann._metadata import Fields
from jlann._metadata.filters import Filter, parse
from jlann._metadata.kinds import LISTS, Kind

FindPassing = Callable[[Filter, Any, int], tuple[np.ndarray, np.ndarray]]
Groups = dict[Any, tuple[float, int]]  # by value, the distance and row of its nearest

# Rows to ask for in each round, for each group wanted. After the last, the groups in hand are filtered out instead,
# which costs more for each round, but is not held up by a large group.
_DEPTHS = (4, 16, 64)
_TRUSTED = 0.6  # of a list. Its misses gather at its end, so the recall asked for does not hold there.
_NEIGHBOURS_AT_ONCE = 1 << 20


def check_field(fields: Fields, name: Any) -> None:
    fields.line_of(name)
    if fields.schema[name] in LISTS or fields.schema[name] is Kind.JSON:
        raise TypeError(f"group_by needs one value in each row, but the field {name!r} holds {fields.schema[name]}")


def nearest_groups(find: FindPassing, fields: Fields, name: str, queries: Any, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and distances. Rows that lack the field belong to no group."""
    find_grouped = partial(find, parse({name: {"$exists": True}}, fields))
    groups: list[Groups] = [{} for _ in range(queries.shape[0])]
    left = list(range(queries.shape[0]))
    for depth in (factor * k for factor in _DEPTHS):
        step, unfinished = max(1, _NEIGHBOURS_AT_ONCE // depth), []
        for some in (left[at : at + step] for at in range(0, len(left), step)):
            for query, rows, distances in zip(some, *find_grouped(queries[some], depth), strict=True):
                groups[query] = {}
                if not _gather(groups[query], fields, name, rows, distances, depth, k):
                    unfinished.append(query)
        left = unfinished

    for query in left:
        finished, depth = False, _DEPTHS[0] * k
        while not finished:
            rows, distances = find(parse({name: {"$nin": list(groups[query])}}, fields), queries[[query]], depth)
            finished = _gather(groups[query], fields, name, rows[0], distances[0], depth, k)

    table = np.array([sorted(found.values()) for found in groups], [("distance", np.float32), ("row", np.int64)])
    table = table if groups else table.reshape(0, k)
    return table["row"].copy(), table["distance"].copy()


def _gather(
    groups: Groups, fields: Fields, name: str, rows: np.ndarray, distances: np.ndarray, asked: int, k: int
) -> bool:
    """Add the new groups among one query's rows, and say whether there are now k, or all that there are."""
    is_all = len(rows) < asked
    trusted = len(rows) if is_all else int(_TRUSTED * asked)
    for value, row, distance in zip(
        fields.values(name, rows[:trusted]), rows.tolist(), distances.tolist(), strict=False
    ):
        groups.setdefault(value, (distance, row))
        if len(groups) == k:
            return True
    return is_all
