"""Compiled kernels on disk. They are machine code, so only this user's files and root's are trusted."""

import contextlib
import hashlib
import os
import stat
import warnings
from pathlib import Path

_VARIABLE = "JLANN_CACHE_DIR"
_PLAIN_FILE = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)  # follow no link, and wait for no pipe


def folder() -> Path | None:
    """Where kernels are kept, or None for a user with no home. It never depends on the current folder."""
    if chosen := _chosen():
        return chosen
    bases = os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser("~/.cache")
    return next((Path(base, "jlann", "kernels") for base in bases if os.path.isabs(base)), None)


def _chosen() -> Path | None:
    chosen = os.path.expanduser(os.environ.get(_VARIABLE, ""))
    if chosen and not os.path.isabs(chosen):
        warnings.warn(f"{_VARIABLE} is ignored, since {chosen!r} is not an absolute path", stacklevel=1)
    return Path(chosen) if os.path.isabs(chosen) else None


def writable_folder() -> Path:
    """The folder, made if need be. Others may read one that the user named, as when root fills it for an image."""
    if path := folder():
        with contextlib.suppress(OSError):
            path.mkdir(0o755 if _chosen() else 0o700, parents=True, exist_ok=True)
        if path.is_dir() and os.access(path, os.W_OK | os.X_OK):
            return path
    raise OSError(f"kernels cannot be kept in {path or '~/.cache'}: set {_VARIABLE} to a folder that can be written")


def read(name: str) -> bytes | None:
    """A kernel's object code, if it is there, whole and trusted."""
    if (path := folder()) is None:
        return None
    try:
        with open(path / name, "rb", opener=lambda path, flags: os.open(path, flags | _PLAIN_FILE)) as file:
            if not _is_trusted(os.fstat(file.fileno())):
                warnings.warn(f"ignoring kernels in {path} that other users could have written", stacklevel=1)
                return None
            checksum, code = file.read(32), file.read()
    except OSError:
        return None
    return code if checksum == _checksum(name, code) else None


def write(name: str, code: bytes) -> None:
    """Keep a kernel, if that is possible."""
    with contextlib.suppress(OSError):
        part = writable_folder() / f"{name}.{os.urandom(4).hex()}.part"
        try:
            with open(part, "xb", opener=lambda path, flags: os.open(path, flags, 0o644)) as file:
                file.write(_checksum(name, code) + code)
            part.replace(part.with_name(name))
        finally:
            part.unlink(missing_ok=True)


def _checksum(name: str, code: bytes) -> bytes:
    """It covers the name, so that no kernel can be renamed to stand in for another."""
    return hashlib.sha256(name.encode() + code).digest()


def _is_trusted(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows, where the access list of the user's profile does this job
        return True
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return stat.S_ISREG(status.st_mode) and status.st_uid in (0, os.geteuid()) and not others_may_write
