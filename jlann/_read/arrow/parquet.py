"""Read Parquet through pyarrow, a few rows at a time and from the row groups that are asked for only."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from jlann._base.extras import require
from jlann._read.ids import id_array, join_ids, typed_ids
from jlann._read.options import ReadOptions
from jlann._read.rows import Rows, rows_per_chunk
from jlann._read.source import Source, by_row, excerpt, reason
from jlann._read.tables.columns import Column, Kind, choose_columns, kind_of, usual_kind
from jlann._read.text.numbers import Notation, parse_row, unwrap_list


def read_parquet(path: Path, name: str, options: ReadOptions) -> Source:
    table = ParquetTable(path, name, options)
    vectors = np.empty((table.rows, table.dim), np.float32)
    ids = table.read_into(vectors, 0)
    return Source(vectors, by_row(name), ids, notes=table.notes, dimensions=table.dimension_names)


class ParquetTable:
    """One file. Opening it reads the footer and the first few rows."""

    def __init__(self, path: Path, name: str, options: ReadOptions) -> None:
        self.path, self.name = path, name
        self.dim, self.notes, self.dimension_names = 0, list[str](), None
        self.id: str | None = None
        with self._open() as file:
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            self._starts = [0, *accumulate(sizes)]
            self.rows = self._starts[-1]
            if not self.rows:
                return
            first = next(file.iter_batches(32, use_threads=False))
            columns = [
                _column(position, *pair)
                for position, pair in enumerate(zip(first.schema.names, first.columns, strict=True))
            ]
            choice = choose_columns(columns, options, name)
            self.notes, self.dimension_names = choice.notes, choice.dimension_names
            self.id = choice.id.name if choice.id else None
            self._vector = choice.vector.name if choice.vector else None
            self._dimensions = [column.name for column in choice.dimensions]
            self.dim = len(self._dimensions) or len(self._one_vector(first[self._vector][0].as_py(), 0))
            self._vectors(first, 0)  # before room is made for rows as long as the first

    @contextmanager
    def _open(self) -> Iterator[Any]:
        arrow = require("pyarrow", "parquet", f"Reading {self.name}")
        parquet = require("pyarrow.parquet", "parquet", f"Reading {self.name}")
        try:
            with parquet.ParquetFile(self.path, buffer_size=1 << 16, pre_buffer=False) as file:
                yield file
        except (arrow.ArrowException, OSError, KeyError, UnicodeError, StopIteration) as error:
            raise ValueError(f"{self.name} is not a readable Parquet file: {reason(error)}") from None

    def read_into(self, out: np.ndarray, start: int) -> np.ndarray | None:
        """Fill `out` with the rows from `start` on, and return their ids."""
        ids, filled = [id_array([])], 0
        with self._open() as file:
            for batch in self._batches(file, start, start + len(out)):
                first = start + filled
                with np.errstate(over="ignore"):
                    out[filled : filled + len(batch)] = self._vectors(batch, first)
                if self.id is not None:
                    ids.append(self._ids(batch[self.id], first))
                filled += len(batch)
        if filled != len(out):
            raise ValueError(f"{self.name} says that it has {self.rows:,} rows, but it ends after {start + filled:,}")
        return None if self.id is None else join_ids(ids)

    def _batches(self, file: Any, start: int, stop: int) -> Iterator[Any]:
        for group, (at, end) in enumerate(pairwise(self._starts)):
            if max(at, start) >= min(end, stop):
                continue
            columns = [name for name in dict.fromkeys([self.id, self._vector, *self._dimensions]) if name is not None]
            for batch in file.iter_batches(rows_per_chunk(4 * self.dim), [group], columns, use_threads=False):
                if at + len(batch) > start:
                    yield batch[max(start - at, 0) : stop - at]
                if (at := at + len(batch)) >= stop:
                    return

    def _ids(self, column: Any, first: int) -> np.ndarray:
        return typed_ids(column.to_pylist(), lambda row: f"{self.name}, row {first + row}")

    def _vectors(self, batch: Any, first: int) -> np.ndarray:
        if self._vector is None:
            columns = [batch[name] for name in self._dimensions]
            if all(_is_numeric(column.type) and not column.null_count for column in columns):
                return np.stack([_to_numpy(column) for column in columns], axis=1)
            cells: Any = map(list, zip(*(column.to_pylist() for column in columns), strict=True))
        else:
            column = _storage(batch[self._vector])
            if _kind_of_type(column.type) == "list" and not column.null_count:
                values = column.flatten()
                if not values.null_count and (_to_numpy(column.value_lengths()) == self.dim).all():
                    return _to_numpy(values).reshape(-1, self.dim)
            cells = column.to_pylist()
        return np.array([self._one_vector(cell, row) for row, cell in enumerate(cells, first)])

    def _one_vector(self, cell: Any, row: int) -> np.ndarray:
        """The slow way, for printed lists, and to find what is wrong with a batch."""
        try:
            if cell is None or cell == []:
                raise ValueError("the vector is null" if cell is None else "the vector is empty")
            if not isinstance(cell, str | list):
                raise ValueError(f"{excerpt(cell)} is not a list of numbers")
            vector = parse_row(unwrap_list(cell) if isinstance(cell, str) else cell, Notation())
            if row and len(vector) != self.dim:
                raise ValueError(f"{len(vector)} numbers, but earlier rows have {self.dim}")
        except ValueError as error:
            raise ValueError(f"{self.name}, row {row}: {error}") from None
        return vector


def _storage(array: Any) -> Any:
    """The plain array under an extension type, such as a tensor column."""
    return getattr(array, "storage", array)


def _to_numpy(array: Any) -> np.ndarray:
    return array.to_numpy(zero_copy_only=False)


def _is_numeric(type: Any) -> bool:
    return str(type).startswith(("int", "uint", "float", "double", "halffloat", "decimal"))


def _kind_of_type(type: Any) -> Kind:
    if hasattr(type, "value_field") and _is_numeric(type.value_type):
        return "list"
    return "number" if _is_numeric(type) else "text"


def _column(position: int, name: str, array: Any) -> Column:
    kind = _kind_of_type(_storage(array).type)
    readable = kind != "text" or any(word in str(array.type) for word in ("string", "binary", "uuid"))
    sample = ["" if cell is None else str(cell) for cell in array.to_pylist()] if readable else []
    if kind == "text" and "string" in str(array.type) and usual_kind([kind_of(cell) for cell in sample]) == "list":
        kind = "list"
    return Column(position, name, kind, sample)


class ParquetRows(Rows):
    """Parquet files as one matrix on disk, from which each of several processes can read its own rows and their ids."""

    def __init__(self, tables: Sequence[ParquetTable]) -> None:
        self.notes = [note for table in tables for note in table.notes]
        self._tables = [table for table in tables if table.rows]
        if not self._tables:
            raise ValueError(f"{tables[0].name} holds no vectors")
        first = self._tables[0]
        for table in self._tables:
            if (table.dim, table.id is None, table.dimension_names) != (
                first.dim,
                first.id is None,
                first.dimension_names,
            ):
                raise ValueError(
                    f"{table.name} ({table.dim} dimensions) has other columns than {first.name} ({first.dim})"
                )
        self._starts = [0, *accumulate(table.rows for table in self._tables)]
        super().__init__((self._starts[-1], first.dim), np.dtype(np.float32))

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The rows ``[start:stop]`` as float32, and their ids if there are any. Repeated ids are not looked for."""
        span = range(len(self))[start:stop]
        vectors = np.empty((len(span), self.shape[1]), np.float32)
        ids = [id_array([])]
        for table, first in zip(self._tables, self._starts, strict=False):
            low, high = max(span.start, first), min(span.stop, first + table.rows)
            if low < high:
                found = table.read_into(vectors[low - span.start : high - span.start], low - first)
                if found is not None:
                    ids.append(found)
        return vectors, None if self._tables[0].id is None else join_ids(ids)

    def locate(self, row: int) -> str:
        part = int(np.searchsorted(self._starts, row, side="right")) - 1
        return f"{self._tables[part].name}, row {row - self._starts[part]}"

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self.read(start, stop)[0]
