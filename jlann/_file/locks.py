"""Making the writers of a file take turns, across threads, processes and machines.

The lock is on a second, empty file. One on the file itself would be lost when a save replaces it, could not be had
before the file exists, and on Windows and SMB would keep out readers too.
"""

import contextlib
import errno
import os
import threading
import time
import warnings
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

from jlann._base import system
from jlann._base.system import PathLike

_POLL_SECONDS = 0.005  # Windows' own waiting lock polls once a second, and gives up after ten
_GONE = b"removed"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_descriptors: dict[tuple[int, Path], int] = {}  # by thread and lock file


@contextlib.contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Keep out all others who lock this path, whether or not the file exists. The same thread may lock it again."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(holding(lock_file(Path(os.path.realpath(path))), remove=True))
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        yield


def lock_file(target: Path) -> Path:
    """The lock file of a path that has no symbolic links. Remove it only through `holding`."""
    return target.with_name(f".{system.short_name(target)}.lock")


@contextlib.contextmanager
def holding(lock: Path, remove: bool = False) -> Iterator[None]:
    """Hold a lock file, which is made if it is missing. The system lets go of it if the process dies."""
    owner = threading.get_ident(), lock
    if owner in _descriptors:
        yield
        return
    while True:
        descriptor = _descriptors[owner] = _open(lock)
        held = False
        try:
            if held := _is_acquired(descriptor, lock):
                yield
                return
        finally:
            if _descriptors.pop(owner, None) is not None:  # else this is a forked child
                _close(descriptor, lock if held and remove else None)


def _open(lock: Path) -> int:
    try:
        return system.patiently(os.open, lock, os.O_RDWR | os.O_CREAT, 0o666)  # NFS locks a file only for a writer
    except PermissionError:
        if not lock.exists():
            raise
        return os.open(lock, os.O_RDONLY)  # another user made it


def _acquire(descriptor: int, lock: Path) -> None:
    try:
        if system.WINDOWS:
            _poll(descriptor)
        else:
            fcntl = import_module("fcntl")
            fcntl.flock(descriptor, fcntl.LOCK_EX)
    except (OSError, ImportError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        warnings.warn(f"files in {lock.parent} cannot be locked: let only one program write there", stacklevel=2)


def _poll(descriptor: int) -> None:
    msvcrt = import_module("msvcrt")
    while True:
        with contextlib.suppress(PermissionError):
            return msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        time.sleep(_POLL_SECONDS)


def _is_acquired(descriptor: int, lock: Path) -> bool:
    """Wait for the lock. It is worth nothing if its last holder removed the file meanwhile."""
    try:
        _acquire(descriptor, lock)
        if system.WINDOWS:  # which removes no file that is open
            return True
        return os.path.samestat(os.fstat(descriptor), os.stat(lock)) and os.read(descriptor, len(_GONE)) != _GONE
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):
            return False
        raise


def _close(descriptor: int, unwanted: Path | None) -> None:
    """Let go of a lock. Its file goes first, but for Windows, which removes it only once nobody has it open."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.suppress(OSError))
        if unwanted and system.WINDOWS:
            stack.callback(unwanted.unlink)
        stack.callback(os.close, descriptor)
        if system.WINDOWS:
            msvcrt = import_module("msvcrt")
            msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)
        elif unwanted:
            unwanted.unlink()
            os.write(descriptor, _GONE)  # for waiters on other machines, where NFS still remembers the name


def _close_inherited() -> None:
    """A forked child would keep its parent's locks for as long as it lived."""
    while _descriptors:
        os.close(_descriptors.popitem()[1])


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited)
