"""Matrices that stay on disk, and read only the rows that are asked for. They hold no open file, so they pickle."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jlann._base.inputs import counted

CHUNK_BYTES = 1 << 22
MOST_COLUMNS = 400_000
"""Far more than an index takes, since `read_vectors` has other uses, but few enough to be judged in seconds."""


class Rows:
    """A read-only matrix that takes a row number, a slice or an array of row numbers, and gives an ndarray."""

    ndim = 2
    pickles = True  # but for the rows of an open index

    def __init__(self, shape: tuple[int, int], dtype: np.dtype) -> None:
        self.shape, self.dtype = shape, dtype.newbyteorder("=")

    def _read(self, start: int, stop: int) -> np.ndarray:
        """The rows from `start` up to `stop`, which are in range and at least one."""
        raise NotImplementedError

    def release(self) -> None:
        """Be told that they have been copied, so that any memory that reading them took can go."""

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> np.ndarray:
        if isinstance(rows, slice):
            wanted = range(len(self))[rows]
            if wanted.step == 1 and wanted:
                return np.ascontiguousarray(self._read(wanted.start, wanted.stop), self.dtype)
            return self._pick(np.array(wanted, np.int64))
        if isinstance(rows, int | np.integer):
            row = range(len(self))[rows]
            return self[row : row + 1][0]
        if isinstance(rows, tuple) or np.asarray(rows).dtype.kind not in "iu":
            raise TypeError("vectors on disk are indexed by row numbers only")
        return self._pick(np.asarray(rows, np.int64))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        out = np.empty(self.shape, dtype or self.dtype)
        step = rows_per_chunk(self.shape[1])
        with np.errstate(over="ignore"):
            for start in range(0, len(self), step):
                out[start : start + step] = self[start : start + step]
        return out

    def _pick(self, rows: np.ndarray) -> np.ndarray:
        """Read scattered rows, visiting each chunk that has any of them once."""
        out = np.empty((len(rows), self.shape[1]), self.dtype)
        if len(rows) == 0:
            return out
        if rows.min() < 0 or rows.max() >= len(self):
            raise IndexError(f"row numbers must be from 0 to {len(self) - 1}")
        order = np.argsort(rows)
        for group in np.split(order, np.flatnonzero(np.diff(rows[order] // rows_per_chunk(self.shape[1]))) + 1):
            first, last = int(rows[group[0]]), int(rows[group[-1]])
            out[group] = self._read(first, last + 1)[rows[group] - first]
        return out


def rows_per_chunk(dim: int) -> int:
    return max(1, CHUNK_BYTES // (4 * max(dim, 1)))


class FileRows(Rows):
    """A plain array at some offset in a file."""

    def __init__(
        self, path: Path, name: str, offset: int, shape: tuple[int, int], dtype: np.dtype, fortran: bool = False
    ) -> None:
        super().__init__(shape, dtype)
        self._path, self._name, self._offset = path, name, offset
        self._stored, self._fortran = dtype, fortran
        if (held := os.path.getsize(path) - offset) < shape[0] * shape[1] * dtype.itemsize:
            raise ValueError(
                f"{name} says that it has {counted(shape[0], 'row')} of {counted(shape[1], 'number')}, "
                f"but it has only {max(held, 0):,} bytes for them: it may be cut short"
            )

    def _read(self, start: int, stop: int) -> np.ndarray:
        if self._fortran:
            return np.array(np.memmap(self._path, self._stored, "r", self._offset, self.shape, "F")[start:stop])
        dim = self.shape[1]
        offset = self._offset + start * dim * self._stored.itemsize
        numbers = np.fromfile(self._path, self._stored, (stop - start) * dim, offset=offset)
        if len(numbers) < (stop - start) * dim:
            raise ValueError(f"{self._name} has become shorter since it was opened")
        return numbers.reshape(-1, dim)


class DecodedRows(Rows):
    """Other rows, passed through ``decode(block, first_row)``."""

    def __init__(self, stored: Any, dim: int, dtype: np.dtype, decode: Callable[[np.ndarray, int], np.ndarray]) -> None:
        super().__init__((len(stored), dim), dtype)
        self._stored, self._decode, self.pickles = stored, decode, isinstance(stored, Rows) and stored.pickles

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self._decode(self._stored[start:stop], start)

    def release(self) -> None:
        if isinstance(self._stored, Rows):
            self._stored.release()


class PickedRows(Rows):
    """Some of other rows, or all of them with their columns in another order."""

    def __init__(self, whole: Rows, rows: np.ndarray | None = None, columns: Sequence[int] | None = None) -> None:
        super().__init__((len(whole if rows is None else rows), whole.shape[1]), whole.dtype)
        self._whole, self._rows, self._columns, self.pickles = whole, rows, columns, whole.pickles

    def _read(self, start: int, stop: int) -> np.ndarray:
        block = self._whole[slice(start, stop) if self._rows is None else self._rows[start:stop]]
        return block if self._columns is None else block[:, self._columns]

    def release(self) -> None:
        self._whole.release()


class JoinedRows(Rows):
    """Several matrices, one below the other."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts, self.pickles = list(parts), all(getattr(part, "pickles", True) for part in parts)
        self._starts = np.cumsum([0, *map(len, parts)], dtype=np.int64).tolist()
        super().__init__((self._starts[-1], parts[0].shape[1]), np.result_type(*{part.dtype for part in parts}))

    def _read(self, start: int, stop: int) -> np.ndarray:
        blocks = [
            part[max(start - first, 0) : stop - first]
            for part, first in zip(self._parts, self._starts, strict=False)
            if first < stop and start < first + len(part)
        ]
        return np.concatenate(blocks)

    def release(self) -> None:
        for part in self._parts:
            if isinstance(part, Rows):
                part.release()


def check_width(columns: int, place: str) -> None:
    if columns > MOST_COLUMNS:
        raise ValueError(
            f"{place} has {columns:,} columns, but up to {MOST_COLUMNS:,} can be read, "
            "and an index takes up to 65,536 dimensions: is each row one vector?"
        )


def are_hashes(shape: Sequence[int], dtype: np.dtype) -> bool:
    """Whether an array for a packed index has a row in each of its numbers."""
    return len(shape) == 1 and dtype.kind in "iu" and dtype.itemsize == 8


def matrix_shape(shape: Sequence[int], dtype: np.dtype, name: str, sparse: bool = False) -> tuple[int, int]:
    """Check that an array holds vectors. One of a single axis is a single vector, and (n, 1, d) is n."""
    if dtype.kind not in "fiub":
        pickled = "pickled objects, which jlann never loads" if dtype.hasobject else f"{dtype}, not real numbers"
        raise ValueError(f"{name} holds {pickled}: save a 2-D array of numbers")
    if (len(shape) not in (1, 2) and tuple(shape[1:-1]) != (1,)) or shape[-1] < 1 or shape[0] < 0:
        raise ValueError(f"{name} has shape {tuple(shape)}, but vectors need the shape (rows, dimension)")
    if not sparse:
        check_width(shape[-1], name)
    return (1, shape[0]) if len(shape) == 1 else (shape[0], shape[-1])
