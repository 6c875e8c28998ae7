"""Read the tables of pandas, polars and pyarrow by the rules for files."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jlann._base.inputs import is_a
from jlann._metadata.tables import in_memory
from jlann._read.ids import typed_ids
from jlann._read.messages import excerpt, warn
from jlann._read.origin import Origin, Reading, other_names
from jlann._read.source import by_row
from jlann._read.tables import typed
from jlann._read.tables.choice import Choice, choose_columns
from jlann._read.tables.columns import ID_NAME, Column
from jlann._read.tables.fields import Fields

_NAME = "the data frame"


def read_frame(
    given: Any, ids: Any, origin: Mapping[str, Any] | None, dim: int | None, queries: bool = False
) -> tuple[Any, Any, dict[str, Any] | None]:
    """As `unpack`, for a table or a pandas Series."""
    options = Reading(origin=Origin.of(origin), queries=queries)
    rows, own, origin, _ = read_columns(given, options, dim, wants_ids=ids is None and not queries)
    return rows, own if ids is None else ids, origin


def read_columns(
    given: Any, options: Reading, dim: int | None, wants_ids: bool
) -> tuple[Any, np.ndarray | None, dict[str, Any] | None, Fields | None]:
    """Its vectors, its ids, its origin, and the columns that the options keep."""
    given, ids = in_memory(given), None
    single = is_a(given, "pandas", "Series")
    if not options.keep and _is_an_array(given, single, options.origin):
        return given, None, None, None
    table = given.to_frame().T if single else given
    if dim and not len(table):
        return np.empty((0, dim), np.float32), None, None, None
    arrays = _arrays(table)
    choice = _choose(list(arrays), options, dim)
    if choice.vector or not all(isinstance(arrays[column], np.dtype) for column in choice.dimensions):
        rows = typed.vectors_of(choice, lambda column: _cells(table, column, arrays), _NAME)
    else:
        places = [column.position for column in choice.dimensions]
        table_of_rows = table if places == list(range(table.shape[1])) else table.iloc[:, places]
        rows = table_of_rows.to_numpy(np.result_type(*{arrays[column] for column in choice.dimensions}))
    if wants_ids and choice.id:
        ids = _ids(_cells(table, choice.id, arrays))
        if not ID_NAME.fullmatch(choice.id.plain) and choice.id.label != options.origin.id:
            warn(f"{_NAME}: the ids are from column {excerpt(choice.id.label)}; ids= gives others")
    fields = {str(column.label): typed.cells_of(_cells(table, column, arrays)) for column in choice.kept}
    return rows[0] if single else rows, ids, choice.origin.to_dict(), fields if options.keep else None


def _is_an_array(given: Any, single: bool, origin: Origin) -> bool:
    """Whether it is just the index's dimensions in order, numbers in unnamed columns, or a Series that is no row."""
    names = _names(given.index if single else given)
    if origin.dimensions and names == origin.dimensions:
        return True
    if not single:
        return not any(isinstance(name, str) for name in names) and all(
            t.kind in "fiub" for t in getattr(given, "dtypes", ())
        )
    named = bool(names) and isinstance(names[0], str)
    return not (named and ((origin.dimensions and np.ndim(given.iloc[0]) == 0) or origin.vector in names))


def _names(table: Any) -> list[Any]:
    names = table.column_names if hasattr(type(table), "column_names") else getattr(table, "columns", table)
    return names.tolist() if hasattr(names, "tolist") else list(names)


def _choose(columns: list[Column], options: Reading, dim: int | None) -> Choice:
    choice = choose_columns(columns, options, _NAME, frame=True)
    if (
        not choice.kept
        and len(choice.dimensions) != dim == len(columns)
        and all(column.kind == "number" for column in columns)
    ):
        choice = Choice(dimensions=columns, origin=Origin(dimensions=[column.label for column in columns]))
        choice.notes.append(f"{_NAME}: all {dim} columns were taken as dimensions, since the index has as many")
    for note in choice.notes + other_names(choice.origin.dimensions, _NAME, options.origin.dimensions, "the index"):
        warn(note)
    return choice


def _arrays(table: Any) -> dict[Column, Any]:
    """Each column, or field within one, with its cells.

    pandas is slow to give each of a thousand columns by itself, so those of numpy's numbers come with just their type.
    """
    types = list(table.dtypes) if is_a(table, "pandas", "DataFrame") else []
    plain = [at for at, dtype in enumerate(types) if isinstance(dtype, np.dtype) and dtype.kind in "fiub"]
    samples = (
        dict(zip(plain, table.iloc[: typed.SAMPLE, plain].to_numpy(object).T.tolist(), strict=True)) if plain else {}
    )
    arrays: dict[Column, Any] = {}
    for at, name in enumerate(map(str, _names(table))):
        if at in samples:
            arrays[Column(at, name, "number", list(map(str, samples[at])))] = types[at]
        else:
            leaves = typed.leaves(name, _column(table, at), records=True)
            arrays |= {_described(at, leaf, array, leaf != name): array for leaf, array in leaves}
    return arrays


def _cells(table: Any, column: Column, arrays: dict[Column, Any]) -> Any:
    return _column(table, column.position) if isinstance(arrays[column], np.dtype) else arrays[column]


def _column(table: Any, position: int) -> Any:
    if hasattr(type(table), "iloc"):
        return table.iloc[:, position].reset_index(drop=True)
    return table.to_series(position) if hasattr(table, "to_series") else table.column(position)


def _ids(array: Any) -> np.ndarray:
    if not isinstance(array, list) and np.asarray(array[:1]).dtype.kind in "mM":
        array = [None if np.isnat(time) else str(time) for time in np.asarray(array)]
    notes: list[str] = []
    ids = typed_ids(typed.cells_of(array), by_row(_NAME), notes)
    for note in notes:
        warn(note)
    return ids


def _described(position: int, name: str, array: Any, nested: bool) -> Column:
    """In a frame, booleans are numbers, and strings of digits are codes."""
    column = typed.described(position, name, array, nested)
    types = set(map(type, typed.head(array))) if column.kind in ("text", "number") else None
    if types == {bool}:
        column.kind = "number"
    elif types == {str} and column.whole_numbers:
        column.kind = "text"
    return column
