"""Read the tables of pandas, polars and pyarrow by the rules for files."""

import os
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jlann._base.inputs import is_a
from jlann._metadata.tables import in_memory
from jlann._read.ids import typed_ids
from jlann._read.messages import excerpt
from jlann._read.origin import Origin, Reading, other_names
from jlann._read.source import by_row
from jlann._read.tables import typed
from jlann._read.tables.choice import Choice, choose_columns
from jlann._read.tables.columns import ID_NAME, Column
from jlann._read.tables.records import flattened

_NAME = "the data frame"


def read_frame(
    table: Any, ids: Any, origin: Mapping[str, Any] | None, dim: int | None
) -> tuple[Any, Any, dict[str, Any] | None]:
    """As `unpack`, for a table or a pandas Series."""
    if not (frame := _Frame.of(table := in_memory(table), origin)):
        return table, ids, None
    rows, choice = frame.read(Reading(origin=Origin.of(origin)), dim)
    if ids is None and choice.id:
        ids = frame.ids(choice.id)
        if not ID_NAME.fullmatch(choice.id.plain) and choice.id.label != Origin.of(origin).id:
            _warn(f"{_NAME}: the ids are from column {excerpt(choice.id.label)}; ids= gives others")
    return rows, ids, choice.origin.to_dict()


def read_queries(table: Any, origin: Mapping[str, Any] | None, dim: int) -> Any:
    """As `unpack_queries`, for a table or a pandas Series."""
    frame = _Frame.of(table := in_memory(table), origin)
    return frame.read(Reading(origin=Origin.of(origin), queries=True), dim)[0] if frame else table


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
        self._inner: dict[Column, Any] = {}  # the cells of the fields within columns

    @staticmethod
    def of(given: Any, origin: Mapping[str, Any] | None) -> "_Frame | None":
        """None for an array in all but name.

        That is just the index's dimensions in their order, numbers in unnamed columns, or a Series that is no row.
        """
        is_series = is_a(given, "pandas", "Series")
        if origin and _names(given.index if is_series else given) == origin.get("dimensions"):
            return None
        if not is_series:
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
        rows = self._vectors(choice)
        return rows[0] if self._single else rows, choice

    def ids(self, column: Column) -> np.ndarray:
        array = self._array(column)
        if column.kind == "text" and (times := np.asarray(array[:1])).dtype.kind == "M":
            array = [None if np.isnat(time) else str(time) for time in np.asarray(array, times.dtype)]
        return typed_ids(typed.cells_of(array), by_row(_NAME))

    def _array(self, column: Column) -> Any:
        return self._inner[column] if column.nested else self._at(column.position)

    def _at(self, position: int) -> Any:
        if self._is_pandas:
            return self._table.iloc[:, position].reset_index(drop=True)
        return self._table.to_series(position) if hasattr(self._table, "to_series") else self._table.column(position)

    def _plain_columns(self) -> dict[int, Column]:
        """pandas' columns of numpy numbers, all at once, since it is slow to give each of a thousand by itself."""
        if not (places := list(self._numpy_types)):
            return {}
        samples = self._table.iloc[: typed.SAMPLE, places].to_numpy(object).T.tolist()
        return {
            at: Column(at, str(self.names[at]), "number", list(map(str, sample)))
            for at, sample in zip(places, samples, strict=True)
        }

    def _columns(self, position: int) -> list[Column]:
        """The column at this position, or the fields within it."""
        name, array = str(self.names[position]), self._at(position)
        column = _described(position, name, array, nested=False)
        if column.kind != "other" or [*flattened({name: next(filter(None, typed.head(array)), None)})] == [name]:
            return [column]
        records = [flattened({name: cell}) for cell in typed.cells_of(array)]
        keys = dict.fromkeys(key for record in records[: typed.SAMPLE] for key in record if key != name)
        inner = {key: [record.get(key) for record in records] for key in keys}
        columns = {_described(position, key, cells, nested=True): cells for key, cells in inner.items()}
        self._inner |= columns
        return list(columns)

    def _vectors(self, choice: Choice) -> np.ndarray:
        places = [column.position for column in choice.dimensions]
        if choice.vector or not all(place in self._numpy_types for place in places):
            return typed.vectors_of(choice, self._array, _NAME, booleans=True)
        table = self._table if places == list(range(len(self.names))) else self._table.iloc[:, places]
        return table.to_numpy(np.result_type(*{self._numpy_types[place] for place in places}))


def _described(position: int, name: str, array: Any, nested: bool) -> Column:
    """In a frame, booleans are numbers, and strings of digits are codes."""
    column = typed.described(position, name, array, nested)
    types = set(map(type, typed.head(array))) if column.kind in ("text", "number") else None
    if types == {bool}:
        column.kind = "number"
    elif types == {str} and column.whole_numbers:
        column.kind = "text"
    return column


def _warn(note: str) -> None:
    """Name the line of the user's program, however deep in jlann this call is."""
    package, frame, level = f"{Path(__file__).parents[1]}{os.sep}", sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(note, stacklevel=level)
