"""Making the writers of a file take turns, across threads, processes and machines.

The lock is on a second, empty file. One on the file itself would be lost when a save replaces it, could not be had
before the file exists, and on Windows and SMB would keep out readers too.

A lock lasts no longer than its open file, which only a `with` statement keeps open, so Ctrl-C cannot leave it held.
A forked child closes its copy of that file at once.
"""

import contextlib
import errno
import io
import os
import threading
import time
import warnings
import weakref
from pathlib import Path
from typing import Any

from jlann._base import forks, system
from jlann._base.interrupts import Steps, guarded
from jlann._base.system import PathLike

_POLL_SECONDS = 0.005  # Windows' own waiting lock polls once a second, and gives up after ten
_GONE = b"removed"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class Taken(Exception):
    pass


class _LockFile(io.FileIO):
    acquired = False


_files: dict[tuple[int, Path], weakref.ref[_LockFile]] = {}  # by thread and name


def locked(path: PathLike) -> contextlib.AbstractContextManager[Any]:
    """Keep out all others who lock this path, whether or not the file exists. The same thread may lock it again."""
    return holding(lock_file(Path(os.path.realpath(path))), remove=True, name=path)


def claimed(target: Path, task: str) -> contextlib.AbstractContextManager[Any]:
    """Be the only one to do a task for a file, which keeps no writer out. `Taken` says that another is at it."""
    return holding(target.with_name(f".{system.short_name(target)}.{task}"), remove=True, name=target, wait=False)


def lock_file(target: Path) -> Path:
    """The lock file of a path that has no symbolic links. Remove it only through `holding`."""
    return target.with_name(f".{system.short_name(target)}.lock")


@guarded
def holding(lock: Path, remove: bool = False, name: PathLike | None = None, wait: bool = True) -> Steps:
    """Hold a lock file, which is made if it is missing. The system lets go of it if the process dies."""
    owner = threading.get_ident(), lock
    if (known := _files.get(owner)) and (file := known()) and file.acquired and not file.closed:
        yield
        return
    try:
        while True:
            with forks.postponed:
                file = _open(lock)
                _files[owner] = weakref.ref(file)
            with file:
                try:
                    file.acquired = _is_acquired(file, lock, wait)
                    if file.acquired:
                        yield
                        return
                finally:
                    if not file.closed:  # as it is in a forked child
                        _release(file, lock if remove and file.acquired else None)
    except OSError as error:
        raise system.naming(error, name or lock) from None
    finally:
        _files.pop(owner, None)


def _open(lock: Path) -> _LockFile:
    try:
        return system.patiently(_LockFile, lock, "a+")  # NFS locks a file only for a writer
    except PermissionError:
        if not lock.exists():
            raise
        return _LockFile(lock, "r")  # another user made it


def _acquire(file: _LockFile, lock: Path, wait: bool) -> None:
    try:
        if system.WINDOWS:
            _poll(file, wait)
        else:
            fcntl = forks.imported("fcntl")
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        raise Taken from None
    except (OSError, ImportError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        warnings.warn(f"files in {lock.parent} cannot be locked: let only one program write there", stacklevel=2)


def _poll(file: _LockFile, wait: bool) -> None:
    msvcrt = forks.imported("msvcrt")
    while True:
        with contextlib.suppress(PermissionError):  # another has it
            return msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        if not wait:
            raise Taken
        time.sleep(_POLL_SECONDS)


def _is_acquired(file: _LockFile, lock: Path, wait: bool) -> bool:
    """Wait for the lock. It is worth nothing if its last holder removed the file meanwhile."""
    try:
        file.seek(0)
        _acquire(file, lock, wait)
        if system.WINDOWS:  # which removes no file that is open
            return True
        return os.path.samestat(os.fstat(file.fileno()), os.stat(lock)) and file.read(len(_GONE)) != _GONE
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):
            return False
        raise


def _release(file: _LockFile, unwanted: Path | None) -> None:
    """Let go of a lock. Its file goes first, but for Windows, which removes it only once nobody has it open."""
    with contextlib.suppress(OSError, ImportError):  # closing lets go too, and a lock file that stays does no harm
        if system.WINDOWS:
            msvcrt = forks.imported("msvcrt")
            with file:
                msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
            if unwanted:
                unwanted.unlink()
            return
        fcntl = forks.imported("fcntl")
        try:
            if unwanted:
                unwanted.unlink()
                file.write(_GONE)  # for waiters on other machines, where NFS still remembers the name
        finally:
            fcntl.flock(file, fcntl.LOCK_UN)  # a child that is forked during the closing would not close its copy


def _close_inherited() -> None:
    """A forked child would keep its parent's locks for as long as it lived."""
    while _files:
        if file := _files.popitem()[1]():
            file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited)
