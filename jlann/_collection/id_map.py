"""The id of each row, the row of each id, and the order in which the rows came."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jlann._base.lazy import lazy
from jlann._collection.id_column import IdColumn, find_rows, narrowest
from jlann._collection.ids import LARGEST
from jlann._file.container import Contents
from jlann._file.mapping import without_read_ahead
from jlann._fitting.persist import Arrays, Facts
from jlann._stages.bucket.fingerprints import Fingerprints
from jlann._stages.rerank.queries import NO_EXTRAS, Extras

_LOOK_UP_PRICE = 32  # of finding one id by its hash, in ids that are read in turn
_MOST_CHECKED = 8 << 20  # bytes of ids
_DENSE = 8  # bytes for each row that a table of flags by id may take


class IdMap:
    """It never changes, and keeps the ids of removed rows too.

    A segment puts the first `shuffled` rows in an order of its own. They came in the order of `arrival`, or of their
    ids if that is None. The other rows lie in the order in which they came.
    """

    def __init__(
        self,
        read: Callable[[], IdColumn],
        count: int,
        kind: str | None,
        next_id: int = 0,
        shuffled: int = 0,
        arrival: np.ndarray | None = None,
    ) -> None:
        self._read, self.count, self.kind, self.next_id = read, count, kind, next_id
        self.shuffled, self.arrival = shuffled, arrival
        self._table: Fingerprints | None = None

    @staticmethod
    def of(ids: np.ndarray) -> "IdMap":
        return _EMPTY.appended(ids) if len(ids) else _EMPTY

    @lazy
    def column(self) -> IdColumn:
        return self._read()

    @lazy
    def in_kernels(self) -> Extras:
        """With these a search kernel answers with ids, unless those are text."""
        column = self.column
        return NO_EXTRAS if column.is_text else replace(NO_EXTRAS, small_ids=column.small, large_ids=column.large)

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        return self.column.take(rows)

    def in_order(self, rows: np.ndarray) -> np.ndarray:
        """Sorted rows, in the order in which they came."""
        shuffled, later = np.split(rows, [rows.searchsorted(self.shuffled)])
        if not len(shuffled):
            return rows
        column = self.column  # which checks `arrival` too
        keys = column.numbers if self.arrival is None else self.arrival
        return np.concatenate([shuffled[np.argsort(keys[shuffled])], later])

    # Looking up

    def check_kind(self, ids: np.ndarray) -> None:
        if len(ids) and self.kind not in (None, _kind_of(ids)):
            raise TypeError(f"this index has {self.kind} ids, but was given the id {ids.item(0)!r}")

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The last row that each id had, or −1."""
        self.check_kind(ids)
        numbers = self.column.numbers if self.kind == "int" and 0 < self.count < len(ids) else None
        if numbers is not None and numbers.min() >= 0 and (stop := int(numbers.max()) + 1) < len(ids):
            by_id = np.full(stop + 1, -1, np.int64)  # for so many ids, this is quicker than hashing them
            np.maximum.at(by_id, numbers, np.arange(self.count, dtype=np.int64))
            return by_id[ids.astype(np.int64, copy=False).clip(-1, stop)]
        rows = np.full(len(ids), -1, np.int64)
        if self.count and len(ids):
            find_rows(self.column, self.table(), IdColumn.of(ids), 0, rows)
        return rows

    def rows_with(self, ids: np.ndarray) -> np.ndarray:
        """The sorted rows that have these ids, perhaps with rows that an id had earlier."""
        is_long = self.kind == _kind_of(ids) == "int" and len(ids) > self.count // _LOOK_UP_PRICE
        if is_long and int(ids.max()) - int(ids.min()) < _DENSE * self.count:
            low, numbers = ids.min(), self.column.numbers
            flags = np.zeros(ids.max() - low + 3, bool)
            flags[ids - low + 1] = True
            return np.flatnonzero(flags.take(np.subtract(numbers, low, dtype=np.int64) + 1, mode="clip"))
        (rows := self.find(ids)).sort()
        rows[:-1][rows[:-1] == rows[1:]] = -1
        return rows[rows >= 0]

    def rows_in(self, ids: range) -> np.ndarray:
        """The same for an ascending range of any length."""
        if self.kind != "int" or not ids[2 + self.count // _LOOK_UP_PRICE :]:
            return self.rows_with(np.fromiter(ids[: 2 + self.count // _LOOK_UP_PRICE], np.int64))
        numbers = self.column.numbers
        rows = np.flatnonzero((numbers >= ids[0]) & (numbers <= ids[-1]))
        return rows if ids.step == 1 else rows[numbers[rows].astype(np.int64) % ids.step == ids.start % ids.step]

    def has_any_of(self, other: "IdMap", first: int) -> bool:
        """Whether it has the id of any of another's rows, from `first` on."""
        if first == other.count or self.kind != other.kind:
            return False
        return find_rows(self.column, self.table(), other.column, first, np.empty(other.count - first, np.int64)) > 0

    def table(self) -> Fingerprints:
        """A hash table of the rows. It is made at the first look-up, and later IdMaps add to it."""
        table = self._table = self._table or Fingerprints.of_hashes(self.column.hashes(0))
        return table

    @property
    def has_table(self) -> bool:
        return self._table is not None

    # Changing

    def fresh(self, count: int) -> np.ndarray:
        """Ids that have never been used."""
        if self.kind == "str" and count:
            raise ValueError("this index has string ids, so new vectors need ids=")
        if self.next_id + count - 1 > LARGEST:
            raise ValueError("ids cannot count up past the largest 64-bit integer: pass ids=")
        return np.arange(count, dtype=np.int64) + min(self.next_id, LARGEST)

    def appended(self, ids: np.ndarray) -> "IdMap":
        """With rows for these ids, of which there is at least one."""
        column = self.column.appended(IdColumn.of(ids if self.count or ids.dtype == object else narrowest(ids).copy()))
        next_id = self.next_id if column.is_text else max(self.next_id, int(ids.max()) + 1)
        grown = IdMap(lambda: column, column.count, _kind_of(ids), next_id, self.shuffled, self.arrival)
        if self._table and self._table.has_room_for(column.count):
            grown._table = self._table.appended(column.hashes(self.count), self.count)
        return grown

    def gathered(self, rows: np.ndarray, order: np.ndarray | None) -> "IdMap":
        """Just these rows, which are listed as they came, put in the order of a segment."""
        column = self.column.gathered(rows if order is None else rows[order])
        if order is None:
            return IdMap(lambda: column, len(rows), self.kind, self.next_id)
        numbers = self.column.numbers[rows]
        ascending = not column.is_text and (numbers[1:] > numbers[:-1]).all()
        arrival = None if ascending else order.astype(np.int32)
        return IdMap(lambda: column, len(rows), self.kind, self.next_id, len(rows), arrival)

    # In a file

    def flatten(self, facts: Facts, arrays: Arrays) -> None:
        facts.update(next_id=self.next_id, shuffled_rows=self.shuffled)
        if self.kind:
            arrays.update(self.column.arrays())
        if self.arrival is not None:
            arrays.update(arrival=self.arrival)

    @staticmethod
    def restore(file: Contents, count: int) -> "IdMap":
        """The ids stay on disk. Their checksums are checked when they are first used, unless they are many numbers,
        of which a search needs only a few."""
        next_id, shuffled = file.fact("next_id", int, 0, 2**63), file.fact("shuffled_rows", int, 0, count)
        names: list[str] = [name for name in ("text_ids", "ids") if name in file.names()]
        if not names:
            file.require(not count, "it has no ids")
            return _EMPTY
        is_text, arrival = names[0] == "text_ids", None
        stored = file.array(names[0], np.uint8 if is_text else None, (None if is_text else count,), bulk=True)
        file.require(is_text or stored.dtype in (np.int32, np.int64), "its ids have the wrong type")
        if "arrival" in file.names() or (is_text and shuffled):
            arrival = file.array("arrival", np.int32, (shuffled,), bulk=True)
            names.append("arrival")

        def read() -> IdColumn:
            for name in names if is_text or stored.nbytes <= _MOST_CHECKED else ():
                file.check(name)
            column = IdColumn.of_text(stored) if is_text else IdColumn.of(without_read_ahead(stored))
            file.require(column.count == count, "it has the wrong number of ids")
            file.require(not is_text or len(stored) == column.large[-1:].sum(), "its last id is cut short")
            return column

        return IdMap(read, count, "str" if is_text else "int", next_id, shuffled, arrival)


def _kind_of(ids: np.ndarray) -> str:
    return "str" if ids.dtype == object else "int"


_EMPTY = IdMap(lambda: IdColumn.of(np.zeros(0, np.int64)), 0, None)
