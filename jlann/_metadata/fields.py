"""The fields of all an index's rows."""

import math
from collections.abc import Iterable
from dataclasses import replace
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

import numpy as np

from jlann._base import forks
from jlann._base.inputs import FieldError, FieldTypeError, brief
from jlann._file.container import Contents, IndexFileError
from jlann._fitting.options import Options
from jlann._metadata import kinds
from jlann._metadata.batch import Batch, Schema, moved, repack, schema_from_bytes, schema_to_bytes
from jlann._metadata.kinds import IN_HEAP, Kind
from jlann._metadata.tables import check_names
from jlann._stages.common.cells import (
    LENGTH_BITS,
    LONGEST,
    MISSING,
    NO_CELLS,
    Cells,
    find_changed,
    join_texts,
    take_cells,
)

if TYPE_CHECKING:
    from jlann._keywords.lists import WordLists

# Each update copies the edits so far, and merging them copies the whole table. With this many times √rows edits
# between merges, the two costs are about equal.
_EDITS = 4
_STALE_BYTES = 1 << 20  # that updates may leave in a heap of any size; a large one may be up to half stale


class Fields:
    """Values by row, which never change: each write makes new Fields, sharing the arrays of the old where it can.

    They may end before the index does. The rows past their end have no fields.
    """

    __slots__ = ("_changed", "_extended", "_stale", "cells", "lines", "postings", "schema", "words")

    def __init__(self, schema: Schema, cells: Cells, stale: int = 0, postings: dict[Any, Any] | None = None) -> None:
        self.schema, self.cells = schema, cells
        self.lines = {name: line for line, name in enumerate(schema)}
        # By line and operator. They are of the base and the tail, so later Fields share them.
        self.postings = {} if postings is None else postings
        self._changed: dict[int, np.ndarray] = {}
        self._stale = stale  # at least as many bytes as the heap has that no cell points to
        self._extended = False  # whether later Fields have taken the spare room in the tails
        self.words: WordLists | None = None  # of the keyword fields, if the index has any

    @staticmethod
    def empty() -> "Fields":
        return Fields({}, NO_CELLS)

    def with_keywords(self, options: Options, file: Contents | None = None) -> "Fields":
        """For Fields that have just been made, with no values or from this file."""
        if options.keywords:
            with forks.postponed:
                from jlann._keywords.lists import WordLists
            words = WordLists(options.keywords, options.language)
            self.words = words.restored(file, self.cells.count) if file else words
        return self

    # Reading

    def line_of(self, name: Any) -> int:
        if not isinstance(name, str):
            raise TypeError(f"a field's name must be a string, not {brief(name)}")
        if name not in self.lines:
            known = _suggestion(name, list(self.schema)) if self.schema else "the index has no metadata"
            raise ValueError(f"unknown field {name!r}: {known}")
        return self.lines[name]

    def chosen(self, names: Any) -> list[str]:
        """The names that a caller gave as one, as several, or as None for all."""
        if names is None:
            return list(self.schema)
        names = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        for name in names:
            self.line_of(name)
        return names

    def described(self) -> dict[str, str]:
        return {name: kind.value for name, kind in self.schema.items()}

    def records(self, rows: np.ndarray, names: list[str]) -> list[dict[str, Any]]:
        """A dict for each row, with None for the fields that it lacks."""
        records: list[dict[str, Any]] = [{} for _ in range(len(rows))]
        for name in names:
            for record, value in zip(records, self.values(name, rows), strict=False):
                record[name] = value
        return records

    def values(self, name: str, rows: np.ndarray) -> list[Any]:
        cells = np.empty(len(rows), np.int64)
        if not take_cells(self.cells, self.line_of(name), np.ascontiguousarray(rows, np.int64), cells):
            return self.decoded(name, cells)
        remaining = iter(self.decoded(name, cells[cells != MISSING]))
        return [None if cell == MISSING else next(remaining) for cell in cells.tolist()]

    def decoded(self, name: str, cells: np.ndarray) -> list[Any]:
        """The values of some of a field's cells, none of them missing."""
        kind = self.schema[name]
        try:
            if kind not in IN_HEAP:
                return list(kinds.from_cells(kind, cells))
            if kind is Kind.TEXT and len(texts := self._decoded_at_once(cells)) == len(cells):
                return texts
            return [kinds.from_bytes(kind, self._read(cell >> LENGTH_BITS, cell & LONGEST)) for cell in cells.tolist()]
        except (ValueError, OverflowError, RecursionError) as error:
            raise IndexFileError(f"the index is damaged: its field {name!r} cannot be read") from error

    def _decoded_at_once(self, cells: np.ndarray) -> list[str]:
        """It gives too many texts if one has a NUL, and none if one is damaged."""
        joined = np.empty(join_texts(self.cells, cells, NO_CELLS.heap), np.uint8)
        join_texts(self.cells, cells, joined)
        return str(joined.data, "utf-8", "surrogatepass").split("\0")[:-1]

    def unedited(self, line: int) -> np.ndarray:
        """A copy of one field's cells in the base and the tail."""
        cells, split = self.cells, self.cells.base.shape[1]
        whole = np.full(cells.count, MISSING)
        if line < len(cells.base):
            whole[:split] = cells.base[line]
        if line < len(cells.tail):
            whole[split:] = cells.tail[line, : cells.count - split]
        return whole

    def changed(self, line: int) -> np.ndarray:
        """The sorted rows in which one field is not as `unedited` has it."""
        cells = self.cells
        if not len(cells.edited):
            return cells.edited
        if line not in self._changed:
            rows = np.empty_like(cells.edited)
            self._changed[line] = rows[: find_changed(cells, line, rows)]
        return self._changed[line]

    def _take(self, line: int, rows: np.ndarray) -> np.ndarray:
        take_cells(self.cells, line, np.ascontiguousarray(rows, np.int64), taken := np.empty(len(rows), np.int64))
        return taken

    def _table(self, rows: np.ndarray | None = None) -> np.ndarray:
        """A copy of the cells of these rows, or of all."""
        cells = self.cells
        table = np.empty((len(self.schema), cells.count if rows is None else len(rows)), np.int64)
        for line in range(len(table)):
            table[line] = self.unedited(line) if rows is None else self._take(line, rows)
        if rows is None:
            table[: len(cells.edits), cells.edited] = cells.edits
        return table

    def _read(self, start: int, length: int) -> memoryview:
        cells, split = self.cells, len(self.cells.heap)
        if start >= 0 and start + length <= split:
            return cells.heap[start : start + length].data
        if start >= split and start + length <= cells.heap_size:
            return cells.heap_tail[start - split : start - split + length].data
        raise IndexFileError("the index is damaged: a field points outside its text")

    # Changing

    def appended(self, batch: Batch | None, first_row: int, count: int) -> "Fields":
        """With `count` more rows after the `first_row` that there are. With no batch, they have no fields."""
        new = self._appended(batch, first_row, count)
        if self.words:
            new.words = self.words
            if self._gives_words(batch):
                new.words = self.words.with_rows(np.arange(first_row, first_row + count), new._texts)
        return new

    def _appended(self, batch: Batch | None, first_row: int, count: int) -> "Fields":
        if not self.schema and not (batch and batch.schema):
            return self
        if batch and not first_row and not self.schema:
            return Fields(batch.schema, Cells.of(batch.table, batch.heap))
        new, table = self._receiving(batch or Batch.of({}, count), first_row)
        cells = new.cells
        tail, used = cells.tail, first_row - cells.base.shape[1]
        if len(tail) < len(table) or used + count > tail.shape[1]:
            tail = np.full((len(table), max(used + count, 2 * used, 16)), MISSING)
            tail[: len(cells.tail), :used] = cells.tail[:, :used]
        tail[:, used : used + count] = table
        new.cells = replace(cells, count=first_row + count, tail=tail)
        return new

    def updated(self, rows: np.ndarray, batch: Batch) -> "Fields":
        """With the fields that the batch gives set in these distinct rows."""
        new = self._updated(rows, batch)
        if self.words:
            new.words = self.words.without(rows).with_rows(rows, new._texts) if self._gives_words(batch) else self.words
        return new

    def fit(self, schema: Schema) -> bool:
        """Whether further rows could give them this schema."""
        if list(schema)[: len(self.schema)] != list(self.schema):
            return False
        return all(kinds.common(kind, schema[name]) is schema[name] for name, kind in self.schema.items())

    def widened(self, schema: Schema, count: int) -> "Fields":
        """The same `count` rows, with a schema that they fit."""
        if schema == self.schema:
            return self
        row = [[kinds.float_cell(0.5) if kind is Kind.FLOAT else MISSING] for kind in schema.values()]  # not whole
        table = np.array(row, np.int64)
        new = self._receiving(Batch(schema, table, table != MISSING, NO_CELLS.heap), count)[0]
        new.words = self.words
        return new

    def _gives_words(self, batch: Batch | None) -> bool:
        return bool(batch and self.words and not batch.schema.keys().isdisjoint(self.words.names))

    def _texts(self, name: str, rows: np.ndarray) -> list[str]:
        """A keyword field's values, each as one string."""
        if (kind := self.schema.get(name, Kind.EMPTY)) is Kind.EMPTY:
            return [""] * len(rows)
        if kind not in (Kind.TEXT, Kind.TEXT_LIST, Kind.LIST):
            raise TypeError(f"keywords are taken from text or lists of text, but the field {name!r} holds {kind}")
        return [value if type(value) is str else " ".join(value or ()) for value in self.values(name, rows)]

    def _updated(self, rows: np.ndarray, batch: Batch) -> "Fields":
        if not len(rows) or not batch.schema:
            return self
        new, table = self._receiving(batch, max(self.cells.count, int(rows.max()) + 1))
        cells, changed = new.cells, new._table(rows)
        for name, given in zip(batch.schema, batch.given, strict=True):
            line = new.lines[name]
            if new.schema[name] in IN_HEAP:
                new._stale += int((changed[line, given] & LONGEST).sum())
            changed[line, given] = table[line, given]

        at = cells.edited.searchsorted(rows)
        again = at < len(cells.edited)
        again[again] = cells.edited[at[again]] == rows[again]
        edits = np.full((len(table), len(cells.edited)), MISSING)
        edits[: len(cells.edits)] = cells.edits
        edits[:, at[again]] = changed[:, again]
        first = np.flatnonzero(~again)[np.argsort(rows[~again])]
        edits = np.ascontiguousarray(np.insert(edits, at[first], changed[:, first], axis=1))
        new.cells = replace(cells, edited=np.insert(cells.edited, at[first], rows[first]), edits=edits)

        if new._stale > _STALE_BYTES + cells.heap_size // 2:
            return new._gathered(np.arange(cells.count))
        return new._rebased(new._table()) if edits.shape[1] > _EDITS * math.isqrt(cells.count) else new

    def gathered(self, rows: np.ndarray) -> "Fields":
        """These rows alone, in new arrays that hold nothing of the others. The fields' names and kinds stay."""
        new = self._gathered(rows)
        new.words = self.words and self.words.gathered(rows, self.cells.count)
        return new

    def _gathered(self, rows: np.ndarray) -> "Fields":
        if not self.schema:
            return self
        table = self._table(rows)
        return Fields(self.schema, Cells.of(table, repack(self.schema, table, self._read)))

    def as_batch(self, rows: np.ndarray, changes: Batch) -> Batch | None:
        """A copy of these rows, with the fields that `changes` gives set in them."""
        everyone = np.arange(len(rows))
        new = self.gathered(rows)._covering(len(rows)).updated(everyone, changes).gathered(everyone)
        table = new.cells.base
        return Batch(new.schema, table, np.ones(table.shape, bool), new.cells.heap) if new.schema else None

    def _rebased(self, table: np.ndarray) -> "Fields":
        """With this table in place of the base, the tail and the edits."""
        old = self.cells
        heap_tail = old.heap_tail[: old.heap_size - len(old.heap)]  # with no spare room, so that it can be shared
        cells = replace(Cells.of(table, old.heap), heap_tail=heap_tail, heap_size=old.heap_size)
        postings = self.postings.copy()
        unchanged = {key: postings[key] for key in postings if (table[key[0]] == self.unedited(key[0])).all()}
        return Fields(self.schema, cells, self._stale, unchanged)

    def _covering(self, count: int) -> "Fields":
        """With at least `count` rows."""
        if not self.schema:
            return Fields({}, Cells.of(np.empty((0, count), np.int64), NO_CELLS.heap))
        return self if count <= self.cells.count else self._appended(None, self.cells.count, count - self.cells.count)

    def _receiving(self, batch: Batch, count: int) -> tuple["Fields", np.ndarray]:
        """New Fields of `count` rows that have the batch's names and bytes, and the batch's table in their terms."""
        old, batch = self._covering(count), batch.suited_to(self.schema)
        schema = {**old.schema, **{name: Kind.EMPTY for name in batch.schema if name not in old.schema}}
        if len(schema) > len(old.schema):
            check_names(list(schema))
        lines, table = list(schema), np.full((len(schema), batch.rows), MISSING)
        for (name, kind), cells in zip(batch.schema.items(), batch.table, strict=True):
            if kind is not schema[name]:
                if kinds.common(schema[name], kind) is None:
                    raise _wrong_kind(name, schema[name], batch)
                held, (schema[name], cells) = schema[name], kinds.converted(name, schema[name], kind, cells)
                if held is Kind.INT and schema[name] is Kind.FLOAT:  # once in a field's life
                    widened = old._table()
                    widened[old.lines[name]] = kinds.as_floats(name, widened[old.lines[name]])
                    old = old._rebased(widened)
            if kind in IN_HEAP:
                cells = moved(cells, old.cells.heap_size)
            table[lines.index(name)] = cells
        return old._successor(schema, batch.heap), table

    def _successor(self, schema: Schema, more: np.ndarray) -> "Fields":
        """Fields that may write in the tails' spare room, with more bytes in their heap."""
        cells, postings = self.cells, self.postings
        if self._extended:  # by a write that then failed, or by another index that started from these
            cells, postings = replace(cells, tail=cells.tail.copy(), heap_tail=cells.heap_tail.copy()), {}
        self._extended = True
        if len(more):
            heap_tail, used = cells.heap_tail, cells.heap_size - len(cells.heap)
            if used + len(more) > len(heap_tail):
                heap_tail = np.zeros(max(used + len(more), 2 * used), np.uint8)
                heap_tail[:used] = cells.heap_tail[:used]
            heap_tail[used : used + len(more)] = more
            cells = replace(cells, heap_tail=heap_tail, heap_size=cells.heap_size + len(more))
        return Fields(schema, cells, self._stale, postings)

    # Saving

    def flatten(self, count: int) -> dict[str, Any]:
        """Arrays for a file. Values that updates have replaced are left out."""
        if not self.schema:
            return {}
        fields = self._gathered(np.arange(count)) if self._stale or count > self.cells.count else self
        cells = fields.cells
        return {
            "field_names": np.frombuffer(schema_to_bytes(self.schema), np.uint8),
            "field_cells": fields._table(),
            "field_heap": [cells.heap, cells.heap_tail[: cells.heap_size - len(cells.heap)]],
            **(self.words.flatten() if self.words else {}),
        }

    @staticmethod
    def restore(file: Contents, count: int) -> "Fields":
        """Reads the names only: the cells and the heap stay on disk."""
        if not file.names("field_names"):
            return Fields.empty()
        names = file.array("field_names", np.uint8, (None,))
        try:
            schema = schema_from_bytes(names.tobytes())
        except ValueError as error:
            raise IndexFileError(f"{file.name} is damaged: its fields' names cannot be read") from error
        table = file.array("field_cells", np.int64, (len(schema), count), bulk=True)
        return Fields(schema, Cells.of(table, file.array("field_heap", np.uint8, (None,), bulk=True)))


def _wrong_kind(name: str, held: Kind, batch: Batch) -> FieldError:
    """Names the row that is most to blame: one stray word makes a whole column of a CSV file text."""
    given = batch.schema[name]
    values = Fields(batch.schema, Cells.of(batch.table, batch.heap)).values(name, np.arange(batch.rows))
    rows = [row for row, value in enumerate(values) if value not in (None, [])] or [values.index([])]
    row = next((row for row in rows if given is Kind.TEXT and not kinds.spells(held, values[row])), rows[0])
    if given is Kind.JSON:
        row = next((row for row in rows if kinds.classify(values[row])[0] is None), row)
    return FieldTypeError.of(name, row, f"{brief(values[row])} is {given}, but the field holds {held}")


def _suggestion(name: str, known: list[str]) -> str:
    """Not a name that differs by a prefix, since "inactive" and "not active" are the opposite of "active"."""
    typed, folded = name.strip().casefold(), {other.casefold(): other for other in known}
    for close in get_close_matches(typed, folded, 1):
        if close == typed or not (close.endswith(typed) or typed.endswith(close)):
            return f"did you mean {folded[close]!r}?"
    return f"choose from {', '.join(map(repr, known[:20]))}{', ...' * (len(known) > 20)}"
