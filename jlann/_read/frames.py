"""Read the tables of pandas, polars and pyarrow by the rules for files."""

import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jlann._base import inputs
from jlann._base.inputs import RowError, is_a
from jlann._read.ids import typed_ids
from jlann._read.messages import excerpt
from jlann._read.origin import Origin, Reading, other_names
from jlann._read.source import by_row
from jlann._read.tables.choice import Choice, choose_columns
from jlann._read.tables.columns import ID_NAME, Column
from jlann._read.tables.records import column_of, flattened, vector_of
from jlann._read.text.numbers import Notation, parse_row

_NAME = "the data frame"
_SAMPLE = 32  # rows that show a column's kind: more would outvote more bad cells, and slow every call


def read_frame(
    table: Any, ids: Any, origin: Mapping[str, Any] | None, dim: int | None
) -> tuple[Any, Any, dict[str, Any] | None]:
    """As `unpack`, for a table or a pandas Series."""
    if _is_aligned(table, origin) or not (frame := _Frame.of(table, origin)):
        return table, ids, None
    rows, choice = frame.read(Reading(origin=Origin.of(origin)), dim)
    if ids is None and choice.id:
        ids = typed_ids(frame.values(choice.id.position), by_row(_NAME))
        if not ID_NAME.fullmatch(choice.id.plain) and choice.id.label != Origin.of(origin).id:
            _warn(f"{_NAME}: the ids are from column {excerpt(choice.id.label)}; ids= gives others")
    return rows, ids, choice.origin.to_dict()


def read_queries(table: Any, origin: Mapping[str, Any] | None, dim: int) -> Any:
    """As `unpack_queries`, for a table or a pandas Series."""
    if _is_aligned(table, origin) or not (frame := _Frame.of(table, origin)):
        return table
    return frame.read(Reading(origin=Origin.of(origin), queries=True), dim)[0]


def _is_aligned(table: Any, origin: Mapping[str, Any] | None) -> bool:
    """Whether it has just the index's dimensions, in their order, so that it will do as an array."""
    names = _names(table.index if is_a(table, "pandas", "Series") else table)
    return origin is not None and names == origin.get("dimensions")


def _names(table: Any) -> list[Any]:
    names = table.column_names if hasattr(type(table), "column_names") else getattr(table, "columns", table)
    return names.tolist() if hasattr(names, "tolist") else list(names)


class _Frame:
    def __init__(self, table: Any, single: bool = False) -> None:
        self._table, self._single = table, single
        self._is_pandas = is_a(table, "pandas", "DataFrame")
        self.names = _names(table)
        types = enumerate(table.dtypes if self._is_pandas else ())
        self._numpy_types = {at: dtype for at, dtype in types if isinstance(dtype, np.dtype) and dtype.kind in "fiub"}
        self._inner: dict[int, int] = {}  # for each field of a column of dicts, the position of that column

    @staticmethod
    def of(given: Any, origin: Mapping[str, Any] | None) -> "_Frame | None":
        """None for an array in all but name: numbers in unnamed columns, or a Series that is not a table's row."""
        if not is_a(given, "pandas", "Series"):
            frame = _Frame(given)
            unnamed = not any(isinstance(name, str) for name in frame.names)
            return None if unnamed and all(dtype.kind in "fiub" for dtype in getattr(given, "dtypes", ())) else frame
        if origin and len(given) and isinstance(given.index[0], str):
            has_numbers = "dimensions" in origin and np.ndim(given.iloc[0]) == 0
            if has_numbers or origin.get("vector") in given.index:
                return _Frame(given.to_frame().T, single=True)
        return None

    def read(self, options: Reading, dim: int | None) -> tuple[np.ndarray, Choice]:
        if dim and not len(self._table):
            return np.empty((0, dim), np.float32), Choice()
        plain = self._plain_columns()
        columns = [c for at in range(len(self.names)) for c in ([plain[at]] if at in plain else self._columns(at))]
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
        if position in self._inner:
            records = self._records(self._inner[position], stop)
            return np.fromiter((record.get(self.names[position]) for record in records), object, len(records))
        if self._is_pandas:
            return np.asarray(self._table.iloc[:stop, position])
        column = self._table.to_series(position) if hasattr(self._table, "to_series") else self._table.column(position)
        if str(getattr(column, "dtype", "")).startswith("Struct"):  # polars would drop the names
            return np.fromiter(column[:stop].to_list(), object)
        return np.asarray(column[:stop])

    def values(self, position: int, stop: int | None = None) -> list[Any]:
        array = self.array(position, stop)
        if array.dtype.kind in "mM":
            return [None if np.isnat(time) else str(time) for time in array]
        return list(map(_plain, array)) if array.dtype == object else array.tolist()

    def _plain_columns(self) -> dict[int, Column]:
        """pandas' columns of numpy numbers, all at once, since it is slow to give each of a thousand by itself."""
        if not (places := list(self._numpy_types)):
            return {}
        samples = self._table.iloc[:_SAMPLE, places].to_numpy(object).T.tolist()
        return {
            at: Column(at, str(self.names[at]), "number", list(map(str, sample)))
            for at, sample in zip(places, samples, strict=True)
        }

    def _records(self, position: int, stop: int | None) -> list[dict[str, Any]]:
        return [flattened({self.names[position]: value}) for value in self.values(position, stop)]

    def _columns(self, position: int) -> list[Column]:
        """The column at this position, or the fields within it."""
        column = self._column(position)
        records = self._records(position, _SAMPLE) if column.kind == "other" else []
        inner = [key for key in dict.fromkeys(key for record in records for key in record) if key != column.name]
        places = range(len(self.names), len(self.names) + len(inner))
        self.names += inner
        self._inner |= dict.fromkeys(places, position)
        return [replace(self._column(place), nested=True) for place in places] or [column]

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
        places = [column.position for column in columns]
        if all(place in self._numpy_types for place in places):
            dtype = np.result_type(*{self._numpy_types[place] for place in places})
            return (self._table if places == list(range(len(self.names))) else self._table.iloc[:, places]).to_numpy(
                dtype
            )
        arrays = list(map(self.array, places))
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


def _warn(note: str) -> None:
    """Name the line of the user's program, however deep in jlann this call is."""
    package, frame, level = f"{Path(__file__).parents[1]}{os.sep}", sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, stacklevel=level)
