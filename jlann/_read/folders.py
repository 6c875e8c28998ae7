"""The files that a path stands for. A folder is a table in parts, as Spark, Dask and Hugging Face write them."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from jlann._read.messages import listing

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_SPLIT = re.compile(r"(?<![a-z0-9])(train|test|val|valid|validation|dev)(?![a-z])", re.IGNORECASE)
_VERSIONED = {
    "_delta_log": ("a Delta table", "deltalake.DeltaTable(path).to_pandas().to_parquet(...)"),
    "metadata/*.metadata.json": ("an Iceberg table", "pyiceberg's table.scan().to_pandas().to_parquet(...)"),
    ".hoodie": ("a Hudi table", "Spark's read.format('hudi').load(path).write.parquet(...)"),
}


def expand(paths: Paths) -> tuple[list[str], list[str]]:
    """The files that are meant, and notes on them."""
    names, notes = [], []
    for path in paths if isinstance(paths, Iterable) and not isinstance(paths, str | bytes) else [paths]:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"a path must be a string or a Path, not {type(path).__name__}")
        name = os.fspath(path)
        if name != "-" and os.path.isdir(name):
            names += (parts := _parts(name))
            notes += _joined_splits(name, parts)
        else:
            names.append(name)
    if not names:
        raise ValueError("no file to read was given")
    if names.count("-") > 1:
        raise ValueError("standard input can be read only once")
    return names, notes


def _parts(folder: str) -> list[str]:
    """Its Parquet files, or else its Arrow files but for those that Hugging Face keeps as a cache."""
    files = [
        path
        for path in Path(folder).rglob("*.*")
        if path.is_file() and not any(step.startswith((".", "_")) for step in path.relative_to(folder).parts)
    ]
    parts = [path for path in files if path.suffix.lower() == ".parquet"]
    parts = parts or [path for path in files if path.suffix.lower() == ".arrow" and not path.name.startswith("cache-")]
    if not parts:
        raise ValueError(f"{folder} is a folder with no Parquet or Arrow files: name the files to read")
    for table in sorted({Path(folder, step) for part in parts for step in part.relative_to(folder).parents}):
        for mark, (kind, way_out) in _VERSIONED.items():
            if any(table.glob(mark)):
                raise ValueError(
                    f"{table} is {kind}, whose files also hold rows that were deleted or replaced: "
                    f"export its present rows, as with {way_out}"
                )
    return sorted(map(str, parts), key=lambda part: re.sub(r"\d+", lambda digits: digits[0].zfill(20), part))


def _joined_splits(folder: str, parts: list[str]) -> list[str]:
    splits = sorted({word.lower() for part in parts for word in _SPLIT.findall(os.path.relpath(part, folder))[-1:]})
    if len(splits) < 2:
        return []
    return [f"{folder}: the splits {listing(splits)} were joined; name the files of one split to read it alone"]
