"""Users' ids, and the row that each one names."""

from collections.abc import Iterable, Iterator
from enum import Enum
from itertools import repeat
from numbers import Integral
from typing import Any
from uuid import UUID

import numpy as np

from jlann._metadata import Fields
from jlann._metadata.filters import is_filter
from jlann._stages.common import bitmap

_LARGEST = 2**63 - 1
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
    single = isinstance(ids, str | bytes | Enum) or not isinstance(ids, Iterable) or getattr(ids, "ndim", 1) == 0
    if hasattr(ids, "to_pylist") and "uuid" in str(getattr(ids, "type", "")):  # numpy would see only Arrow's bytes
        ids = ids.to_pylist()
    if hasattr(ids, "__array__"):
        array = np.atleast_1d(np.asarray(ids))
        if array.ndim > 1:
            raise ValueError(f"ids have shape {array.shape}, but must be one-dimensional")
        if array.dtype.kind in "iu" and (array.dtype != np.uint64 or array.max(initial=0) <= _LARGEST):
            return array.astype(np.int64), single
        if array.dtype == bool:
            raise TypeError(_NOT_A_MASK)
        items = array.tolist()
    elif isinstance(ids, range) and abs(ids.start) + abs(ids.stop) + abs(ids.step) <= _LARGEST:
        return np.arange(ids.start, ids.stop, ids.step, dtype=np.int64), False
    else:
        items = [ids] if single else list(ids)
    kinds = set(map(type, items))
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
        if not -_LARGEST - 1 <= int(extreme) <= _LARGEST:
            raise ValueError(f"the id {extreme} does not fit in 64 bits: use strings")
    return np.array(items, np.int64), single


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


class _Directory:
    """Finds the rows of ids, for a line of IdMaps that grew from one another. Old rows are sorted, new ones hashed."""

    def __init__(self, names: np.ndarray, dead: np.ndarray) -> None:
        rows = np.flatnonzero(~bitmap.unpack(dead, len(names)))
        self.written = len(names)
        self.newest: dict[Any, int] = {}
        self.earlier: dict[int, int] = {}  # for a row, the one that had its id before
        if names.dtype == object:
            self.newest, rows = dict(zip(names[rows].tolist(), rows.tolist(), strict=True)), rows[:0]
        self.rows = rows[np.argsort(names[rows], kind="stable")].astype(np.int32)
        self.sorted = names[self.rows]

    def record(self, ids: np.ndarray) -> None:
        first, self.written = self.written, self.written + len(ids)
        for row, name in enumerate(ids.tolist(), first):
            if name in self.newest:
                self.earlier[row] = self.newest[name]
            self.newest[name] = row

    def find(self, ids: np.ndarray, count: int) -> np.ndarray:
        """The last row below `count` that each id had, or −1."""
        rows = (
            np.fromiter(map(self.newest.get, ids.tolist(), repeat(-1)), np.int64, len(ids))
            if self.newest
            else np.full(len(ids), -1)
        )
        for i in np.flatnonzero(rows >= count) if self.written > count else ():
            while rows[i] >= count:
                rows[i] = self.earlier.get(rows[i], -1)
        if len(self.sorted):
            at = np.minimum(self.sorted.searchsorted(ids), len(self.sorted) - 1)
            rows = np.where((rows < 0) & (self.sorted[at] == ids), self.rows[at], rows)
        return rows


class IdMap:
    """The id of each row, and which rows are dead: removed, or replaced by a later row. It never changes.

    `names` is None for as long as every row's id is its number. Otherwise it may have room for more rows at its end.
    """

    __slots__ = ("_directory", "count", "dead", "live", "names", "next_id")

    def __init__(self, names: np.ndarray | None, count: int, dead: np.ndarray, live: int, next_id: int) -> None:
        self.names, self.count, self.dead, self.live, self.next_id = names, count, dead, live, next_id
        self._directory: _Directory | None = None

    @staticmethod
    def empty() -> "IdMap":
        return IdMap(None, 0, bitmap.EMPTY, 0, 0)

    @property
    def kind(self) -> str | None:
        if self.names is None:
            return "int" if self.next_id else None
        return "str" if self.names.dtype == object else "int"

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.names is None else self.names[rows]

    def live_rows(self) -> np.ndarray:
        return np.flatnonzero(~bitmap.unpack(self.dead, self.count))

    def check_kind(self, ids: np.ndarray) -> None:
        if len(ids) and self.kind not in (None, "str" if ids.dtype == object else "int"):
            raise TypeError(f"this index has {self.kind} ids, but was given the id {ids.item(0)!r}")

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The live row of each id, or −1."""
        self.check_kind(ids)
        if not self.live or not len(ids):
            return np.full(len(ids), -1)
        if self.names is None:
            rows = np.where((ids >= 0) & (ids < self.count), ids, -1)
        else:
            self._directory = directory = self._directory or _Directory(self.names[: self.count], self.dead)
            rows = directory.find(ids, self.count)
        return np.where(bitmap.contains(self.dead, rows), -1, rows) if len(self.dead) else rows

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        rows = self.find(ids)
        if (rows < 0).any():
            raise KeyError(f"the id {ids.item(rows.argmin())!r} is not in the index")
        return rows

    def require_new(self, ids: np.ndarray) -> None:
        if (taken := self.find(ids) >= 0).any():
            raise ValueError(f"the id {ids.item(taken.argmax())!r} is already in the index: upsert replaces it")

    def fresh(self, count: int) -> np.ndarray:
        """Ids that have never been used."""
        if self.kind == "str" and count:
            raise ValueError("this index has string ids, so new vectors need ids=")
        if self.next_id + count - 1 > _LARGEST:
            raise ValueError("ids cannot count up past the largest 64-bit integer: pass ids=")
        return np.arange(count, dtype=np.int64) + min(self.next_id, _LARGEST)

    def appended(self, ids: np.ndarray) -> "IdMap":
        """With rows for these ids, which no live row has."""
        names, old, count = self.names, self.count, self.count + len(ids)
        next_id = self.next_id if ids.dtype == object else max(self.next_id, int(ids.max()) + 1)
        if names is None and ids.dtype != object and ids[0] == old and (len(ids) == 1 or (np.diff(ids) == 1).all()):
            return IdMap(None, count, self.dead, self.live + len(ids), next_id)
        if names is None or len(names) < count:
            names = np.empty(max(count, old + old // 2), ids.dtype)
            names[:old] = self.of_rows(np.arange(old))
        names[old:count] = ids
        grown = IdMap(names, count, self.dead, self.live + len(ids), next_id)
        if self._directory and self._directory.written == old:  # else a write was interrupted, and left entries behind
            grown._directory = self._directory
            grown._directory.record(ids)
        return grown

    def without(self, rows: np.ndarray) -> "IdMap":
        """With these distinct live rows dead."""
        dead = bitmap.with_rows(self.dead, rows, self.count)
        smaller = IdMap(self.names, self.count, dead, self.live - len(rows), self.next_id)
        smaller._directory = self._directory
        return smaller

    def compacted(self) -> "IdMap":
        names = None if self.names is None and self.live == self.count else self.of_rows(self.live_rows())
        return IdMap(names, self.live, bitmap.EMPTY, self.live, self.next_id)


def encode_names(names: np.ndarray) -> np.ndarray:
    """Strings as UTF-8, each ended by the byte FF, which UTF-8 never uses."""
    return np.frombuffer(b"".join(name.encode("utf-8", "surrogatepass") + b"\xff" for name in names), np.uint8)


def decode_names(raw: np.ndarray) -> Iterator[str]:
    return (name.decode("utf-8", "surrogatepass") for name in raw.tobytes().split(b"\xff")[:-1])
