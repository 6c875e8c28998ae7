"""Gather rows that come in parts and can be read only once: in memory while they are few, then in a scratch file."""

import math
import os
import threading
import weakref
from typing import Any

import numpy as np

from jlann._base import memory
from jlann._read.rows import Rows, rows_per_chunk

IN_MEMORY = 1 << 24  # bytes, of all the files of one source
_WRITTEN_AT_ONCE = 1 << 18


class Spool:
    """The one scratch file of a source, which may have more parts than a process may have open files."""

    def __init__(self, spills: bool = False) -> None:
        self.room = IN_MEMORY if spills else math.inf  # for further rows in memory
        self._file: Any = None
        self._lock = threading.Lock()

    def expect(self, size: int) -> None:
        """Be told, by a reader that knows, how many bytes are to come."""
        if size > self.room:
            memory.require_scratch(size)

    def append(self, data: Any) -> int:
        """Returns where the data starts."""
        if self._file is None:
            self._file, self.room = memory.scratch_file(), 0
            weakref.finalize(self, self._file.close)
        start, rest = self._file.seek(0, os.SEEK_END), memoryview(data)
        with memory.naming_scratch():
            while rest:
                rest = rest[self._file.write(rest) :]
        return start

    def read_into(self, rest: memoryview, start: int) -> None:
        with self._lock:
            self._file.seek(start)
            while rest:
                rest = rest[self._file.readinto(rest) :]

    def release(self) -> None:
        if self._file:
            self._file.close()


class Gathering:
    """Blocks of rows of one width. They must be done with before another `Gathering` has the same spool."""

    def __init__(self, spool: Spool, dtype: Any = np.float32) -> None:
        self.dtype, self.count = np.dtype(dtype), 0
        self._spool, self._held = spool, bytearray()  # which grows in place, where joining would need twice the memory
        self._start: int | None = None  # in the spool

    def add(self, block: np.ndarray) -> None:
        with np.errstate(over="ignore"):  # what becomes infinite is refused later, with its row
            self.add_bytes(np.ascontiguousarray(block, self.dtype).reshape(-1).view(np.uint8).data, len(block))

    def add_bytes(self, data: bytes | memoryview, count: int) -> None:
        self._held += data
        self.count += count
        if len(self._held) > max(self._spool.room, _WRITTEN_AT_ONCE):
            self._spill()

    def _spill(self) -> None:
        start, self._held = self._spool.append(self._held), bytearray()
        self._start = start if self._start is None else self._start

    def rows(self, dim: int) -> Any:
        """An array, or `Rows` if they are on disk."""
        if len(self._held) > self._spool.room:
            self._spill()
        if self._start is not None:
            return _SpooledRows(self._spool, self._start, (self.count, dim), self.dtype)
        self._spool.room -= len(self._held)
        return np.frombuffer(self._held, self.dtype).reshape(self.count, dim)


def gathered(rows: Any, spool: Spool) -> Any:
    """A copy of rows that will not stay where they are."""
    gathering, step = Gathering(spool, rows.dtype), rows_per_chunk(rows.shape[1])
    for start in range(0, len(rows), step):
        gathering.add(rows[start : start + step])
    return gathering.rows(rows.shape[1])


class _SpooledRows(Rows):
    pickles = False

    def __init__(self, spool: Spool, start: int, shape: tuple[int, int], dtype: np.dtype) -> None:
        super().__init__(shape, dtype)
        self._spool, self._start, self._stored = spool, start, dtype

    def _read(self, start: int, stop: int) -> np.ndarray:
        rows = np.empty((stop - start, self.shape[1]), self._stored)
        self._spool.read_into(rows.reshape(-1).view(np.uint8).data, self._start + start * rows[0].nbytes)
        return rows

    def release(self) -> None:
        self._spool.release()
