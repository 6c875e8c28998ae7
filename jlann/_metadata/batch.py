"""Checked fields for some rows, on their way into an index or its log."""

import json
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jlann._metadata import kinds
from jlann._metadata.columns import encode_array, encode_list, lists_as_json
from jlann._metadata.kinds import IN_HEAP, LISTS, Kind
from jlann._metadata.tables import check_names, columns_of
from jlann._stages.common.cells import LENGTH_BITS, LONGEST, MISSING

Schema = dict[str, Kind]  # in the order of a table's lines

_SIZES = struct.Struct("<QQ")  # rows, and bytes of the schema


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
                schema[name], cells[line] = encode_array(name, column.values)
            else:
                schema[name], cells[line] = encode_list(name, column.values, heap)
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

    def suited_to(self, held: Schema) -> "Batch":
        """With its lists as json, in the fields that hold that."""
        names = [name for name, kind in self.schema.items() if kind in LISTS and held.get(name) is Kind.JSON]
        if not names:
            return self
        table, heap = self.table.copy(), bytearray(self.heap)
        for name, cells in zip(self.schema, table, strict=True):
            if name in names:
                cells[:] = lists_as_json(name, self.schema[name], cells, heap)
        schema = self.schema | dict.fromkeys(names, Kind.JSON)
        return Batch(schema, table, self.given, np.frombuffer(heap, np.uint8)).taken(np.arange(self.rows))

    def to_bytes(self) -> bytes:
        schema = schema_to_bytes(self.schema)
        arrays = (array.tobytes() for array in (self.table, self.given, self.heap))
        return b"".join([_SIZES.pack(self.rows, len(schema)), schema, *arrays])

    @staticmethod
    def from_bytes(raw: bytes) -> "Batch":
        """Raises ValueError for bytes that `to_bytes` did not make."""
        return _from_alike([raw])

    @staticmethod
    def joined(raws: list[bytes], counts: list[int], held: Schema | None = None) -> "Batch":
        """The rows of many results of `to_bytes` as one batch; empty bytes stand for rows without fields.

        Ints and floats mix as they would if each batch were appended in turn to Fields whose schema is `held`.
        """
        alike: dict[bytes, list[int]] = {}
        for number, raw in enumerate(raws):
            if len(raw):
                alike.setdefault(_head(raw), []).append(number)
        batches = [_from_alike([raws[number] for number in numbers]) for numbers in alike.values()]
        schema = dict(held or {})
        for number, batch in enumerate(batches):
            batch = batches[number] = batch.suited_to(schema)
            for (name, kind), cells in zip(batch.schema.items(), batch.table, strict=True):
                schema[name] = kinds.converted(name, schema.get(name, Kind.EMPTY), kind, cells)[0]

        firsts, lines, heap_size = np.cumsum([0, *counts]), list(schema), 0
        table, given = np.full((len(schema), firsts[-1]), MISSING), np.zeros((len(schema), firsts[-1]), bool)
        for batch, numbers in zip(batches, alike.values(), strict=True):
            each = batch.rows // len(numbers)
            if (np.diff(firsts)[numbers] != each).any():
                raise ValueError("the fields are for another number of rows")
            rows = (firsts[numbers, None] + np.arange(each)).ravel()
            for (name, kind), cells, named in zip(batch.schema.items(), batch.table, batch.given, strict=True):
                cells = kinds.converted(name, schema[name], kind, cells)[1]
                table[lines.index(name), rows] = moved(cells, heap_size) if kind in IN_HEAP else cells
                given[lines.index(name), rows] = named
            heap_size += len(batch.heap)
        return Batch(schema, table, given, np.concatenate([np.zeros(0, np.uint8), *(batch.heap for batch in batches)]))


def _head(raw: bytes) -> bytes:
    """The sizes and the schema."""
    return bytes(raw[: _SIZES.size + int.from_bytes(raw[8 : _SIZES.size], "little")])


def _from_alike(raws: list[bytes]) -> Batch:
    """One batch from the bytes of several that have the same head."""
    head = _head(raws[0])
    schema, rows = schema_from_bytes(head[_SIZES.size :]), _SIZES.unpack_from(head)[0]
    given_start = len(head) + 8 * len(schema) * rows
    heap_start = given_start + len(schema) * rows
    heap_sizes = np.array([len(raw) - heap_start for raw in raws])
    if heap_sizes.min() < 0:
        raise ValueError("the fields are cut short")

    def side_by_side(start: int, stop: int, dtype: Any) -> np.ndarray:
        tables = np.frombuffer(b"".join([raw[start:stop] for raw in raws]), dtype).reshape(len(raws), len(schema), rows)
        return tables.swapaxes(0, 1).copy().reshape(len(schema), len(raws) * rows)

    table = side_by_side(len(head), given_start, np.int64)
    for cells, kind in zip(table, schema.values(), strict=True):
        if kind in IN_HEAP:
            cells[:] = moved(cells, np.repeat(heap_sizes.cumsum() - heap_sizes, rows))
    heap = np.frombuffer(b"".join([raw[heap_start:] for raw in raws]), np.uint8)
    return Batch(schema, table, side_by_side(given_start, heap_start, np.uint8) != 0, heap)


def moved(cells: np.ndarray, distance: Any) -> np.ndarray:
    """Cells that point so many bytes further into the heap."""
    return np.where(cells == MISSING, MISSING, cells + (distance << LENGTH_BITS))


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
            for start, length in zip((distinct >> LENGTH_BITS).data, lengths.data, strict=True):
                heap += read(start, length)
    return np.frombuffer(heap, np.uint8)
