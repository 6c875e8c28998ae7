"""Compiling in a second process, since numba compiles on one thread at a time."""

import atexit
import os
import subprocess
import sys
import time
from collections.abc import Iterable
from typing import Any

from jlann._simd import cache
from jlann._simd.target import TARGET, Target

_PROGRAM = """
import gc, pkgutil, sys
gc.disable()
for name in sys.argv[1:]:
    pkgutil.resolve_name(name).object_code()
"""
_POLL_SECONDS = 0.02
_compilers: dict[str, subprocess.Popen[bytes]] = {}  # by the name of each file that they are to write


def start(kernels: Iterable[Any], target: Target, errors: int = subprocess.DEVNULL) -> subprocess.Popen[bytes]:
    """A process that puts these kernels in the cache. It ends with this one, if not before."""
    names = [f"{kernel.__module__}:{kernel.__qualname__}" for kernel in kernels]
    search_path = os.pathsep.join(map(os.path.abspath, sys.path))
    environment = {**os.environ, **target.environment(), "PYTHONPATH": search_path}
    quiet: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": errors}
    process = subprocess.Popen([sys.executable, "-P", "-c", _PROGRAM, *names], env=environment, **quiet)
    atexit.register(_stop, process)
    return process


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()


def begin(kernels: dict[str, Any]) -> None:
    """Start on these kernels, given by file name. If that cannot be done, each is compiled at its first call."""
    wanted = {name: kernel for name, kernel in kernels.items() if name not in _compilers}
    is_python = os.path.basename(sys.executable or "").lower().startswith("python") and not hasattr(sys, "frozen")
    if wanted and is_python:  # an application that embeds Python would be started again
        try:
            cache.writable_folder()
            _compilers.update(dict.fromkeys(wanted, start(wanted.values(), TARGET)))
        except OSError:
            return


def result(name: str) -> bytes | None:
    """Wait for a kernel that was begun. None if it was not, or if its process failed."""
    while process := _compilers.get(name):
        has_ended = process.poll() is not None
        if (code := cache.read(name)) or has_ended:
            return code
        time.sleep(_POLL_SECONDS)
    return None
