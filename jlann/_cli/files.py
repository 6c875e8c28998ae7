"""Opening, changing and writing a command's files."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jlann
from jlann._base import extras
from jlann._cli import console


def open_index(path: str, scheduler: str | None = None) -> Any:
    if os.path.isdir(path):
        from jlann.distributed import ShardedIndex

        return ShardedIndex._open_here(path) if scheduler is None else ShardedIndex.open(path, scheduler)
    if scheduler is not None:
        raise ValueError(f"--scheduler is for a folder of shards, which {path} is not")
    return jlann.load(path)


def open_verified(path: str, progress: bool | None) -> Any:
    from jlann._saved.load import verify

    with console.waiting(f"checking {path}", progress):
        if not os.path.isdir(path):
            return verify(path)
        index = open_index(path)
        index._verify_here()
        return index


@contextmanager
def changing(path: str, progress: bool | None) -> Iterator[Any]:
    """The index at `path`, which is saved unless the block fails. Other commands that write to it wait their turn."""
    from jlann._file.atomic import locked

    if os.path.isdir(path):
        raise ValueError(f"{path} is a folder, and a sharded index is read-only: build it again to change it")
    with locked(path), scratch_beside(path):
        index = open_verified(path, progress)
        yield index
        with console.waiting(f"saving {path}", progress):
            index.save(path)


def save_index(index: Any, path: str, progress: bool | None) -> None:
    from jlann._file.atomic import locked

    with console.waiting(f"saving {path}", progress), locked(path):
        index.save(path)


@contextmanager
def scratch_beside(path: str) -> Iterator[None]:
    """Keep scratch files on the index's disk: the system's temporary folder is often small, or in memory."""
    from jlann._base.memory import scratch_folder

    with scratch_folder(_folder(path)):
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
