"""The forms in which users bring metadata, each taken apart into named columns."""

from collections.abc import Iterable, Mapping, Set
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from jlann._base.inputs import is_a, is_whole
from jlann._metadata import kinds

MAX_FIELDS = 1024  # each takes eight bytes in every row, whether the row has it or not
_FORMS = "a dict of columns, a list of dicts, a data frame or an Arrow table"


class Column(NamedTuple):
    values: np.ndarray | list[Any]
    given: list[bool] | bool = True  # whether each row names the field, if only to say None


def columns_of(table: Any, count: int, single: bool) -> dict[str, Column]:
    """`single` says that the caller gave one bare vector or id, so that a dict is that row and not columns."""
    table = in_memory(table)
    if isinstance(table, Mapping):
        if single or (count == 1 and not all(map(_is_column, table.values()))):
            return _from_rows([table], count)
        named = list(table.items())
    elif hasattr(table, "column_names"):
        named = [(name, table[name]) for name in _distinct(table.column_names)]
    elif hasattr(table, "columns"):
        named = [(name, table[name]) for name in _distinct(table.columns)]
    elif isinstance(table, np.ndarray) and table.dtype.names:
        named = [(name, table[name]) for name in table.dtype.names]
    elif _is_column(table):
        return _from_rows(list(table), count)
    else:
        raise TypeError(f"metadata must be {_FORMS}, not {table!r:.60}")
    check_names([name for name, _ in named])
    return {str(name): Column(_values(name, column, count)) for name, column in named}


def in_memory(table: Any) -> Any:
    """A lazy frame of Dask or polars as an ordinary one. Anything else comes back as it is."""
    if is_a(table, "dask.dataframe", "DataFrame"):
        return table.compute()
    return table.collect() if is_a(table, "polars", "LazyFrame") else table


def values_of(column: Any) -> list[Any]:
    """The cells of a column of pandas, polars, Arrow or numpy, as Python's values. Files are read through this too."""
    type = getattr(column, "dtype", getattr(column, "type", None))
    if hasattr(type, "time_zone") or (hasattr(type, "tz") and hasattr(column, "to_pylist")):
        zoned = bool(getattr(type, "time_zone", None) or getattr(type, "tz", None))
        return [_time(cell, zoned) for cell in np.asarray(column).astype("M8[us]").view(np.int64).tolist()]
    if getattr(type, "kind", None) in ("m", "M"):  # numpy would make ints of these
        return list(column)
    method = next((name for name in ("to_pylist", "to_list", "tolist") if hasattr(column, name)), None)
    try:
        return getattr(column, method)() if method else list(column)
    except OverflowError:  # a date past Python's years, which is refused with its row
        return list(np.asarray(column))


def _time(cell: int, zoned: bool) -> Any:
    try:
        return kinds.time_of(cell, zoned)
    except OverflowError:  # NaT, which is missing, or a time past Python's years, which is refused with its row
        return None if np.isnat(time := np.int64(cell).view("M8[us]")) else time


def without_decimals(values: list[Any]) -> list[Any]:
    """Decimals become floats, unless they are whole and too large for that: then ints, or past 64 bits, text."""
    if Decimal not in set(map(type, values)):
        return values
    found = [value for value in values if kinds.classify(value)[0] is not kinds.Kind.EMPTY]
    if not all(isinstance(value, Decimal) and is_whole(value) for value in found):
        return [kinds.classify(value)[1] if isinstance(value, Decimal) else value for value in values]
    largest = max((abs(int(value)) for value in found), default=0)
    exact = float if largest <= kinds.EXACT_IN_FLOAT else int if largest <= kinds.LARGEST else str
    return [exact(int(value)) if isinstance(value, Decimal) and value.is_finite() else None for value in values]


def check_names(names: list[Any]) -> None:
    if len(names) > MAX_FIELDS:
        raise ValueError(f"an index holds up to {MAX_FIELDS:,} fields, not {len(names):,}")
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"a field's name must be a string, not {name!r}")
        if name.startswith("$"):
            raise ValueError(f"the field {name!r} needs another name: in a filter, $ starts an operator")


def _distinct(names: Iterable[Any]) -> list[Any]:
    listed = list(names)
    if len(set(listed)) < len(listed):
        raise ValueError(f"metadata has two columns named {max(listed, key=listed.count)!r}")
    return listed


def _is_column(values: Any) -> bool:
    ordered = isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping | Set)
    return ordered and getattr(values, "ndim", 1) > 0


def _values(name: str, column: Any, count: int) -> np.ndarray | list[Any]:
    if not _is_column(column):
        raise TypeError(
            f"the field {name!r} must be a column with a value for each of the {count:,} rows, not {column!r:.60}"
        )
    dtype = getattr(column, "dtype", None)
    values: np.ndarray | list[Any]
    if isinstance(dtype, np.dtype) and dtype.kind in "biufM" and column.ndim == 1 and not np.ma.isMA(column):
        values = np.asarray(column)
    else:
        values = without_decimals(values_of(column))
    if len(values) != count:
        raise ValueError(f"the field {name!r} needs a value for each row: it has {len(values):,}, for {count:,}")
    return values


def _from_rows(rows: list[Any], count: int) -> dict[str, Column]:
    rows = [{} if row is None else row for row in rows]
    for number, row in enumerate(rows):
        if type(row) is not dict and not isinstance(row, Mapping):
            raise TypeError(f"metadata must be {_FORMS}, but its row {number} is {row!r:.60}")
    if len(rows) != count:
        raise ValueError(f"metadata needs a dict for each row: it has {len(rows):,}, for {count:,}")
    names = list(dict.fromkeys(name for row in rows for name in row))
    check_names(names)
    return {
        str(name): Column(without_decimals([row.get(name) for row in rows]), [name in row for row in rows])
        for name in names
    }
