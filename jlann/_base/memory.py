"""Arrays for kernels: aligned in memory, or mapped from a scratch file."""

import contextlib
import errno
import math
import mmap
import os
import shutil
import tempfile
from collections.abc import Iterator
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
    with scratch_file() as file, naming_scratch():
        _reserve(file, rows * width)
        return np.frombuffer(mmap.mmap(file.fileno(), rows * width), np.uint8).reshape(rows, width)


def scratch_place() -> str:
    return os.fspath(_scratch_folder.get() or tempfile.gettempdir())


def scratch_file() -> Any:
    """Unbuffered, and with no name, so that it is gone however the process ends."""
    with naming_scratch():
        return tempfile.TemporaryFile(buffering=0, dir=scratch_place())


@contextlib.contextmanager
def naming_scratch() -> Iterator[None]:
    """Say which disk is at fault, and how to choose another."""
    try:
        yield
    except OSError as error:
        advice = "" if _scratch_folder.get() else " (TMPDIR can name another folder)"
        raise OSError(error.errno, f"{error.strerror} for scratch files{advice}", scratch_place()) from None


def require_scratch(size: int) -> None:
    """Refuse, before the work, to go on with a disk that is bound to fill up."""
    with naming_scratch():
        usage = shutil.disk_usage(scratch_place())
        if usage.total and usage.free < size:  # some file systems report nothing
            sizes = f"{usage.free / 1e6:,.0f} MB is free, but at least {size / 1e6:,.0f} MB is needed"
            raise OSError(errno.ENOSPC, f"No space left on device: {sizes}")


def is_about_scratch(error: Exception) -> bool:
    """For a reader that takes other errors for damage in its file."""
    return isinstance(error, OSError) and "scratch files" in str(error.strerror)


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
def scratch_folder(folder: str | os.PathLike[str] | None) -> Steps:
    """Keep scratch files in this folder, in place of the system's temporary one."""
    token = _scratch_folder.set(folder or _scratch_folder.get())
    try:
        yield
    finally:
        _scratch_folder.reset(token)
