"""Ids as callers give them."""

import struct
from collections.abc import Iterable
from contextlib import suppress
from enum import Enum
from itertools import accumulate, pairwise
from numbers import Integral
from typing import Any
from uuid import UUID

import numpy as np

from jlann._metadata import Fields
from jlann._metadata.filters import is_filter

LARGEST = 2**63 - 1
_NOT_A_MASK = (
    "ids cannot be True or False: to filter by a mask, pass the ids that it picks, as in your_ids[mask], "
    "or np.flatnonzero(mask) if the ids are your row numbers"
)


def as_ids(ids: Any, fields: Fields | None = None) -> tuple[np.ndarray, bool]:
    """Ids as a new int64 array, or an object array of str, and whether there was one bare id.

    A UUID counts as its text, and a member of an enum as its value. A dict counts as its keys, unless it reads as a
    filter on the index's `fields`.
    """
    if fields is not None and is_filter(ids, fields):
        raise TypeError(
            f"ids were expected, but {ids!r:.60} names fields or operators: a filter goes in where=, and "
            "select(filter) gives its ids. If the dict's keys are the ids, pass list(...) of it"
        )
    single = _is_bare(ids)
    if hasattr(ids, "to_pylist") and "uuid" in str(getattr(ids, "type", "")):  # numpy would see only Arrow's bytes
        ids = ids.to_pylist()
    if hasattr(ids, "__array__"):
        array = np.atleast_1d(np.asarray(ids))
        if array.ndim > 1:
            raise ValueError(f"ids have shape {array.shape}, but must be one-dimensional")
        if array.dtype.kind in "iu" and (array.dtype != np.uint64 or array.max(initial=0) <= LARGEST):
            return array.astype(np.int64), single
        if array.dtype == bool:
            raise TypeError(_NOT_A_MASK)
        items = array.tolist()
    elif isinstance(ids, range) and abs(ids.start) + abs(ids.stop) + abs(ids.step) <= LARGEST:
        return np.arange(ids.start, ids.stop, ids.step, dtype=np.int64), False
    else:
        items = [ids] if single else list(ids)
    kinds = set(map(type, items))
    if kinds == {str}:
        return np.array(items, object), single
    if any(issubclass(kind, Enum | UUID) for kind in kinds):
        items = list(map(_plain, items))
        kinds = set(map(type, items))
    if kinds and kinds <= {bool, np.bool_}:
        raise TypeError(_NOT_A_MASK)
    if kinds and all(issubclass(kind, str) for kind in kinds):
        return np.array([str(item) for item in items], object), single
    if not all(issubclass(kind, Integral) and kind is not bool for kind in kinds):
        wanted = str if isinstance(items[0], str) else Integral
        odd = next(i for i, item in enumerate(items) if not isinstance(item, wanted) or isinstance(item, bool))
        raise TypeError(f"ids must be all integers or all strings, but the one at position {odd} is {items[odd]!r}")
    for extreme in (min(items, default=0), max(items, default=0)):
        if not -LARGEST - 1 <= int(extreme) <= LARGEST:
            raise ValueError(f"the id {extreme} does not fit in 64 bits: use strings")
    return np.array(items, np.int64), single


def as_id_range(ids: range) -> range:
    """Its ids that fit in 64 bits, ascending."""
    ids = ids if ids.step > 0 else ids[::-1]
    ids = ids[max(0, -((ids.start + LARGEST + 1) // ids.step)) :]
    return range(ids.start, min(ids.stop, LARGEST + 1), ids.step)


def is_id_lists(ids: Any, prepared: type) -> bool:
    """Whether these are several collections of ids, by the first that is not None. One may be a `prepared` subset."""
    if not (isinstance(ids, list | tuple) or hasattr(ids, "__array__")) or _is_bare(ids):
        return False
    if getattr(ids, "ndim", 1) > 1:
        return isinstance(ids, np.ndarray) and ids.ndim == 2
    first = next((one for one in ids if one is not None), None)
    return isinstance(first, prepared) or not _is_bare(first)


def as_int_lists(lists: Any) -> list[np.ndarray] | None:
    """What `as_ids` makes of each list, in a third of the time, or None unless they are all lists of integers."""
    if type(lists) is np.ndarray and lists.ndim == 2 and lists.dtype.kind == "i":
        return list(lists.astype(np.int64))
    if any(type(ids) is not list for ids in lists):
        return None
    with suppress(struct.error, TypeError):
        joined = np.frombuffer(bytearray().join([struct.pack(f"{len(ids)}q", *ids) for ids in lists]), np.int64)
        lists, bounds = list(lists), [0, *accumulate(map(len, lists))]
        in_doubt = np.searchsorted(bounds, np.flatnonzero(joined.view(np.uint64) < 2), "right") - 1
        if not any({bool, np.bool_} & set(map(type, lists[number])) for number in set(in_doubt.tolist())):
            return [joined[start:stop] for start, stop in pairwise(bounds)]
    return None


def _is_bare(ids: Any) -> bool:
    if type(ids) is list:
        return False
    return isinstance(ids, str | bytes | Enum) or not isinstance(ids, Iterable) or getattr(ids, "ndim", 1) == 0


def _plain(id: Any) -> Any:
    id = id.value if isinstance(id, Enum) else id
    return str(id) if isinstance(id, UUID) else id


def require_distinct(ids: np.ndarray) -> None:
    if len(ids) < 2 or (len(set(ids)) == len(ids) if ids.dtype == object else np.diff(np.sort(ids)).all()):
        return
    first: dict[Any, int] = {}
    for row, name in enumerate(ids.tolist()):
        if first.setdefault(name, row) != row:
            raise ValueError(f"the id {name!r} is given twice, for rows {first[name]} and {row}")
