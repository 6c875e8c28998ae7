"""Opening and mapping a file so that a save can still replace it, and no file descriptor stays in use."""

import ctypes
import mmap
import os
import weakref
from functools import cache
from importlib import import_module
from typing import IO, Any

import numpy as np

from jlann._base import system
from jlann._base.system import PathLike
from jlann._file import atomic

_GENERIC_READ, _GENERIC_WRITE, _OPEN_EXISTING = 0x80000000, 0x40000000, 3
_SHARE_ALL = 0x7  # Windows' FILE_SHARE_READ, FILE_SHARE_WRITE and FILE_SHARE_DELETE
_MAP_FAILED = ctypes.c_void_p(-1).value


def open_shared(path: PathLike, mode: str = "rb", buffering: int = -1) -> IO[bytes]:
    """Open an existing file as "rb" or "r+b", first undoing a replacement of it that was interrupted.

    On Windows, a plain `open` would make every save over it fail.
    """
    opener = _windows_opener if system.WINDOWS else None
    try:
        return open(path, mode, buffering, opener=opener)
    except FileNotFoundError:
        atomic.recover(path)
    return open(path, mode, buffering, opener=opener)


def _windows_opener(path: PathLike, flags: int) -> int:
    access = _GENERIC_READ | (_GENERIC_WRITE if flags & os.O_RDWR else 0)
    arguments = os.fspath(path), access, _SHARE_ALL, None, _OPEN_EXISTING, 0, None
    try:  # the file is missing for an instant while a save replaces it
        handle = system.patiently(_create_file(), *arguments, passing=OSError)
    except OSError as error:
        raise system.naming(error, path) from None
    return import_module("msvcrt").open_osfhandle(handle, flags)


@cache
def _create_file() -> Any:
    """`CreateFileW`, raising its errors."""
    windows: Any = ctypes
    function = windows.WinDLL("kernel32", use_last_error=True).CreateFileW
    word, pointer = ctypes.c_uint32, ctypes.c_void_p
    function.argtypes, function.restype = (ctypes.c_wchar_p, word, word, pointer, word, word, pointer), ctypes.c_ssize_t

    def create(*arguments: Any) -> int:
        if (handle := function(*arguments)) == -1:
            raise windows.WinError(windows.get_last_error())
        return handle

    return create


def mapped(file: IO[bytes], size: int) -> np.ndarray:
    """A file's first `size` bytes, read-only. They stay mapped, after the file is closed, until no array uses them."""
    if system.WINDOWS:  # which has handles to spare
        try:
            return np.frombuffer(mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ), np.uint8)
        except OSError as error:
            raise system.naming(error, file.name) from None
    return np.asarray(_Mapping(file, size))


def without_read_ahead(array: np.ndarray) -> np.ndarray:
    """The same bytes, for reading a few here and there. If they are mapped from a file that is not in memory, each
    read then takes one page from the disk, where the system would take megabytes around it."""
    if not (owner := _mapping_of(array)) or not array.size:
        return array
    return np.ndarray(array.shape, array.dtype, np.asarray(owner.scattered), array.ctypes.data - owner.address)


def release_pages(array: np.ndarray) -> None:
    """If it is mapped from a file, stop holding that file's pages. They come back when they are next read."""
    if owner := _mapping_of(array):
        for pages in (owner, owner.scattered):
            _libc().madvise(pages.address, pages.size, mmap.MADV_DONTNEED)


def _mapping_of(array: np.ndarray) -> "_Mapping | None":
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner if isinstance(owner, _Mapping) else None


class _Pages:
    """Python's `mmap` keeps a descriptor open, and a process is often allowed only 256 or 1,024 of those."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.size = size
        self.address = _libc().mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), 0)
        if self.address == _MAP_FAILED:
            raise OSError(code := ctypes.get_errno(), os.strerror(code), file.name)
        self.__array_interface__ = {"version": 3, "shape": (size,), "typestr": "|u1", "data": (self.address, True)}
        weakref.finalize(self, _libc().munmap, self.address, size).atexit = False  # a daemon thread may be searching


class _Mapping(_Pages):
    """A file is mapped twice, since the system takes its advice on reading ahead for a mapping as a whole."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        super().__init__(file, size)
        self.scattered = _Pages(file, size)
        _libc().madvise(self.scattered.address, size, mmap.MADV_RANDOM)


@cache
def _libc() -> ctypes.CDLL:
    libc, integer, pointer = ctypes.CDLL(None, use_errno=True), ctypes.c_int, ctypes.c_void_p
    libc.mmap.argtypes = pointer, ctypes.c_size_t, integer, integer, integer, ctypes.c_int64
    libc.mmap.restype = pointer
    libc.munmap.argtypes = pointer, ctypes.c_size_t
    libc.madvise.argtypes = pointer, ctypes.c_size_t, integer
    return libc
