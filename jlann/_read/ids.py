"""Turn the ids found in a file into an array, each as it was typed."""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from enum import Enum
from itertools import pairwise
from typing import Any

import numpy as np

from jlann._base.inputs import is_whole
from jlann._read.messages import excerpt
from jlann._read.text.lines import mend_column

OTHER_IDS = "remove one, or choose other ids with --id-column ('none' numbers the rows)"
NO_IDS = "remove one, or number the rows with --id-column none"

_IN_HEX = "all such ids are spelt in hex"
_CANONICAL = re.compile(r"0|-?[1-9][0-9]{0,18}")


def as_id(value: Any) -> int | str:
    """A typed value, from JSON, Parquet or an array, as an id."""
    if isinstance(value, Enum):
        value = value.value
    if value is None or value == "" or value != value:
        raise ValueError("the id is missing")
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return int(value)
    if isinstance(value, Decimal):
        return int(value) if is_whole(value) else re.sub(r"(\.\d+?)0+$", r"\1", str(value))
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.hex()
    if isinstance(value, list | dict):
        raise ValueError(f"the id {excerpt(value)} is neither text nor a number")
    return value if type(value) is int else str(value)


def typed_ids(values: Sequence[Any], locate: Callable[[int], str], notes: list[str]) -> np.ndarray:
    """`as_id` and `id_array` for a whole column. Adds a note if any is spelt in hex."""
    ids: list[int | str] = []
    try:
        ids.extend(map(as_id, values))
    except ValueError as error:
        raise ValueError(f"{locate(len(ids))}: {error}") from None
    if bytes in set(map(type, values)) and not any(_IN_HEX in note for note in notes):
        for row, (value, id) in enumerate(zip(values, ids, strict=True)):
            if isinstance(value, bytes) and len(str(id)) > len(value):
                notes.append(f"{locate(row)}: the id is not UTF-8, so it became {excerpt(id)}; {_IN_HEX}")
                break
    return id_array(ids)


def id_array(ids: Sequence[int | str], untyped: bool = False) -> np.ndarray:
    """int64 if all are integers that fit, else str. `untyped` text is an integer if it would print back the same."""
    if all(isinstance(id, int) or (untyped and _CANONICAL.fullmatch(id)) for id in ids):
        try:
            return np.fromiter(map(int, ids), np.int64, len(ids))
        except OverflowError:
            pass
    return np.fromiter(map(str, ids), object, len(ids))


def join_ids(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Several arrays of ids as one: text, if any of them is."""
    if any(part.dtype == object for part in parts):
        return np.fromiter((str(id) for part in parts for id in part.tolist()), object)
    return np.concatenate(parts)


def ids_from_labels(parts: Sequence[tuple[bool, range | None]]) -> list[range | None]:
    """The ids that pandas' unnamed ranges give to files, from whether each file has ids and its range.

    Ranges are no ids if they only count the rows, or if each file counts its own.
    """
    ranges = [labels for has_ids, labels in parts if labels and not has_ids]
    bounds = sorted(sorted((labels[0], labels[-1])) for labels in ranges)
    complete = all(has_ids or labels for has_ids, labels in parts)
    overlap = any(before[1] >= after[0] for before, after in pairwise(bounds))
    starts = np.cumsum([0, *map(len, ranges)], dtype=np.int64).tolist()
    counting = len(ranges) == len(parts) and ranges == [range(*pair) for pair in pairwise(starts)]
    return [labels if complete and not (overlap or counting or has_ids) else None for has_ids, labels in parts]


def first_of_each(ids: np.ndarray) -> np.ndarray:
    """The rows, in order, whose ids no earlier row has."""
    rows = dict(zip(ids[::-1].tolist(), range(len(ids) - 1, -1, -1), strict=True))
    return np.sort(np.fromiter(rows.values(), np.int64, len(rows)))


def mend_ids(ids: np.ndarray, locate: Callable[[int], str], refuse: bool) -> list[str]:
    return mend_column(ids, "the id", locate, refuse) if ids.dtype == object else []


def refuse_repeats(ids: np.ndarray, locate: Callable[[int], str], advice: str = OTHER_IDS) -> None:
    """Raise a ValueError that names both places of the first id to come twice."""
    keys = np.fromiter(map(hash, ids), np.int64, len(ids)) if ids.dtype == object else ids
    ordered = np.sort(keys)
    first: dict[Any, int] = {}
    for row in np.flatnonzero(np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]])).tolist():
        if (earlier := first.setdefault(id := ids.item(row), row)) != row:
            raise ValueError(f"{locate(row)}: the id {excerpt(id)} is already at {locate(earlier)}; {advice}")
