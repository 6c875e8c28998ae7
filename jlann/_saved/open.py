"""Opening an index so that its changes go to its file."""

import errno
import os
from dataclasses import replace
from typing import Any

from jlann._base import inputs
from jlann._base.system import PathLike
from jlann._file.atomic import exists, locked
from jlann._fitting.budget import require_room
from jlann._index import Index
from jlann._saved.load import load


def open(path: PathLike, *, threads: int | None = None, progress: bool = False, **options: Any) -> Any:
    """Open an index whose every change is on disk when its call returns. Several processes may have it open at once.

    A missing file is made if `dim` is given, with any other options of `Index`; `metric="chamfer"` makes a
    `MultiVectorIndex`. Options given for a file that exists must be those that it has, except for `memory`, which then
    holds for later merges.
    """
    if options.get("dim") is None:
        if not exists(path):
            raise FileNotFoundError(errno.ENOENT, "No such index (give dim= to make one)", os.fspath(path))
    elif not os.path.exists(path):
        empty = _empty({**options, "threads": threads})
        with locked(path):
            if not exists(path):
                empty.save(path)
    index = load(path)
    _require_options(index, {name: value for name, value in options.items() if name != "memory"}, os.fspath(path))
    if options.get("memory") is not None:
        _use_memory(index, inputs.size("memory", options["memory"]), os.fspath(path))
    index._use_threads(threads, progress)
    index._collection.open_log()
    return index


def _use_memory(index: Any, size: int, name: str) -> None:
    if index.metric == "chamfer" or index.info()["stored_as"] == "sparse":
        raise ValueError(f"memory= is for single dense vectors, which {name} does not hold")
    require_room(replace(index._options, memory=size), len(index))
    index._collection.use_memory(size)


def _empty(options: dict[str, Any]) -> Any:
    if options.get("metric") != "chamfer":
        return Index(**options)
    from jlann._multivector import MultiVectorIndex

    return MultiVectorIndex(**{name: value for name, value in options.items() if name != "metric"})


def _require_options(index: Any, options: dict[str, Any], name: str) -> None:
    if options:
        needed = {"metric": index.metric, "keywords": _option(index, "keywords")}  # by the other options
        wanted = _empty({**needed, **options, "dim": options.get("dim") or index.dim})
        for option in options:
            has, asked = (_option(one, option) for one in (index, wanted))
            if has != asked:
                raise ValueError(f"{name} has {option}={has!r}, not {asked!r}: options apply only to a new file")


def _option(index: Any, name: str) -> Any:
    return index.metric if name == "metric" else getattr(index._collection.snapshot.options, name, None)
