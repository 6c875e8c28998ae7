"""Sets of rows, one bit each. Rows past a bitmap's end are not in it."""

import numpy as np

from jlann._simd import Bytes, Ints, inline, kernel

EMPTY = np.zeros(0, np.uint8)


def pack(flags: np.ndarray) -> np.ndarray:
    return np.packbits(flags, bitorder="little")


def unpack(bitmap: np.ndarray, count: int) -> np.ndarray:
    flags = np.zeros(count, bool)
    flags[: 8 * len(bitmap)] = np.unpackbits(bitmap, bitorder="little")[:count]
    return flags


def with_rows(bitmap: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """A copy, for `count` rows, that has these rows too."""
    copy = np.zeros((count + 7) // 8, np.uint8)
    copy[: len(bitmap)] = bitmap
    np.bitwise_or.at(copy, rows >> 3, (1 << (rows & 7)).astype(np.uint8))
    return copy


def contains(bitmap: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if not len(bitmap):
        return np.zeros(len(rows), bool)
    return (rows >> 3 < len(bitmap)) & (bitmap.take(rows >> 3, mode="clip") >> (rows & 7) & 1 == 1)


@inline
def has(bitmap: Bytes, row: int) -> bool:
    return row >> 3 < len(bitmap) and bitmap[row >> 3] >> (row & 7) & 1 == 1


@inline
def insert(bitmap: Bytes, row: int) -> None:
    bitmap[row >> 3] |= 1 << (row & 7)


@kernel
def has_any(bitmap: Bytes, rows: Ints) -> int:
    found = False
    for i in range(len(rows)):
        found |= has(bitmap, rows[i])
    return int(found)
