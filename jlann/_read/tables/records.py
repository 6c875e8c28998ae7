"""Nested values, as JSON, Parquet and data frames have them: fields within fields, and wrapped vectors."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

from jlann._metadata.kinds import classify
from jlann._metadata.nested import fits
from jlann._read.messages import excerpt
from jlann._read.rows import MOST_COLUMNS
from jlann._read.tables.columns import Column, Kind, kind_of, usual_kind
from jlann._read.text.numbers import is_list, unwrap_list

SPARK_VECTOR = frozenset(("type", "size", "indices", "values"))
DEEPEST = 16
"""Fields that lie deeper are not looked at."""


def is_spark_vector(names: Iterable[Any]) -> bool:
    """By the names of a struct's fields. Spark's JSON leaves out those that are null."""
    return {"type", "values"} <= set(names) <= SPARK_VECTOR


def is_group(names: Iterable[Any]) -> bool:
    """Whether a struct is a group of fields. One with indices and values is one sparse vector."""
    names = set(names)
    return bool(names) and not is_spark_vector(names) and not {"indices", "values"} <= names


def flattened(
    record: Mapping[Any, Any], prefix: str = "", depth: int = 0, groups: dict[str, Any] | None = None
) -> dict[str, Any]:
    """A record with dotted names for its inner fields: ``{"doc": {"title": t}}`` gives ``{"doc.title": t}``.

    The values that were taken apart are put in `groups`.
    """
    flat: dict[str, Any] = {}
    for key, value in record.items():
        value = unboxed(value) if type(value) is dict else value
        inner = value[0] if type(value) is list and len(value) == 1 else value
        if type(inner) is dict and depth < DEEPEST and is_group(inner):
            flat |= flattened(inner, f"{prefix}{key}.", depth + 1, groups)
            if groups is not None:
                groups[f"{prefix}{key}"] = value
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def column_of(position: int, name: str, values: list[Any], nested: bool = False) -> Column:
    """A column as its first values show it."""
    sample = ["" if value is None else str(_unwrapped(value)) for value in values]
    kind = usual_kind([_kind(value) for value in values])
    return Column(position, name, kind, sample, nested, is_json=kind == "other" and fits(values))


def _kind(value: Any) -> Kind:
    value = _unwrapped(value)
    if isinstance(value, str):
        return kind_of(value)
    if value is None or (isinstance(value, list) and not value):
        return "empty"
    if isinstance(value, list):
        kinds = {"other" if isinstance(item, list | dict) else _kind(item) for item in value[:8]}
        return "other" if "other" in kinds else "list" if "number" in kinds else "text"
    if isinstance(value, dict):
        return "list" if is_spark_vector(value) else "other"
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return "number"
    return "other" if isinstance(value, tuple) or classify(value)[0] is None else "text"


def _unwrapped(value: Any) -> Any:
    """A model that is given one text returns the shape (1, d)."""
    value = unboxed(value)
    return value[0] if isinstance(value, list) and len(value) == 1 and isinstance(value[0], list) else value


def unboxed(value: Any) -> Any:
    """BigQuery gives a list as Parquet stores it: ``{"list": [{"element": 0.5}, {"element": 1.5}]}``."""
    items = value.get("list") if isinstance(value, dict) and len(value) == 1 else None
    if isinstance(items, list) and all(isinstance(item, dict) and [*item] in (["element"], ["item"]) for item in items):
        return [inner for item in items for inner in item.values()]
    return value


def vector_of(value: Any) -> str | list[Any]:
    """What `parse_row` takes, from a list, a list of one list, a printed list or one of Spark's vectors."""
    if isinstance(value := _unwrapped(value), list):
        return value
    if isinstance(value, str) and is_list(value):
        return unwrap_list(value)
    if isinstance(value, dict) and is_spark_vector(value):
        return vector_of(value["values"]) if value["type"] == 1 else _spread(value)
    raise ValueError("the vector is null" if value is None else f"{excerpt(value)} is not a list of numbers")


def _spread(sparse: dict[str, Any]) -> list[Any]:
    size, indices, values = sparse.get("size"), sparse.get("indices", []), sparse["values"]
    if type(size) is not int or not 0 < size <= MOST_COLUMNS:
        raise ValueError(f"the sparse vector's size is {excerpt(size)}, and must be from 1 to {MOST_COLUMNS:,}")
    paired = isinstance(indices, list) and isinstance(values, list) and len(indices) == len(values)
    if not paired or len({at for at in indices if type(at) is int and 0 <= at < size}) < len(values):
        raise ValueError(f"the sparse vector must have one index below {size:,} for each of its values")
    row: list[Any] = [0.0] * size
    for at, value in zip(indices, values, strict=True):
        row[at] = value
    return row
