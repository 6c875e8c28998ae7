"""What differs between operating systems, for the modules that deal in files."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
PathLike = str | os.PathLike[str]

WINDOWS = sys.platform == "win32"

_PAUSES = (0.001, 0.004, 0.015, 0.06, 0.25)  # seconds: longer would outlast more scans, but delay every true refusal


def patiently(action: Callable[..., T], *arguments: Any, passing: type[OSError] = PermissionError) -> T:
    """Call, and on Windows try again for a moment: a virus scanner that has a file open makes calls on it fail."""
    for pause in _PAUSES if WINDOWS else ():
        try:
            return action(*arguments)
        except passing:
            time.sleep(pause)
    return action(*arguments)


def naming(error: OSError, path: PathLike) -> OSError:
    """The same error, about the file that the user named and not a hidden one beside it."""
    return OSError(error.errno, error.strerror, os.fspath(path)) if error.errno else error


def short_name(path: Path) -> str:
    """As much of a file's name as leaves room for a suffix within 255 bytes, whatever its letters."""
    return path.name[:58]
