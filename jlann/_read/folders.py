"""The files that a path stands for. A folder is a table in parts, as Spark, Dask and Hugging Face write them."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from jlann._base.extras import require
from jlann._read.forms import arrow_form
from jlann._read.messages import listing

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

MANIFEST = "jlann-shards.json"  # in the folder of a sharded index
_SPLIT = re.compile(r"(?<![a-z0-9])(train|test|val|valid|validation|dev)(?![a-z])", re.IGNORECASE)
_VERSIONED = {
    "_delta_log": ("a Delta table", "deltalake.DeltaTable(path).to_pandas().to_parquet(...)"),
    "metadata/*.metadata.json": ("an Iceberg table", "pyiceberg's table.scan().to_pandas().to_parquet(...)"),
    ".hoodie": ("a Hudi table", "Spark's read.format('hudi').load(path).write.parquet(...)"),
}


@dataclass(frozen=True)
class Part:
    path: str
    partition: dict[str, str] = field(default_factory=dict)
    """The columns that are in the names of its folders, such as lang=en."""

    @property
    def name(self) -> str:
        return "standard input" if self.path == "-" else self.path


def expand(paths: Paths) -> tuple[list[Part], list[str]]:
    """The files that are meant, and notes on them."""
    parts: list[Part] = []
    notes: list[str] = []
    for path in paths if isinstance(paths, Iterable) and not isinstance(paths, str | bytes) else [paths]:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"a path must be a string or a Path, not {type(path).__name__}")
        name = os.fspath(path)
        is_table = name != "-" and os.path.isdir(name) and not is_sharded(name)
        parts += _parts(name, notes) if is_table else [Part(name)]
    if not parts:
        raise ValueError("no file to read was given")
    if parts.count(Part("-")) > 1:
        raise ValueError("standard input can be read only once")
    return parts, notes


def is_sharded(path: str) -> bool:
    return os.path.isfile(os.path.join(path, MANIFEST))


def _parts(folder: str, notes: list[str]) -> list[Part]:
    """Its Parquet files, or else its Arrow files but for those that Hugging Face keeps as a cache."""
    arrow, datasets = (require(name, "parquet", f"Reading {folder}") for name in ("pyarrow", "pyarrow.dataset"))
    root = Path(folder).resolve()
    found = [Path(file).relative_to(root) for file in datasets.dataset(root, schema=arrow.schema([])).files]
    for inner in {Path(), *(file.parent for file in found)}:  # pyarrow passes over a link whose target is gone
        found += [inner / link.name for link in (root / inner).glob("[!._]*") if not link.exists()]
    once = {((root / file.parent).resolve(), file.name): file for file in sorted(found, key=lambda f: -len(f.parts))}
    files = [file for file in sorted(once.values(), key=_order) if not file.match("cache-*.arrow")]
    forms = {file: arrow_form(root / file) for file in files}
    form = "parquet" if "parquet" in forms.values() else "arrow"
    if not (parts := [file for file in files if forms[file] == form]):
        raise ValueError(f"{folder} is a folder with no Parquet or Arrow files: name the files to read")
    _refuse_versioned(folder, parts)
    if others := [str(file) for file in files if forms[file] != form and file.suffix not in (".json", ".md")]:
        notes.append(f"{folder}: read only the {form.title()} files, and not {listing(others)}")
    if len(splits := sorted({word.lower() for part in parts for word in _SPLIT.findall(str(part))[-1:]})) > 1:
        notes.append(
            f"{folder}: the splits {listing(splits)} were joined; name the files of one split to read it alone"
        )

    keys = dict.fromkeys(unquote(step.partition("=")[0]) for part in parts for step in part.parent.parts if "=" in step)
    hive = datasets.HivePartitioning(arrow.schema([(key, arrow.string()) for key in keys]))
    values = (datasets.get_partition_keys(hive.parse(part.as_posix())) for part in parts)
    return [
        Part(str(Path(folder, part)), {key: partition.get(key) or "" for key in keys})
        for part, partition in zip(parts, values, strict=True)
    ]


def _order(file: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file))


def _refuse_versioned(folder: str, parts: list[Path]) -> None:
    for table in sorted({Path(folder, step) for part in parts for step in part.parents}):
        for mark, (kind, way_out) in _VERSIONED.items():
            if any(table.glob(mark)):
                raise ValueError(
                    f"{table} is {kind}, whose files also hold rows that were deleted or replaced: "
                    f"export its present rows, as with {way_out}"
                )
