"""Checked fields for some rows, on their way into an index or its log."""

import json
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jlann._base.inputs import RowError
from jlann._metadata import kinds
from jlann._metadata.kinds import IN_HEAP, LARGEST, TIMES, Kind
from jlann._metadata.tables import check_names, columns_of
from jlann._stages.common.cells import LENGTH_BITS, LONGEST, MISSING

Schema = dict[str, Kind]  # in the order of a table's lines

_SIZES = struct.Struct("<QQ")  # rows, and bytes of the schema
_PLAIN = {str: Kind.TEXT, int: Kind.INT, float: Kind.FLOAT, bool: Kind.BOOL}


class Batch(NamedTuple):
    """A table and a heap, laid out as `jlann._stages.common.cells` describes."""

    schema: Schema
    table: np.ndarray
    given: np.ndarray  # for each cell, whether its row named the field: an update keeps the others
    heap: np.ndarray

    @staticmethod
    def of(table: Any, count: int, single: bool = False) -> "Batch":
        """Check and copy a user's metadata for `count` rows. For a `single` bare row, a dict is that row's fields."""
        if isinstance(table, Batch) and table.rows == count:
            return table
        columns, schema, heap = columns_of(table, count, single), Schema(), bytearray()
        cells, given = np.empty((len(columns), count), np.int64), np.empty((len(columns), count), bool)
        for line, (name, column) in enumerate(columns.items()):
            if isinstance(column.values, np.ndarray):
                schema[name], cells[line] = _encode_array(name, column.values)
            else:
                schema[name], cells[line] = _encode_list(name, column.values, heap)
            given[line] = column.given
        return Batch(schema, cells, given, np.frombuffer(heap, np.uint8))

    @property
    def rows(self) -> int:
        return self.table.shape[1]

    def taken(self, rows: np.ndarray) -> "Batch":
        """Some of the rows, with none of the others' bytes."""
        table, heap = self.table.take(rows, axis=1), self.heap.data
        kept = repack(self.schema, table, lambda start, length: heap[start : start + length])
        return Batch(self.schema, table, self.given.take(rows, axis=1), kept)

    def to_bytes(self) -> bytes:
        schema = schema_to_bytes(self.schema)
        arrays = (array.tobytes() for array in (self.table, self.given, self.heap))
        return b"".join([_SIZES.pack(self.rows, len(schema)), schema, *arrays])

    @staticmethod
    def from_bytes(raw: bytes) -> "Batch":
        """Raises ValueError for bytes that `to_bytes` did not make."""
        try:
            rows, size = _SIZES.unpack_from(raw)
            schema, start = schema_from_bytes(bytes(raw[_SIZES.size : _SIZES.size + size])), _SIZES.size + size
            shape, cells = (len(schema), rows), len(schema) * rows
            table = np.frombuffer(raw, np.int64, cells, start).reshape(shape).copy()
            given = np.frombuffer(raw, np.uint8, cells, start + 8 * cells).reshape(shape) != 0
        except (struct.error, OverflowError) as error:
            raise ValueError("the fields are cut short") from error
        return Batch(schema, table, given, np.frombuffer(raw, np.uint8)[start + 9 * cells :].copy())


def schema_to_bytes(schema: Schema) -> bytes:
    return json.dumps(schema).encode()


def schema_from_bytes(raw: bytes) -> Schema:
    try:
        schema = {name: Kind(kind) for name, kind in json.loads(raw).items()}
    except (AttributeError, RecursionError) as error:
        raise ValueError("the fields' names cannot be read") from error
    check_names(list(schema))
    return schema


def repack(schema: Schema, table: np.ndarray, read: Callable[[int, int], memoryview]) -> np.ndarray:
    """Make a heap of just the bytes that a table points to, and point the table at it."""
    heap = bytearray()
    for line, kind in zip(table, schema.values(), strict=True):
        if kind in IN_HEAP:
            present = line != MISSING
            distinct, which = np.unique(line[present], return_inverse=True)
            lengths = distinct & LONGEST
            line[present] = ((len(heap) + np.cumsum(lengths) - lengths) << LENGTH_BITS | lengths)[which]
            for start, length in zip((distinct >> LENGTH_BITS).tolist(), lengths.tolist(), strict=True):
                heap += read(start, length)
    return np.frombuffer(heap, np.uint8)


def _refuse(name: str, row: Any, fault: str) -> RowError:
    return RowError(f"the field {name!r}", int(row), fault)


def _encode_array(name: str, values: np.ndarray) -> tuple[Kind, np.ndarray]:
    if values.dtype.kind == "f":
        kind, cells = Kind.FLOAT, kinds.float_cells(values)
    elif values.dtype.kind == "M":
        kind = Kind.DATE if kinds.is_date(values.dtype) else Kind.TIME
        cells = values.astype("M8[us]").view(np.int64)  # NaT has the bits of a missing cell
        if (beyond := ~np.isnat(values) & ((cells < kinds.FIRST_TIME) | (cells > kinds.LAST_TIME))).any():
            raise _refuse(name, beyond.argmax(), f"{values[beyond.argmax()]} is not in the years 1 to 9999")
    else:
        kind, cells = Kind.BOOL if values.dtype == bool else Kind.INT, values.astype(np.int64)
        if (beyond := cells < 0 if values.dtype.kind == "u" else cells == MISSING).any():
            raise _refuse(name, beyond.argmax(), f"{values[beyond.argmax()]} is beyond ±(2⁶³ − 1): store it as text")
    return kind if (cells != MISSING).any() else Kind.EMPTY, cells


def _encode_list(name: str, values: list[Any], heap: bytearray) -> tuple[Kind, Any]:
    kind, values = _plain_values(name, values)
    if kind in IN_HEAP:
        return kind, _encode_in_heap(name, kind, values, heap)
    if kind in TIMES:
        return kind, [MISSING if time is None else kinds.time_cell(time) for time in values]
    for row, value in enumerate(values):
        if type(value) is int and abs(value) > (kinds.EXACT_IN_FLOAT if kind is Kind.FLOAT else LARGEST):
            fault = "too large to keep exactly among floats" if kind is Kind.FLOAT else "beyond ±(2⁶³ − 1)"
            raise _refuse(name, row, f"{value} is {fault}: store it as text")
    if kind is Kind.FLOAT:
        return _encode_array(name, np.array(values, np.float64))
    return kind, [MISSING if value is None else value for value in values]


def _plain_values(name: str, values: list[Any]) -> tuple[Kind, list[Any]]:
    """The one kind of a column, and its values as plain Python ones."""
    types = set(map(type, values)) - {type(None)}
    if len(types) == 1 and (only := _PLAIN.get(types.pop())):
        return only, values
    kind, plain = Kind.EMPTY, []
    for row, (found, value) in enumerate(map(kinds.classify, values)):
        if found is None:
            raise TypeError(
                f"the field {name!r}, row {row}: {value!r:.60} is not "
                "an int, a float, a bool, text, a time, or a list of text or of ints"
            )
        if (wider := kinds.common(kind, found)) is None:
            raise TypeError(f"the field {name!r}, row {row}: {value!r:.60} is {found}, but earlier rows hold {kind}")
        kind = wider
        plain.append(value)
    return kind, plain


def _encode_in_heap(name: str, kind: Kind, values: list[Any], heap: bytearray) -> list[int]:
    cells = {None: MISSING}
    for row, value in enumerate(values):
        if value not in cells:
            try:
                raw = kinds.to_bytes(kind, value)
            except OverflowError:
                raise _refuse(name, row, f"{list(value)!r:.60} has a number that does not fit in 64 bits") from None
            if len(raw) > LONGEST:
                raise _refuse(name, row, f"its value takes {len(raw):,} bytes, and the most is {LONGEST:,}")
            cells[value] = len(heap) << LENGTH_BITS | len(raw)
            heap += raw
    return [cells[value] for value in values]
