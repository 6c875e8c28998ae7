"""Arrow's arrays as the columns, vectors and fields that the other readers have too."""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from jlann._read.tables.columns import Column, Kind
from jlann._read.tables.records import DEEPEST, column_of, is_group, is_spark_vector

Leaf = tuple[str, Any]
"""The name of a column of the file, and that column or one of the fields within it."""


def leaves(batch: Any) -> list[tuple[str, Leaf]]:
    """Each column under its name, and each field of a struct under a dotted one."""

    def walk(name: str, top: str, array: Any, depth: int) -> Iterable[tuple[str, Leaf]]:
        if _is_struct(array.type) and depth < DEEPEST and is_group(names := [field.name for field in array.type]):
            for inner, child in zip(names, array.flatten(), strict=True):
                yield from walk(f"{name}.{inner}", top, child, depth + 1)
        else:
            yield name, (top, array)

    pairs = zip(batch.schema.names, batch.columns, strict=True)
    return [leaf for name, array in pairs for leaf in walk(name, name, array, 0)]


def described(position: int, name: str, array: Any, nested: bool) -> Column:
    """A column as its type and its first rows show it."""
    kind = _kind_of_type(_storage(array).type)
    if _is_time(array.type):
        return Column(position, name, kind, [], nested)
    column = column_of(position, name, field_values(array), nested)
    holds_lists = _is_list(array.type) and _is_list(array.type.value_type)
    printed = not _is_list(array.type) and "string" in str(array.type)
    if not (column.kind == "list" and (holds_lists or printed)):
        column.kind = kind
    return column


def matrix(array: Any, dim: int) -> np.ndarray | None:
    """A column of vectors as an array, or None if any needs a closer look."""
    array = _storage(array)
    if _is_struct(array.type) and not array.null_count and (_to_numpy(array.field("type")) == 1).all():
        array = array.field("values")
    if _is_list(array.type) and _is_list(array.type.value_type) and _all_have_length(array, 1):
        array = array.flatten()
    if _is_list(array.type) and _all_have_length(array, dim) and (values := numbers(array.flatten())) is not None:
        return values.reshape(-1, dim)
    return None


def numbers(array: Any) -> np.ndarray | None:
    """A column of numbers as an array, or None if it has another type or a null."""
    return _to_numpy(array) if _is_numeric(array.type) and not array.null_count else None


def vector_values(array: Any) -> list[Any]:
    return _storage(array).to_pylist()


def field_values(array: Any) -> list[Any]:
    """Times are cut to microseconds, and decimals and UUIDs become floats and text."""
    arrow, type = sys.modules["pyarrow"], str(array.type)
    if type.startswith("timestamp"):
        return array.cast(arrow.timestamp("us", array.type.tz and "UTC"), safe=False).to_pylist()
    if type.startswith("decimal") or "uuid" in type:
        convert = float if type.startswith("decimal") else str
        return [None if value is None else convert(value) for value in array.to_pylist()]
    return _storage(array).to_pylist()


def _storage(array: Any) -> Any:
    """The plain array under an extension type, such as a tensor column."""
    return getattr(array, "storage", array)


def _to_numpy(array: Any) -> np.ndarray:
    return array.to_numpy(zero_copy_only=False)


def _all_have_length(lists: Any, length: int) -> bool:
    return not lists.null_count and bool((_to_numpy(lists.value_lengths()) == length).all())


def _is_numeric(type: Any) -> bool:
    return str(type).startswith(("int", "uint", "float", "double", "halffloat", "decimal"))


def _is_list(type: Any) -> bool:
    return hasattr(type, "value_field")


def _is_struct(type: Any) -> bool:
    return str(type).startswith("struct")


def _is_time(type: Any) -> bool:
    return str(type).startswith(("time", "date", "duration")) or "timestamp[" in str(type)


def _kind_of_type(type: Any) -> Kind:
    if _is_struct(type):
        return "list" if is_spark_vector(field.name for field in type) else "other"
    if _is_list(type):
        inner = type.value_type
        return "list" if _is_numeric(inner) else "text" if str(inner).endswith(("string", "null")) else "other"
    if _is_numeric(type):
        return "number"
    return "other" if str(type).startswith(("map", "time32", "time64", "duration")) or "binary" in str(type) else "text"
