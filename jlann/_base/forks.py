"""Keeping `os.fork` out of the middle of steps that a child, which has only the forking thread, could not finish.

An import is one: the child would wait for ever for that module's lock. So whatever a write or a merge needs is either
imported with jlann, or imported while forks are `postponed`.
"""

import contextlib
import os
import threading
from importlib import import_module
from typing import Any

# This and `logging` take locks of their own before a fork. Coming first here, they take them after jlann's.
with contextlib.suppress(RuntimeError):  # the interpreter is exiting, and work stays on the calling thread
    import_module("concurrent.futures.thread")

postponed = threading.RLock()  # a fork waits for whoever holds this

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=postponed.acquire, after_in_parent=postponed.release, after_in_child=postponed.release)


def imported(module: str) -> Any:
    with postponed:
        return import_module(module)
