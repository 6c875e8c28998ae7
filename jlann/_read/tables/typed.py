"""Columns that have types, from a Parquet or Arrow file or from a frame: a Series, an Arrow array or a list."""

import re
from collections.abc import Callable, Container, Iterable, Iterator
from importlib import import_module
from typing import Any

import numpy as np

from jlann._base import inputs
from jlann._base.inputs import RowError
from jlann._metadata.kinds import PLAIN
from jlann._metadata.tables import values_of
from jlann._read.messages import excerpt
from jlann._read.rows import check_width
from jlann._read.tables.choice import Choice
from jlann._read.tables.columns import Column
from jlann._read.tables.records import DEEPEST, column_of, flattened, is_group, unboxed, vector_of
from jlann._read.text.numbers import Notation, parse_row

SAMPLE = 32  # rows that show a column's kind: more would outvote more bad cells, and slow every call
_ITEMS = 4096  # of a list, that show its kind
_NUMERIC = re.compile(r"u?int\d|(half)?float|double|decimal")


def leaves(
    name: str, array: Any, records: bool = False, depth: int = 0, whole: Container[str] = ()
) -> Iterator[tuple[str, Any]]:
    """A column under its name, or the fields of Arrow's structs, and with `records` of dicts, under dotted ones."""
    names = [field.name for field in array.type] if _type(array).startswith("struct") else []
    if name in whole:
        yield name, array
    elif depth < DEEPEST and is_group(names) and not re.match(r"struct<list: \w*list<\w+: struct", _type(array)):
        for inner, child in zip(names, array.flatten(), strict=True):
            yield from leaves(f"{name}.{inner}", child, records, depth + 1, whole)
    elif records and (keys := {key: None for cell in head(array) for key in flattened({name: cell}) if key != name}):
        rows = [flattened({name: cell}) for cell in cells_of(array)]
        yield from ((key, [row.get(key) for row in rows]) for key in keys)
    else:
        yield name, array


def described(position: int, name: str, array: Any, nested: bool) -> Column:
    """A column as its first cells show it, or if they are all missing, its type."""
    column = column_of(position, name, head(array), nested)
    if column.kind == "empty" and _is_list(array) and re.search("float|double", _type(array)):
        column.kind = "list"
    elif column.kind == "empty" and _NUMERIC.match((_type(array) or str(getattr(array, "dtype", ""))).lower()):
        column.kind = "number"
    return column


def head(array: Any) -> list[Any]:
    first = array[:SAMPLE]
    if _is_list(first) and _lengths(first).max(initial=0) > _ITEMS:
        first = _compute().list_slice(first, 0, _ITEMS, return_fixed_size_list=False)
    return cells_of(first)


def cells_of(array: Any) -> list[Any]:
    """In the types that JSON has, with times, decimals and UUIDs besides."""
    return list(map(unboxed if _type(array) else _plain, values_of(array)))


def vectors_of(choice: Choice, array_of: Callable[[Column], Any], name: str, dim: int = 0) -> np.ndarray:
    """The rows of some columns as a matrix. A bad one raises RowError. `dim` is that of earlier rows, if any."""
    if choice.vector:
        array = array_of(choice.vector)
        rows = None if choice.origin.hashes else _matrix(array, name)
        if rows is None or dim not in (0, rows.shape[1]):
            return _parsed(cells_of(array), name, dim, choice.numbers_of)
        return rows
    columns = []
    for column in choice.dimensions:
        if (numbers := _numbers(array := array_of(column))) is None or numbers.ndim != 1:
            cells = [[int(cell) if isinstance(cell, bool) else cell] for cell in cells_of(array)]
            numbers = _parsed(cells, f"{name}, column {excerpt(column.label)}", 1).ravel()
        columns.append(numbers)
    return np.stack(columns).T


def _matrix(array: Any, name: str) -> np.ndarray | None:
    """A column of vectors all at once, or None if any needs a closer look."""
    array = getattr(array, "storage", array)  # of a tensor column
    if re.match(r"struct<type: int", _type(array)) and np.all(_numbers(_compute().struct_field(array, "type")) == 1):
        array = _compute().struct_field(array, "values")  # Spark's dense vectors
    shape = [len(array)]
    while _is_list(array) and len(array) and not array.null_count:
        check_width(longest := int((lengths := _lengths(array)).max()), name)
        if lengths.min() < max(longest, 1):
            return None
        array, shape = _compute().list_flatten(array), [*shape, longest]
    if (rows := _numbers(array)) is None:
        return None
    rows = rows.reshape(*shape, *rows.shape[1:])
    return rows.reshape(len(rows), rows.shape[-1]) if rows.ndim > 1 and rows.shape[1:-1] in ((), (1,)) else None


def _numbers(array: Any) -> np.ndarray | None:
    if type := _type(array):
        usable = not array.null_count and (type == "bool" or _NUMERIC.match(type))
        return np.asarray(array.cast("float64") if type.startswith("decimal") else array) if usable else None
    try:
        return inputs.numbers(array, "")
    except (TypeError, ValueError):
        return None


def _parsed(cells: Iterable[Any], name: str, dim: int, numbers_of: Callable[[Any], Any] = vector_of) -> np.ndarray:
    """The slow way: for printed lists and sparse vectors, and to find the row that is wrong."""
    rows: list[np.ndarray] = []
    for cell in cells:
        try:
            row = parse_row(numbers_of(cell), Notation())
            if len(row) != (dim := dim or len(row)):
                raise ValueError(f"{inputs.counted(len(row), 'number')}, but earlier rows have {dim}")
        except ValueError as error:
            raise RowError(name, len(rows), str(error)) from None
        check_width(dim, name)
        rows.append(row)
    return np.array(rows)


def _plain(value: Any) -> Any:
    """A cell of a frame, without numpy's arrays and pandas' ways to say that it is missing."""
    if type(value) in PLAIN:
        return value if value == value else None
    if isinstance(value, dict):
        plain = {key: _plain(item) for key, item in value.items()}
        size = plain.get("size")  # pandas makes floats of a struct's integers if any is null
        return plain | {"size": int(size)} if isinstance(size, float) else plain
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return list(map(_plain, value))
    if hasattr(value, "toArray") or hasattr(value, "tolist"):
        return (value.toArray() if hasattr(value, "toArray") else value).tolist()
    return None if type(value).__name__ in ("NAType", "NaTType") else value


def _type(array: Any) -> str:
    """Arrow's name for the type of one of its arrays, and "" for any other column."""
    return str(array.type) if hasattr(array, "to_pylist") else ""


def _is_list(array: Any) -> bool:
    return re.match(r"\w*list<", _type(array)) is not None


def _lengths(lists: Any) -> np.ndarray:
    return np.asarray(_compute().list_value_length(lists).fill_null(0))


def _compute() -> Any:
    return import_module("pyarrow.compute")
