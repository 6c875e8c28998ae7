"""Rows of bits as callers give them: a number for each bit, or packed eight to a byte as by `np.packbits`."""

import re
from numbers import Integral
from typing import Any

import numpy as np

from jlann._base import inputs
from jlann._base.inputs import RowError

HASH_BITS = 64
_HEX = re.compile(r"(?:0[xX])?((?:[0-9a-fA-F]{2})+)")
_BITS_OF_BYTES = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.float32)
_UINT8 = np.dtype(np.uint8)


def check_bits(rows: Any, what: str, first_row: int = 0) -> Any:
    """Refuse dense or CSR rows that have anything but 0 and 1."""
    values = rows.data if inputs.is_sparse(rows) else rows
    if values.dtype == bool or not (bad := (values != 0) & (values != 1)).any():
        return rows
    at = int(bad.argmax())
    if inputs.is_sparse(rows):
        row, column = int(rows.indptr.searchsorted(at, "right")) - 1, rows.indices[at]
    else:
        row, column = divmod(at, rows.shape[1])
    value = values.flat[at]
    is_byte = -128 <= value <= 255 and value == int(value)
    advice = "if these are bytes of eight bits each, build with packed=True"
    if inputs.is_sparse(rows) or not (is_byte or rows.dtype.kind in "iu"):
        advice = "vectors > 0 makes bits of them"
    raise RowError(what, first_row + row, f"{_shown(value)} in column {column} is not 0 or 1: {advice}")


def _shown(value: Any) -> str:
    return str(value).removesuffix(".0")


class Unpacked:
    """Packed rows, which may be on disk, as a matrix of 0 and 1. Each slice is checked as it is read."""

    ndim, dtype = 2, _UINT8

    def __init__(self, given: Any, dim: int | None, what: str = "vectors") -> None:
        self.stored, self.is_single = _as_matrix(given, dim, what)
        self._what, self._are_words = what, _are_words(self.stored, dim)
        width = self.stored.shape[1] * (8 if self._are_words else 1)
        if not width or (dim and width != (dim + 7) // 8):
            needed = f", but {dim:,} bits take {(dim + 7) // 8:,}" if dim else ""
            advice = ": np.packbits(rows, axis=-1) packs them" if self.stored.shape[1] == dim else ""
            raise ValueError(f"{what} have {inputs.counted(width, 'byte')} each{needed}{advice}")
        self.shape = self.stored.shape[0], dim or 8 * width

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        return np.unpackbits(self.packed(rows.start or 0, rows.stop), axis=1, count=self.shape[1])

    def packed(self, start: int, stop: int | None) -> np.ndarray:
        """These rows as uint8."""
        rows, spare = np.asarray(self.stored[start:stop]), -self.shape[1] % 8
        if self._are_words:
            rows = rows.astype(">u8", order="C").view(np.uint8)
        elif rows.dtype == np.int8:  # sentence-transformers takes 128 from each byte
            rows = rows.view(np.uint8) ^ np.uint8(128)
        elif rows.dtype != np.uint8:
            rows = _whole_bytes(rows, self._what, start)
        if spare and (stray := rows[:, -1] & (1 << spare) - 1).any():
            raise RowError(
                self._what, start + int((stray > 0).argmax()), f"a bit is set past the first {self.shape[1]:,}"
            )
        return rows


def _are_words(rows: Any, dim: int | None) -> bool:
    """int64 is what databases keep a hash as, but also what numpy makes of a list of bytes."""
    kind = rows.dtype.kind if rows.dtype.itemsize == 8 else ""
    return kind == "u" or (kind == "i" and rows.shape[1] == 1 and dim in (None, HASH_BITS))


def _as_matrix(given: Any, dim: int | None, what: str) -> tuple[Any, bool]:
    """Numbers in two dimensions, and whether they were one bare row."""
    if inputs.is_sparse(given):
        raise ValueError(f"{what} are sparse, but a packed index takes bytes: leave out packed=True for sets")
    if isinstance(given, Integral | str | bytes | bytearray):
        return _from_items([given], what), True
    is_typed = isinstance(getattr(given, "dtype", None), np.dtype) and inputs.is_real(given.dtype)
    first = None if is_typed else _first(given)
    if isinstance(first, str | bytes | bytearray) or (isinstance(first, Integral) and dim in (None, HASH_BITS)):
        return _from_items(list(given), what), False
    rows = given if is_typed and len(given.shape) == 2 else inputs.numbers(given, what)
    if rows.shape == (0,):
        rows = np.zeros((0, ((dim or HASH_BITS) + 7) // 8), np.uint8)
    if rows.dtype == bool:
        raise TypeError(f"{what} are bools, but a packed index takes bytes: np.packbits(rows, axis=-1) packs them")
    if len(rows.shape) not in (1, 2):
        raise ValueError(f"{what} have shape {rows.shape}, but must have shape (rows, bytes) or (bytes,)")
    if len(rows.shape) == 2:
        return rows, False
    are_hashes = rows.dtype.kind in "iu" and rows.dtype.itemsize == 8 and dim in (None, HASH_BITS)
    return (rows[:, None], False) if are_hashes else (rows[None], True)


def _first(given: Any) -> Any:
    is_flat = isinstance(given, list | tuple | range) or getattr(given, "ndim", None) == 1
    return next(iter(given), None) if is_flat else None


def _from_items(items: list[Any], what: str) -> np.ndarray:
    """Each item is a row: a 64-bit integer, a string of hex digits, or bytes."""
    rows = []
    for number, item in enumerate(items):
        try:
            rows.append(bytes_of(item))
        except ValueError as error:
            raise RowError(what, number, str(error)) from None
        if len(rows[-1]) != len(rows[0]):
            raise RowError(what, number, f"{inputs.counted(len(rows[-1]), 'byte')}, but row 0 has {len(rows[0]):,}")
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), len(rows[0]))


def is_hex(item: Any) -> bool:
    return isinstance(item, str) and _HEX.fullmatch(item.strip()) is not None


def bytes_of(item: Any) -> bytes:
    if isinstance(item, bytes | bytearray):
        return bytes(item)
    if isinstance(item, str):
        if not (digits := _HEX.fullmatch(item.strip())):
            raise ValueError(f"{inputs.brief(item)} is not hexadecimal, with two digits for each byte")
        return bytes.fromhex(digits[1])
    if isinstance(item, bool) or not isinstance(item, Integral) or not -(2**63) <= int(item) < 2**64:
        raise ValueError(f"{inputs.brief(item)} is not an integer of 64 bits")
    return (int(item) % 2**64).to_bytes(8, "big")


def _whole_bytes(rows: np.ndarray, what: str, first_row: int) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        narrow = rows.astype(np.uint8)
    if (bad := narrow != rows).any():
        row, column = np.argwhere(bad)[0]
        value = rows[row, column]
        advice = "; signed bytes must have the type int8" if -128 <= value < 0 and value == int(value) else ""
        raise RowError(
            what, first_row + int(row), f"{_shown(value)} in column {column} is not a byte (0 to 255){advice}"
        )
    return narrow


def as_bit_rows(x: Any, dim: int, packed: bool, what: str) -> tuple[Any, bool]:
    """As `inputs.as_rows`: checked float32 rows of 0 and 1, and whether there was one bare row."""
    if packed:
        rows = Unpacked(x, dim, what)
        return rows[:].astype(np.float32), rows.is_single
    rows, single = inputs.as_rows(x, dim, what)
    return check_bits(rows, what), single


def one_unpacked(query: Any, dim: int) -> np.ndarray | None:
    """The usual packed query as float32, in next to no time. None for any other, which `as_bit_rows` must take."""
    if type(query) is not np.ndarray:
        if type(query) is not np.uint64 and not (type(query) is int and 0 <= query < 2**64):
            return None
        query = np.frombuffer(int(query).to_bytes(8, "big"), np.uint8)
    elif query.dtype is not _UINT8:
        if query.dtype != np.int8:
            return None
        query = query.view(np.uint8) ^ np.uint8(128)
    if query.ndim != 1 or len(query) != (dim + 7) // 8:
        return None
    row = _BITS_OF_BYTES.take(query, 0).ravel()
    return row if len(row) == dim else None if row[dim:].any() else row[:dim]


def pack(rows: np.ndarray) -> np.ndarray:
    return np.packbits(rows != 0, axis=-1)
