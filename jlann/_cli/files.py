"""The files that a command writes."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jlann._base import extras


def is_index(path: str) -> bool:
    """Whether this is a file that starts as an index does, even if it is damaged further on."""
    from jlann._file.container import MAGIC

    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC


@contextmanager
def scratch_beside(path: str) -> Iterator[None]:
    """Keep scratch files on the index's disk: the system's temporary folder is often small, or in memory."""
    from jlann._base.memory import scratch_folder

    with scratch_folder(path if os.path.isdir(path) else _folder(path)):
        yield


def check_output(path: str, inputs: Iterable[str | None]) -> None:
    """Refuse, before any long work, a path that cannot be written or that the command reads."""
    if os.path.isdir(path) or not os.path.basename(path):
        raise ValueError(f"cannot write {path!r}: it must name a file, not a folder")
    if not (folder := _folder(path)).is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {folder}")
    if not os.access(folder, os.W_OK):
        raise ValueError(f"cannot write {path}: the folder {folder} is read-only")
    existing = (other for other in inputs if other and os.path.exists(other))
    if os.path.exists(path) and any(os.path.samefile(path, other) for other in existing):
        raise ValueError(f"{path} is an input, and would be overwritten: choose another name")


def check_replaceable(path: str) -> None:
    """Refuse to put an index in the place of other data, as ``-o *.csv`` would."""
    if not os.path.exists(path) or is_index(path) or (os.path.isfile(path) and not os.path.getsize(path)):
        return
    raise ValueError(f"{path} exists and is not a jlann index, so it is not replaced: give -o another name")


def check_plot(path: str | None, inputs: Iterable[str]) -> None:
    """Refuse, before any long work, a plot that could not be drawn."""
    if path is None:
        return
    if Path(path).suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg"):
        raise ValueError(f"--plot {path}: the name must end in .png, .svg, .pdf or .jpg")
    check_output(path, inputs)
    extras.require("matplotlib.figure", "plot", "--plot")


def _folder(path: str) -> Path:
    return Path(os.path.realpath(path)).parent
