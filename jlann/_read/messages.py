"""Values and names from a file, as a message shows them."""

import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path


def excerpt(value: object) -> str:
    """A value from a file as a message shows it: short, and with control characters escaped."""
    shown = repr(value[:60] if isinstance(value, str) else value)
    return shown if len(shown) <= 50 else f"{shown[:47]}..."


def reason(error: Exception) -> str:
    """A library's complaint on one line. It may quote bytes of the file, so only printable characters are kept."""
    return "".join(filter(str.isprintable, " ".join(str(error).split())))


def once(notes: Iterable[tuple[str, list[str]]]) -> list[str]:
    """From the name and notes of each file, those that say something new: a folder may have thousands of parts."""
    firsts: dict[str, str] = {}
    for name, some in notes:
        for note in some:
            firsts.setdefault(note.removeprefix(name), note)
    return list(firsts.values())


def listing(names: Sequence[object]) -> str:
    """The first few of some names, for a message."""
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(map(excerpt, names[:8])) + more


def warn(note: str) -> None:
    """Name the line of the user's program, however deep in jlann this call is."""
    package, frame, level = f"{Path(__file__).parents[1]}{os.sep}", sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, stacklevel=level)
