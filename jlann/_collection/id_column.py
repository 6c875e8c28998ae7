"""Ids as arrays, which can be mapped from a file and need no Python object for each row."""

from collections.abc import Iterable

import numpy as np

from jlann._base.lazy import lazy
from jlann._simd import Bytes, Ints, Longs, Struct, inline, kernel
from jlann._stages.bucket.fingerprints import Fingerprints, mixed, next_match

TEXT_END = b"\xff"  # follows each text; UTF-8 never uses it
_NO_INTS, _NO_LONGS, _NO_BYTES = np.zeros(0, np.int32), np.zeros(0, np.int64), np.zeros(0, np.uint8)
_USUAL_TEXT = 64  # bytes


class IdColumn(Struct):
    """An id for each of `count` rows. Appending writes only past the count of every earlier column."""

    count: int
    small: Ints  # integer ids, if they all fit
    large: Longs  # else those; or for text, where each ends in the two runs of bytes below
    text: Bytes
    added_text: Bytes
    is_text: bool

    @staticmethod
    def of(ids: np.ndarray) -> "IdColumn":
        """From int32, int64 or an object array of str."""
        if ids.dtype == object:
            return IdColumn.of_text(encode_texts(ids))
        small, large = (ids, _NO_LONGS) if ids.dtype == np.int32 else (_NO_INTS, np.ascontiguousarray(ids))
        return IdColumn(len(ids), small, large, _NO_BYTES, _NO_BYTES, False)

    @staticmethod
    def of_text(text: np.ndarray) -> "IdColumn":
        ends = np.flatnonzero(text == TEXT_END[0]).astype(np.int64, copy=False) + 1
        return IdColumn(len(ends), _NO_INTS, ends, text, _NO_BYTES, True)

    @lazy
    def numbers(self) -> np.ndarray:
        return self.small if len(self.small) else self.large[: self.count]

    @property
    def _text_size(self) -> int:
        return int(self.large[self.count - 1]) if self.count else 0

    def take(self, rows: np.ndarray) -> np.ndarray:
        """The ids of these rows: int64, or an object array of str."""
        if not self.is_text:
            return self.numbers.take(rows).astype(np.int64, copy=False)
        texts = decode_texts(self._joined(rows).tobytes())
        return texts if rows.ndim == 1 else texts.reshape(rows.shape)

    def gathered(self, rows: np.ndarray) -> "IdColumn":
        return (
            IdColumn.of_text(self._joined(rows).copy()) if self.is_text else IdColumn.of(narrowest(self.numbers[rows]))
        )

    def appended(self, more: "IdColumn") -> "IdColumn":
        if not self.count:
            return more
        count, large, added_text, size = self.count + more.count, self.large, self.added_text, 0
        if len(large) < count:
            large = _with_room(self.numbers, count, np.int64)
        if self.is_text:
            size = self._text_size
            used = size - len(self.text)
            if len(added_text) < used + len(more.text):
                added_text = _with_room(added_text[:used], used + len(more.text), np.uint8)
            added_text[used : used + len(more.text)] = more.text
        large[self.count : count] = more.numbers + size
        return IdColumn(count, _NO_INTS, large, self.text, added_text, self.is_text)

    def arrays(self) -> dict[str, np.ndarray | list[np.ndarray]]:
        """For a file."""
        if self.is_text:
            return {"text_ids": [self.text, self.added_text[: self._text_size - len(self.text)]]}
        return {"ids": narrowest(self.numbers)}

    def hashes(self, first: int) -> np.ndarray:
        _hash_ids(self, first, hashes := np.empty(self.count - first, np.int32))
        return hashes

    def _joined(self, rows: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(rows, np.int64)
        size = _copy_texts(self, rows, joined := np.empty(_USUAL_TEXT * rows.size, np.uint8))
        if size > len(joined):
            _copy_texts(self, rows, joined := np.empty(size, np.uint8))
        return joined[:size]


def encode_texts(texts: Iterable[str]) -> np.ndarray:
    return np.frombuffer(b"".join([text.encode("utf-8", "surrogatepass") + TEXT_END for text in texts]), np.uint8)


def decode_texts(joined: bytes) -> np.ndarray:
    """An object array of str."""
    if b"\xed" in joined:  # which may begin a lone surrogate, so that they cannot all be decoded at once
        texts = [text.decode("utf-8", "surrogatepass") for text in joined.split(TEXT_END)]
    else:
        texts = joined.decode("utf-8", "surrogateescape").split("\udcff")
    return np.fromiter(texts, object, len(texts) - 1)


def narrowest(numbers: np.ndarray) -> np.ndarray:
    fits = numbers.min(initial=0) >= -(2**31) and numbers.max(initial=0) < 2**31
    return numbers.astype(np.int32, copy=False) if fits else numbers


def _with_room(used: np.ndarray, needed: int, dtype: type) -> np.ndarray:
    grown: np.ndarray = np.empty(max(needed, len(used) * 3 // 2), dtype)
    grown[: len(used)] = used
    return grown


@inline
def _number(column: IdColumn, row: int) -> int:
    return int(column.small[row]) if len(column.small) else column.large[row]


@inline
def _text(column: IdColumn, row: int) -> Bytes:
    start, end, split = column.large[row - 1] if row else 0, column.large[row], len(column.text)
    return column.text[start:end] if end <= split else column.added_text[start - split : end - split]


@inline
def _hash(column: IdColumn, row: int) -> int:
    state = 0 if column.is_text else _number(column, row)
    text = _text(column, row) if column.is_text else column.text
    for i in range(len(text)):
        state = (state ^ text[i]) * 0x100000001B3 + 1
    return mixed(mixed(state, 0), 0) & 0xFFFFFFFF


@inline
def _are_equal(column: IdColumn, row: int, other: IdColumn, other_row: int) -> bool:
    if not column.is_text:
        return _number(column, row) == _number(other, other_row)
    ours, theirs = _text(column, row), _text(other, other_row)
    same = len(ours) == len(theirs)
    for i in range(len(ours) if same else 0):
        same &= ours[i] == theirs[i]
    return same


@kernel
def _hash_ids(column: IdColumn, first: int, hashes: Ints) -> None:
    for i in range(len(hashes)):
        hashes[i] = _hash(column, first + i)


@kernel
def find_rows(column: IdColumn, table: Fingerprints, wanted: IdColumn, first: int, rows: Longs) -> int:
    """For each of the wanted ids from `first` on, the last row that has it, or −1. Returns how many were found."""
    found = 0
    for i in range(len(rows)):
        hashed = _hash(wanted, first + i)
        row = next_match(table, hashed, -1)
        while row >= 0 and not (row < column.count and _are_equal(column, row, wanted, first + i)):
            row = next_match(table, hashed, row)
        rows[i] = row
        found += row >= 0
    return found


@kernel
def _copy_texts(column: IdColumn, rows: Longs, joined: Bytes) -> int:
    """Returns the room that they need, and copies them all only if they have it."""
    size = 0
    for i in range(len(rows)):
        text = _text(column, rows[i])
        if size + len(text) <= len(joined):
            joined[size : size + len(text)] = text
        size += len(text)
    return size
