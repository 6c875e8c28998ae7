"""Read data frames by the rules for files. pandas, polars and pyarrow are known by sight, and never imported."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jlann._base import inputs
from jlann._base.inputs import RowError
from jlann._read.ids import typed_ids
from jlann._read.messages import excerpt
from jlann._read.origin import Origin, Reading, other_names
from jlann._read.source import Source, by_row
from jlann._read.tables.choice import Choice, choose_columns
from jlann._read.tables.columns import ID_NAME, Column
from jlann._read.tables.records import column_of, vector_of
from jlann._read.text.numbers import Notation, parse_row

_NAME = "the data frame"
_TABLES = (("pandas", "DataFrame"), ("polars", "DataFrame"), ("pyarrow", "Table"), ("pyarrow", "RecordBatch"))
_SAMPLE = 32  # rows that show a column's kind: more would outvote more bad cells, and slow every call


def unpack(
    vectors: Any, ids: Any = None, origin: Mapping[str, Any] | None = None, dim: int | None = None
) -> tuple[Any, Any, dict[str, Any] | None]:
    """The vectors, ids and origin of a data frame or a `Source`, for an index that has this `origin` and `dim`.

    Anything else comes back as it is. `ids` that are given come before a table's own.
    """
    if type(vectors) is np.ndarray:
        return vectors, ids, None
    if isinstance(vectors, Source):
        return vectors.vectors, vectors.ids if ids is None else ids, vectors.origin
    if not (frame := _Frame.of(vectors, origin)):
        return vectors, ids, None
    rows, choice = frame.read(Reading(origin=Origin.of(origin)), dim)
    if ids is None and choice.id:
        ids = typed_ids(frame.values(choice.id.position), by_row(_NAME))
        if not ID_NAME.fullmatch(choice.id.plain) and not origin:
            _warn(f"{_NAME}: the ids are from column {excerpt(choice.id.label)}; ids= gives others")
    return rows, ids, choice.origin.to_dict()


def unpack_queries(queries: Any, origin: Mapping[str, Any] | None, dim: int) -> Any:
    """The vectors of a data frame, with its dimensions in the index's order. Anything else comes back as it is."""
    if type(queries) is np.ndarray or not (frame := _Frame.of(queries, origin)):
        return queries
    if origin and frame.names == origin.get("dimensions"):
        return queries
    return frame.read(Reading(origin=Origin.of(origin), queries=True), dim)[0]


class _Frame:
    def __init__(self, table: Any, single: bool = False) -> None:
        self._table, self._single = table, single
        self._is_pandas = _is_a(table, "pandas", "DataFrame")
        self.names = list(table.column_names if hasattr(type(table), "column_names") else table.columns)

    @staticmethod
    def of(given: Any, origin: Mapping[str, Any] | None) -> "_Frame | None":
        """None for all but a table, or one row of a pandas table that the index has names for."""
        if any(_is_a(given, *kind) for kind in _TABLES):
            frame = _Frame(given)
            unnamed = not any(isinstance(name, str) for name in frame.names)
            return None if unnamed and all(dtype.kind in "fiub" for dtype in getattr(given, "dtypes", ())) else frame
        if origin and _is_a(given, "pandas", "Series") and len(given) and isinstance(given.index[0], str):
            has_numbers = "dimensions" in origin and np.ndim(given.iloc[0]) == 0
            if has_numbers or origin.get("vector") in given.index:
                return _Frame(given.to_frame().T, single=True)
        return None

    def read(self, options: Reading, dim: int | None) -> tuple[np.ndarray, Choice]:
        columns = [self._column(position) for position in range(len(self.names))]
        if not len(self._table) and dim and any(column.kind == "empty" for column in columns):
            return np.empty((0, dim), np.float32), Choice()
        choice = choose_columns(columns, options, _NAME, frame=True)
        if len(choice.dimensions) != dim == len(columns) and all(column.kind == "number" for column in columns):
            every = Origin(dimensions=[column.label for column in columns])
            choice = Choice(dimensions=columns, origin=every)
            choice.notes.append(f"{_NAME}: all {dim} columns were taken as dimensions, since the index has as many")
        for note in choice.notes + other_names(choice.origin.dimensions, _NAME, options.origin.dimensions, "the index"):
            _warn(note)
        rows = self._lists(choice.vector.position) if choice.vector else self._numbers(choice.dimensions)
        return rows[0] if self._single else rows, choice

    def array(self, position: int, stop: int | None = None) -> np.ndarray:
        if self._is_pandas:
            return np.asarray(self._table.iloc[:stop, position])
        column = self._table.to_series(position) if hasattr(self._table, "to_series") else self._table.column(position)
        return np.asarray(column[:stop])

    def values(self, position: int, stop: int | None = None) -> list[Any]:
        array = self.array(position, stop)
        if array.dtype.kind in "mM":
            return [None if np.isnat(time) else str(time) for time in array]
        return list(map(_plain, array)) if array.dtype == object else array.tolist()

    def _column(self, position: int) -> Column:
        name, array = str(self.names[position]), self.array(position, _SAMPLE)
        if array.ndim == 1 and inputs.is_real(array.dtype):
            return Column(position, name, "number", list(map(str, array.tolist())))
        column = column_of(position, name, values := self.values(position, _SAMPLE))
        if values and all(isinstance(value, bool) for value in values):
            return replace(column, kind="number")
        is_code = column.whole_numbers and all(isinstance(value, str) for value in values)
        return replace(column, kind="text") if is_code else column

    def _numbers(self, columns: list[Column]) -> np.ndarray:
        arrays = [self.array(column.position) for column in columns]
        if self._is_pandas and len({array.dtype for array in arrays}) == 1 and arrays[0].dtype != object:
            return np.asarray(self._table.iloc[:, [column.position for column in columns]])  # not copied, if it can be
        for at, column in enumerate(columns):
            if not inputs.is_real(arrays[at].dtype):
                cells = [[int(cell) if isinstance(cell, bool) else cell] for cell in self.values(column.position)]
                arrays[at] = _parsed(cells, f"{_NAME}, column {excerpt(column.label)}").ravel()
        return np.stack([inputs.numbers(array, _NAME) for array in arrays]).T

    def _lists(self, position: int) -> np.ndarray:
        try:
            rows = inputs.numbers(self.array(position), _NAME)
        except (TypeError, ValueError):
            rows = np.empty(0)
        if rows.ndim == 2 or (rows.ndim == 3 and rows.shape[1] == 1):
            return rows.reshape(len(rows), rows.shape[-1])
        return _parsed(self.values(position), _NAME)


def _parsed(cells: Sequence[Any], name: str) -> np.ndarray:
    """The slow way: for printed lists and Spark's vectors, and to find the row that is wrong."""
    rows: list[np.ndarray] = []
    for cell in cells:
        try:
            rows.append(parse_row(vector_of(cell), Notation()))
            if len(rows[-1]) != len(rows[0]):
                raise ValueError(f"{inputs.counted(len(rows.pop()), 'number')}, but earlier rows have {len(rows[0])}")
        except ValueError as error:
            raise RowError(name, len(rows), str(error)) from None
    return np.array(rows)


def _plain(value: Any) -> Any:
    """A cell in the types that JSON has."""
    if isinstance(value, dict):
        plain = {key: _plain(item) for key, item in value.items()}
        size = plain.get("size")  # pandas makes floats of a struct's integers if any is null
        return plain | {"size": int(size)} if isinstance(size, float) else plain
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return list(map(_plain, value))
    if hasattr(value, "toArray") or hasattr(value, "tolist"):
        return (value.toArray() if hasattr(value, "toArray") else value).tolist()
    if type(value).__name__ == "NAType" or (isinstance(value, float) and value != value):
        return None
    return float(value) if type(value).__name__ == "Decimal" else value


def _is_a(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _warn(note: str) -> None:
    """Name the line of the user's program, however deep in jlann this call is."""
    package, frame, level = str(Path(__file__).parents[1] / "_")[:-1], sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, stacklevel=level)
