"""What a build reads, cut into parts that each worker reads for itself."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from jlann._base import bits, inputs, memory
from jlann._collection.ids import as_ids, require_distinct
from jlann._fitting.ingest import as_source
from jlann._read import (
    ParquetRows,
    ReadOptions,
    Rows,
    Source,
    is_index,
    is_stream,
    is_table,
    open_index,
    open_parquet,
    open_vectors,
    unpack,
)
from jlann._read.batches import open_batches
from jlann._read.files import Load, narrowed
from jlann._read.folders import is_sharded
from jlann._read.ids import join_ids, refuse_repeats
from jlann._read.indexes.exported import is_exported
from jlann._read.rows import FileRows, JoinedRows, rows_per_chunk
from jlann._read.source import by_row
from jlann._saved.load import load
from jlann.distributed._layout import Runs
from jlann.distributed._manifest import SPOOL

MESSAGE_NUMBERS = 1 << 21  # in the rows that are sent at once, and in a worker's answers to them
_SPARSE = "a sharded index holds dense vectors, but these are sparse"
_PARQUET_BYTES = 1 << 27  # read at a time. A read decodes its first row group from the start, so few are best.


@dataclass
class Input:
    """Vectors as the client sees them: `Rows` on disk, a Dask array, or an array that only the client has."""

    vectors: Any
    locate: Callable[[int], str]
    ids: np.ndarray | None = None
    metric: str | None = None
    notes: list[str] = field(default_factory=list)
    fields: Any = None
    origin: dict[str, Any] | None = None
    settings: dict[str, Any] | None = None
    packed: bool | None = None

    @staticmethod
    def of(source: Source, name: Any) -> "Input":
        if source.counts is not None:
            raise ValueError(f"a sharded index holds single vectors, but {name} holds sets of them")
        if inputs.is_sparse(source.vectors):
            raise ValueError(_SPARSE)
        fields = source.batch or source.fields or None
        parts = source.vectors, source.locate, source.ids, source.metric, source.notes, fields
        return Input(*parts, source.origin, source.settings, source.packed)

    def name_rows(self, ids: Any) -> None:
        self.ids = as_ids(ids)[0]
        if len(self.ids) != self.vectors.shape[0]:
            raise ValueError(f"there are {self.vectors.shape[0]:,} vectors but {len(self.ids):,} ids")
        require_distinct(self.ids)


def open_input(
    source: Any, options: ReadOptions, keep: str | None = None, load: Load = load, packed: bool = False
) -> Input:
    """`keep`, `load` and `packed` are as for `open_vectors`."""
    paths = [source] if _is_path(source) else source
    if (
        isinstance(paths, list | tuple)
        and paths
        and all(map(_is_path, paths))
        and not (packed and bits.is_hex(paths[0]))
    ):
        opened = _open_files(paths, options, keep, load, packed)
    elif options != ReadOptions():
        raise ValueError("the names of columns and datasets are for files, but the source is an array")
    elif is_stream(source) or (keep and is_table(source)):
        opened = Input.of(open_batches(source, keep=keep, packed=packed), "the batches")
    elif is_index(source):
        opened = Input.of(narrowed(open_index(source), keep), "the index")
    elif keep:
        raise TypeError("metadata names columns, but the source is an array")
    elif _is_dask(source) and np.isnan(source.shape).any():
        raise ValueError("the Dask array's chunks have unknown sizes: call its compute_chunk_sizes() first")
    elif _is_dask(source) and (source.ndim != 2 or source.dtype.kind not in "fiub"):
        raise ValueError(f"the Dask array must be numbers of shape (rows, dimension), not {source.dtype}{source.shape}")
    else:
        vectors, ids, origin = unpack(source)
        if not _is_dask(vectors):
            vectors = bits.Unpacked(vectors, None).packed(0, None) if packed else as_source(vectors, None)
        opened = Input(vectors, by_row("vectors"), origin=origin)
        if ids is not None:
            refuse_repeats(ids, opened.locate, advice="remove one, or drop the frame's column of ids")
            opened.ids = ids
    if inputs.is_sparse(opened.vectors):
        raise ValueError(_SPARSE)
    return opened


def _open_files(paths: Sequence[Any], options: ReadOptions, keep: str | None, load: Load, packed: bool) -> Input:
    if not (keep or packed) and all(map(_is_parquet, paths)) and options.input_format in (None, "parquet"):
        rows = open_parquet(paths, options)
        return Input(rows, rows.locate, notes=rows.notes, origin=rows.origin)
    return Input.of(open_vectors(paths, options, keep=keep, packed=packed, load=load), paths[0])


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def _is_parquet(path: Any) -> bool:
    if not os.path.isfile(path):
        return os.path.isdir(path) and not is_sharded(path)
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1" and not is_exported(Path(path))


def _is_dask(source: Any) -> bool:
    return (arrays := sys.modules.get("dask.array")) is not None and isinstance(source, arrays.Array)


class RowRange(Rows):
    """Some consecutive rows of a matrix on disk."""

    def __init__(self, whole: Rows, start: int, stop: int) -> None:
        super().__init__((stop - start, whole.shape[1]), whole.dtype)
        self.whole, self.start, self.stop = whole, start, stop

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self.whole[self.start + start : self.start + stop]


@contextlib.contextmanager
def parts(vectors: Any, layout: Sequence[Runs], folder: Path) -> Iterator[list[list[Any]]]:
    """For each shard, its runs of rows as something small that a task can take as an argument."""
    if _is_dask(vectors):
        ordered = sorted(chain(*layout), key=lambda run: run.start)
        blocks = vectors.rechunk((tuple(map(len, ordered)), -1)).to_delayed()[:, 0]
        block_of = dict(zip(ordered, blocks, strict=True))
        yield [[block_of[run] for run in runs] for runs in layout]
        return
    try:
        rows = vectors if isinstance(vectors, Rows) and vectors.pickles else _spooled(vectors, folder / SPOOL)
        yield [[RowRange(rows, run.start, run.stop) for run in runs] for runs in layout]
    finally:
        (folder / SPOOL).unlink(missing_ok=True)


def for_workers(vectors: Any, folder: Path) -> Any:
    """Rows that every worker is to be sent, and that take an array of row numbers."""
    if inputs.is_sparse(vectors):
        raise ValueError(_SPARSE)
    count, dim = vectors.shape
    return np.asarray(vectors[:count]) if count * dim <= MESSAGE_NUMBERS else _spooled(vectors, folder / SPOOL)


def _spooled(vectors: Any, path: Path) -> Rows:
    """A copy in the shared folder. Unlike data sent to a worker, it is still there if the worker dies."""
    step = rows_per_chunk(vectors.shape[1])
    with open(path, "wb") as file:
        for start in range(0, vectors.shape[0], step):
            file.write(np.ascontiguousarray(vectors[start : start + step], vectors.dtype).data)
    return FileRows(path, str(path), 0, vectors.shape, vectors.dtype)


def read_part(part: Sequence[Any]) -> tuple[Any, np.ndarray | None]:
    """On a worker: a part's vectors, in a form that is quick to slice, and the ids that its file has for them."""
    if not (isinstance(part[0], RowRange) and isinstance(table := part[0].whole, ParquetRows)):
        return JoinedRows(part), None
    count, dim = sum(map(len, part)), table.shape[1]
    step = max(1, _PARQUET_BYTES // (4 * dim))
    vectors = memory.on_disk(count, 4 * dim).view(np.float32) if count > step else np.empty((count, dim), np.float32)
    ids, filled = [], 0
    for run in part:
        for start in range(run.start, run.stop, step):
            stop = min(start + step, run.stop)
            vectors[filled : filled + stop - start], found = table.read(start, stop)
            if found is not None:
                ids.append(found)
            filled += stop - start
    return vectors, join_ids(ids) if ids else None
