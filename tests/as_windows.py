"""Windows' differences from Linux, simulated on Linux. `pytest -p as_windows` runs any tests under them.

- Calls that Windows lacks are gone, and `msvcrt` locks in place of `fcntl`.
- A file that is open cannot be replaced or removed, nor renamed unless it was opened for sharing.
- A file that is mapped cannot be cut short, and a folder cannot be opened.
- numpy's default integer has 32 bits in jlann's own calls, as it has before numpy 2.
"""

import errno
import fcntl
import functools
import importlib
import mmap
import os
import signal
import sys
import threading
import types
from pathlib import Path

import numpy as np

from jlann._base import system
from jlann._file import locks, mapping

MISSING = {
    os: "chown fchown fchmod fdatasync geteuid posix_fadvise posix_fallocate pread preadv pwrite pwritev "
    "sched_getaffinity O_DIRECTORY O_NOFOLLOW O_NONBLOCK",
    mmap: "MADV_HUGEPAGE MAP_PRIVATE MAP_SHARED PROT_READ",
    signal: "SIGHUP SIGPIPE SIGQUIT",
}
MAKE_INTEGERS = "append arange array asarray concatenate cumsum empty full hstack ones prod stack sum where zeros"
SHARED = os.O_NONBLOCK  # marks a descriptor, and its duplicates, as opened for sharing
ONE_AT_A_TIME = threading.RLock()  # so that no file is opened between a check and the call that it allows


def simulate():
    for name in ("subprocess", "tempfile", "shutil", "h5py"):  # which would take this system for a broken Linux
        importlib.import_module(name)
    for module, names in MISSING.items():
        for name in names.split():
            vars(module).pop(name, None)
    msvcrt = types.SimpleNamespace(LK_NBLCK=2, LK_UNLCK=0, locking=locking, open_osfhandle=lambda handle, _: handle)
    sys.modules.update(fcntl=None, msvcrt=msvcrt)
    system.WINDOWS, mapping._create_file = True, lambda: create_file
    os.replace = refusing(os.replace, lambda old, new: descriptors(new) or not all(map(is_shared, descriptors(old))))
    os.open = refusing(os.open, lambda path, *_: os.path.isdir(path))
    locks._open = refusing(locks._open, lambda _: False)  # which does not go through `os.open`
    os.unlink = refusing(os.unlink, descriptors)
    os.ftruncate = refusing(os.ftruncate, lambda descriptor, _: is_mapped(os.readlink(f"/proc/self/fd/{descriptor}")))
    for name in MAKE_INTEGERS.split():
        setattr(np, name, with_32_bits(getattr(np, name)))


def pytest_configure():
    simulate()


def locking(descriptor, mode, _):
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if mode else fcntl.LOCK_UN)
    except BlockingIOError:
        raise PermissionError(errno.EACCES, "Permission denied") from None


def create_file(name, access, share, *_):
    return os.open(name, (os.O_RDWR if access & 0x40000000 else os.O_RDONLY) | (SHARED if share & 4 else 0))


def descriptors(path):
    """Those of this process that have the file open. Python's `mmap` keeps one, as a mapping on Windows does."""
    real = os.path.realpath(path)
    return [int(link.name) for link in Path("/proc/self/fd").iterdir() if os.path.realpath(link) == real]


def is_shared(descriptor):
    return fcntl.fcntl(descriptor, fcntl.F_GETFL) & SHARED


def is_mapped(path):
    return f" {path}\n" in Path("/proc/self/maps").read_text()


def refusing(call, is_in_use):
    @functools.wraps(call)
    def guarded(*arguments, **options):
        with ONE_AT_A_TIME:
            if not options and is_in_use(*arguments):
                raise PermissionError(errno.EACCES, "The file is being used by another process", str(arguments[0]))
            return call(*arguments, **options)

    return guarded


def with_32_bits(function):
    @functools.wraps(function)
    def narrowed(*arguments, **options):
        result = function(*arguments, **options)
        if getattr(result, "dtype", None) == np.int64 and sys._getframe(1).f_globals["__name__"].startswith("jlann"):
            given = [*arguments, *options.values()]
            if not asks_for_64_bits(given[function.__name__ in ("empty", "full", "ones", "zeros") :]):
                return result.astype(np.int32)
        return result

    return narrowed


def asks_for_64_bits(value):
    if isinstance(value, list | tuple):
        return any(map(asks_for_64_bits, value))
    if isinstance(value, int | range):
        return max(map(abs, [value] if isinstance(value, int) else [value.start, value.stop])) >= 2**31
    if isinstance(value, type | str | np.dtype):
        return value is not int
    return value is not None and getattr(getattr(value, "dtype", None), "char", "q") not in "?bBhHi"
