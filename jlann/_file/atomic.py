"""Replacing a file so that it is never lost.

The new file is written beside the old one as `.NAME.TOKEN.part` or `.draft`, synced, and renamed. Windows will not
replace a file that is open or mapped, but lets it be renamed, so there the old one first becomes `.NAME.TOKEN.old`.
If both files of one token are there and NAME is not, the writer died between the renames, and `recover` goes back.
"""

import contextlib
import errno
import glob
import os
import stat
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, Self

from jlann._base import system
from jlann._base.system import PathLike
from jlann._file.locks import locked

if sys.platform == "darwin":
    import fcntl

__all__ = ["PathLike", "Replacement", "exists", "locked", "recover", "replace", "replacing", "sync", "sync_folder"]

PART, DRAFT, _OLD = ".part", ".draft", ".old"
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY, errno.EBADF)


class Replacement:
    """The next version of a file, written beside it. Unless it was installed, the end of a `with` block removes it."""

    def __init__(self, path: PathLike, name: str | None = None, suffix: str = PART) -> None:
        self.name, self.target = name or os.fspath(path), Path(os.path.realpath(path))
        self.path = self.target.with_name(f".{_stem(self.target)}.{os.urandom(4).hex()}{suffix}")

    @contextlib.contextmanager
    def writing(self) -> Iterator[IO[bytes]]:
        """The new file, with the owner and permissions of the old one. It is on the disk when the block ends."""
        if system.WINDOWS:  # where this replacement will sweep up the old files
            recover(self.target)
        if self.target.exists() and not self.target.is_file():
            raise IsADirectoryError(f"cannot save to {self.name}: it is not a regular file")
        try:
            with open(self.path, "xb") as file:
                with contextlib.suppress(FileNotFoundError):  # there is no old one
                    self._inherit(file, self.target.stat())
                yield file
                sync(file)
        except OSError as error:
            raise system.naming(error, self.name) from None

    def install(self) -> None:
        try:
            with locked(self.target):
                replace(self.path, self.target)
                sync_folder(self.target)
                if system.WINDOWS:
                    sweep(self.target, _OLD)
        except OSError as error:
            raise system.naming(error, self.name) from None

    def discard(self) -> None:
        if not os.path.exists(self.path.with_suffix(_OLD)):  # else `recover` needs to see both
            with contextlib.suppress(OSError):  # it was installed or never made, or the caller has a worse error
                self.path.unlink()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.discard()

    def _inherit(self, file: IO[bytes], old: os.stat_result) -> None:
        if hasattr(os, "fchown"):
            for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
                with contextlib.suppress(OSError):  # only root may give a file away, and not on every file system
                    os.fchown(file.fileno(), owner, group)
        self.path.chmod(stat.S_IMODE(old.st_mode))


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once it is whole and on the disk."""
    with Replacement(path) as replacement:
        with replacement.writing() as file:
            yield file
        replacement.install()


# Renaming


def replace(new: Path, target: Path) -> None:
    """Rename `new` to `target`, which must be locked, and may be open or mapped."""
    try:
        os.replace(new, target)
    except PermissionError:
        if not (system.WINDOWS and os.access(target, os.W_OK)):
            raise
        try:
            system.patiently(os.replace, target, new.with_suffix(_OLD))
            system.patiently(os.replace, new, target)
        finally:
            _put_back(new.with_suffix(_OLD), target)


def recover(path: PathLike) -> None:
    """If a file is missing because it is being replaced, wait for that; if the writer has died, undo its work."""
    target = Path(os.path.realpath(path))
    for old in _beside(target, _OLD):
        drafts = [old.with_suffix(suffix) for suffix in (PART, DRAFT)]
        if any(map(os.path.exists, drafts)):
            with locked(target):
                if any(map(os.path.exists, drafts)) and _put_back(old, target):
                    sync_folder(target)
                    for draft in drafts:
                        with contextlib.suppress(OSError):  # without the old file it is only litter
                            draft.unlink()


def exists(path: PathLike) -> bool:
    """Whether there is a file, once an interrupted replacement has been undone."""
    if not os.path.exists(path):
        recover(path)
    return os.path.exists(path)


def sweep(target: Path, suffix: str) -> None:
    """Remove what earlier replacements left beside a file, which must be locked."""
    for left in _beside(target, suffix):
        with contextlib.suppress(OSError):  # Windows keeps one that is mapped, for a later sweep
            left.unlink()


def _put_back(old: Path, target: Path) -> bool:
    if needed := old.exists() and not target.exists():
        system.patiently(os.replace, old, target)
    return needed


def _beside(target: Path, suffix: str) -> list[Path]:
    return list(target.parent.glob(f".{glob.escape(_stem(target))}.{'[0-9a-f]' * 8}{suffix}"))


def _stem(target: Path) -> str:
    """A name that leaves room for a suffix, and is not that of another file whose long name starts alike."""
    short = system.short_name(target)
    return short if short == target.name else f"{short[:-8]}{zlib.crc32(os.fsencode(target.name)):08x}"


# Syncing


def sync(file: IO[bytes]) -> None:
    """Return once all that was written to the file would outlast a power cut."""
    file.flush()
    _flush(file.fileno(), getattr(os, "fdatasync", os.fsync))


def sync_folder(target: Path) -> None:
    """Make the renaming of a file outlast a power cut. Where its folder cannot be opened, the file stands in."""
    try:
        descriptor = os.open(target.parent, os.O_RDONLY)
    except PermissionError:  # as always on Windows, which flushes only what is open for writing
        descriptor = system.patiently(os.open, target, os.O_RDWR if system.WINDOWS else os.O_RDONLY)
    try:
        _flush(descriptor, os.fsync)
    except OSError as error:
        if system.WINDOWS or error.errno not in _UNSUPPORTED:  # not every file system can sync a folder
            raise
    finally:
        os.close(descriptor)


def _flush(descriptor: int, fsync: Callable[[int], None]) -> None:
    if sys.platform == "darwin":  # whose fsync leaves the data in the drive's cache
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
    fsync(descriptor)
