"""Replacing a file so that it is never lost, and keeping other writers out meanwhile."""

import contextlib
import glob
import os
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from jlann._base import system
from jlann._base.system import PathLike
from jlann._file.locks import locked

__all__ = ["PathLike", "locked", "replace", "replacing", "sync", "sync_folder"]


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path`, and its permissions, once it is whole and on the disk."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"cannot save to {os.fspath(path)}: it is not a regular file")
    part = target.with_name(f".{system.short_name(target)}.{os.urandom(4).hex()}.part")
    try:
        with open(part, "xb") as file:
            with contextlib.suppress(FileNotFoundError):
                part.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            sync(file)
        replace(part, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            part.unlink()
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    sync_folder(target)


def sync_folder(target: Path) -> None:
    """Make the renaming of a file outlast a power cut."""
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def sync(file: IO[bytes]) -> None:
    """Return once all that was written to the file would outlast a power cut."""
    file.flush()
    if sys.platform == "darwin":  # whose fsync leaves the data in the drive's cache
        import fcntl

        with contextlib.suppress(OSError):  # not every file system has it
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)
            return
    getattr(os, "fdatasync", os.fsync)(file.fileno())


def replace(part: Path, target: Path) -> None:
    """Rename `part` to `target`, which may be open or mapped."""
    if not system.WINDOWS:
        return os.replace(part, target)
    try:
        os.replace(part, target)
    except PermissionError:
        if not os.access(target, os.W_OK):
            raise
        _replace_open_file(part, target)
    for old in target.parent.glob(f".{glob.escape(system.short_name(target))}.{'[0-9a-f]' * 8}.old"):
        with contextlib.suppress(OSError):  # it is still mapped, and a later save will try again
            old.unlink()


def _replace_open_file(part: Path, target: Path) -> None:
    """Windows will not replace a file that is open or mapped, but lets it be renamed if `open_shared` opened it."""
    old = target.with_name(f".{system.short_name(target)}.{os.urandom(4).hex()}.old")
    system.patiently(os.replace, target, old)
    try:
        system.patiently(os.replace, part, target)
    except BaseException:
        os.replace(old, target)
        raise
