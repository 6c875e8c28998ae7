"""Read a Parquet or Arrow file through pyarrow, a few rows at a time and from the groups that are asked for only."""

from collections.abc import Iterator
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from jlann._base.inputs import counted
from jlann._read.arrow import values
from jlann._read.arrow.containers import Container, opened, pandas_range
from jlann._read.ids import id_array, join_ids, typed_ids
from jlann._read.origin import Reading
from jlann._read.rows import check_width, rows_per_chunk
from jlann._read.source import Source, by_row
from jlann._read.tables.choice import Choice, choose_columns
from jlann._read.tables.columns import Column
from jlann._read.tables.fields import Fields
from jlann._read.tables.records import vector_of
from jlann._read.text.numbers import Notation, parse_row

_SAMPLE = 32  # rows that show a column's kind


def read_table(path: Path, name: str, form: str, options: Reading) -> Source:
    table = ArrowTable(path, name, form, options)
    vectors = np.empty((table.rows, table.dim), np.float32)
    ids, fields = table.read_into(vectors, 0)
    choice = table.choice
    return Source(
        vectors, by_row(name), ids, notes=choice.notes, fields=fields, layout=choice.origin, labels=table.labels
    )


class ArrowTable:
    """One file. Opening it reads the footer and the first few rows."""

    def __init__(self, path: Path, name: str, form: str, options: Reading) -> None:
        self.path, self.name, self.form = path, name, form
        self.dim, self.choice = 0, Choice()
        self.labels: range | None = None
        """pandas' range index, if it has no name."""
        with opened(path, name, form) as file:
            self._starts = [0, *accumulate(file.sizes)]
            self.rows = self._starts[-1]
            if self.rows:
                check_width(len(file.schema), name)
                group = next(group for group, size in enumerate(file.sizes) if size)
                self._choose(next(file.batches(group, _SAMPLE)), pandas_range(file.schema, self.rows), options)

    def _choose(self, first: Any, index: tuple[str | None, range] | None, options: Reading) -> None:
        leaves = values.leaves(first)
        columns = [values.described(at, name, array, name != top) for at, (name, (top, array)) in enumerate(leaves)]
        self._index = index if index and index[0] is not None and index[0] not in first.schema.names else None
        if self._index:
            sample = list(map(str, self._index[1][: len(first)]))
            columns.append(Column(len(columns), self._index[0], "number", sample, is_index=True))
        elif index and options.wants_ids:
            self.labels = index[1]
        choice = self.choice = choose_columns(columns, options, self.name)
        used = [c for c in (choice.id, choice.vector, *choice.dimensions, *choice.kept) if c and not c.is_index]
        self._needed = list(dict.fromkeys(leaves[column.position][1][0] for column in used))
        if len(self._needed) < sum(map(set(self._needed).__contains__, first.schema.names)):
            raise ValueError(f"{self.name} has several columns of one name: give each a name of its own")

        arrays = _arrays(first)
        self.dim = len(choice.dimensions)
        if choice.vector:
            self.dim = len(self._one_vector(values.vector_values(arrays[choice.vector.name][:1])[0], 0))
        self._vectors(arrays, 0)  # before room is made for rows as long as the first

    def read_into(self, out: np.ndarray, start: int) -> tuple[np.ndarray | None, Fields]:
        """Fill `out` with the rows from `start` on, and return their ids and fields."""
        ids, filled = [id_array([])], 0
        fields: Fields = {str(column.label): [] for column in self.choice.kept}
        with opened(self.path, self.name, self.form) as file:
            for batch in self._batches(file, start, start + len(out)):
                rows, arrays = range(start + filled, start + filled + len(batch)), _arrays(batch)
                with np.errstate(over="ignore"):
                    out[filled : filled + len(batch)] = self._vectors(arrays, rows.start)
                if self.choice.id:
                    ids.append(self._ids(self.choice.id, arrays, rows))
                for column in self.choice.kept:
                    cells = self._index_of(rows) if column.is_index else values.field_values(arrays[column.name])
                    fields[str(column.label)] += cells
                filled += len(batch)
        if filled != len(out):
            raise ValueError(
                f"{self.name} says that it has {counted(self.rows, 'row')}, but it ends after {start + filled:,}"
            )
        return join_ids(ids) if self.choice.id else None, fields

    def _batches(self, file: Container, start: int, stop: int) -> Iterator[Any]:
        for group, (at, end) in enumerate(pairwise(self._starts)):
            if max(at, start) >= min(end, stop):
                continue
            for batch in file.batches(group, rows_per_chunk(4 * self.dim), self._needed):
                if at + len(batch) > start:
                    yield batch[max(start - at, 0) : stop - at]
                if (at := at + len(batch)) >= stop:
                    return

    def _index_of(self, rows: range) -> list[int]:
        return list(self._index[1][rows.start : rows.stop]) if self._index else []

    def _ids(self, column: Column, arrays: dict[Any, Any], rows: range) -> np.ndarray:
        cells = self._index_of(rows) if column.is_index else arrays[column.name].to_pylist()
        return typed_ids(cells, lambda row: f"{self.name}, row {rows[row]}")

    def _vectors(self, arrays: dict[Any, Any], first: int) -> np.ndarray:
        if self.choice.vector:
            column = arrays[self.choice.vector.name]
            if (matrix := values.matrix(column, self.dim)) is not None:
                return matrix
            cells: Any = values.vector_values(column)
        else:
            columns = [arrays[column.name] for column in self.choice.dimensions]
            numbers = [array for array in map(values.numbers, columns) if array is not None]
            if len(numbers) == len(columns):
                return np.stack(numbers, axis=1)
            cells = map(list, zip(*(column.to_pylist() for column in columns), strict=True))
        return np.array([self._one_vector(cell, row) for row, cell in enumerate(cells, first)])

    def _one_vector(self, cell: Any, row: int) -> np.ndarray:
        """The slow way, for printed lists and sparse vectors, and to find what is wrong with a batch."""
        try:
            vector = parse_row(vector_of(cell), Notation())
            if row and len(vector) != self.dim:
                raise ValueError(f"{counted(len(vector), 'number')}, but earlier rows have {self.dim}")
        except ValueError as error:
            raise ValueError(f"{self.name}, row {row}: {error}") from None
        return vector


def _arrays(batch: Any) -> dict[Any, Any]:
    return {name: array for name, (_, array) in values.leaves(batch)}
