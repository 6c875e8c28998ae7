"""Arrays for kernels: aligned in memory, or mapped from a scratch file."""

import contextlib
import errno
import math
import mmap
import os
import tempfile
from contextvars import ContextVar
from typing import IO, Any

import numpy as np

from jlann._base.interrupts import Steps, guarded

_LARGE = 1 << 21  # one huge page
_scratch_folder: ContextVar[Any] = ContextVar("scratch_folder", default=None)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def zeros(shape: int | tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line. Large ones ask for huge pages, and go back to the system when freed."""
    size = math.prod(shape if isinstance(shape, tuple) else (shape,)) * np.dtype(dtype).itemsize
    if size >= _LARGE // 2 and hasattr(mmap, "MADV_HUGEPAGE"):
        alignment = _LARGE
        try:
            memory = mmap.mmap(-1, round_up(size, _LARGE) + _LARGE, flags=mmap.MAP_PRIVATE)
        except OSError as error:
            raise MemoryError(f"cannot allocate {size:,} bytes") from error
        with contextlib.suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
        raw = np.frombuffer(memory, np.uint8)
    else:
        alignment, raw = 64, np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % alignment
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned(array: np.ndarray, dtype: Any = None) -> np.ndarray:
    copy = zeros(array.shape, dtype or array.dtype)
    copy[...] = array
    return copy


def halves(array: np.ndarray) -> np.ndarray:
    """An aligned float16 copy, in which numbers past that type's range are its largest."""
    return aligned(array.clip(-65504, 65504), np.float16)


def on_disk(rows: int, width: int) -> np.ndarray:
    """Rows of bytes in a nameless scratch file, which the system pages in and out as it needs.

    A forked child shares them, so once they are filled, they must not be changed.
    """
    with tempfile.TemporaryFile(dir=_scratch_folder.get()) as file:
        _reserve(file, rows * width)
        return np.frombuffer(mmap.mmap(file.fileno(), rows * width), np.uint8).reshape(rows, width)


def byte_rows(rows: int, width: int, mapped: bool) -> np.ndarray:
    """Zeros, which are on disk if they belong with `mapped` vectors."""
    return on_disk(rows, width) if mapped else zeros((rows, width), np.uint8)


def _reserve(file: IO[bytes], size: int) -> None:
    """Where the system can, take the space at once: a full disk is then an error now, not a signal later."""
    file.truncate(size)
    try:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # as some network file systems answer
            raise


@guarded
def scratch_folder(folder: str | os.PathLike[str]) -> Steps:
    """Keep scratch files in this folder, in place of the system's temporary one."""
    token = _scratch_folder.set(folder)
    try:
        yield
    finally:
        _scratch_folder.reset(token)
