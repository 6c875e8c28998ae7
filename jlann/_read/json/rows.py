"""Read a run of JSON rows: lists of numbers, or records with such a list or with a number for each dimension."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

from jlann._metadata.kinds import Kind
from jlann._metadata.tables import check_names
from jlann._read.ids import as_id
from jlann._read.indexes.exported import MARK
from jlann._read.messages import excerpt, listing
from jlann._read.origin import Reading, plain_name
from jlann._read.rows import check_width
from jlann._read.source import Source
from jlann._read.streams import Input
from jlann._read.tables.choice import Choice, choose_columns, keeps_all, names_to_keep
from jlann._read.tables.columns import Column
from jlann._read.tables.fields import Fields
from jlann._read.tables.records import column_of, flattened, vector_of
from jlann._read.text.collector import Collector
from jlann._read.text.lines import mend, take_sample

Rows = Iterator[tuple[int, Any]]
"""Each with the number of its line."""


def read_rows(rows: Rows, file: Input, options: Reading) -> Source:
    sample = take_sample(rows, lambda row: len(str(row[1])), most=50)
    collector = Collector(file, name_rows=True)
    if sample and isinstance(sample[0][1], dict):
        sample[0][1].pop(MARK, None)
    if any(isinstance(row, dict) for _, row in sample):
        return _read_records(sample, rows, collector, options, file.name)
    for line, row in chain(sample, rows):
        try:
            vector = vector_of(row)
        except ValueError as error:
            collector.refuse(line, error)
        collector.add(line, None, vector)
    return collector.finish()


def _read_records(
    sample: list[tuple[int, Any]], rest: Rows, collector: Collector, options: Reading, name: str
) -> Source:
    columns = _columns([row for _, row in sample if isinstance(row, dict)], name)
    choice = choose_columns(columns, replace(options, keep_required=False), name)  # a field may first come later
    kept = _Kept(columns, choice, options) if options.keep and not options.queries else None
    nested = kept or any(column and column.nested for column in (choice.id, choice.vector, *choice.dimensions))
    for line, record in chain(sample, rest):
        try:
            if not isinstance(record, dict):
                raise ValueError(f"{excerpt(record)} is not a record as the others are")
            groups: dict[str, Any] = {}
            record = flattened(record, groups=groups) if nested else record
            id = as_id(_field(record, choice.id)) if choice.id else None
            if choice.vector:
                vector = choice.numbers_of(_field(record, choice.vector))
            else:
                vector = [_field(record, column) for column in choice.dimensions]
            if kept:
                kept.add(record, groups, len(collector))
        except ValueError as error:
            collector.refuse(line, error)
        collector.add(line, id, vector)
    source = collector.finish()
    source.notes[:0], source.layout = choice.notes, choice.origin
    if kept:
        source.fields = kept.finish(len(collector), name)
    return source


def fields_of(columns: Mapping[str, list[Any]], rows: int, options: Reading, name: str) -> Fields:
    """Those to be kept of some columns that lie beside the vectors."""
    kept = _Kept([], Choice(), options)
    for row in range(rows):
        try:
            groups: dict[str, Any] = {}
            kept.add(flattened({key: cells[row] for key, cells in columns.items()}, groups=groups), groups, row)
        except ValueError as error:
            raise ValueError(f"{name}, row {row}: {error}") from None
    return kept.finish(rows, name)


def _columns(records: list[dict[str, Any]], name: str) -> list[Column]:
    """Names that differ only in case are one column, unless some record has both."""
    check_width(max(map(len, records)), name)
    cells: dict[str, list[Any]] = defaultdict(list)
    spellings: dict[str, str] = {}
    for record in map(flattened, records):
        for key, value in record.items():
            usual = key if key in cells else spellings.setdefault(plain_name(key), key)
            cells[key if usual in record else usual].append(value)
    outer = set().union(*records)
    groups = {key.partition(".")[0] for key in cells if key not in outer}
    keys = [key for key in cells if key not in groups or any(cells[key])]  # a group may be null in some records
    return [column_of(position, key, cells[key], key not in outer) for position, key in enumerate(keys)]


def _field(record: dict[str, Any], column: Column) -> Any:
    if column.name in record:
        return record[column.name]
    for key, value in record.items():
        if plain_name(mend(key)) == column.plain:
            return value
    raise ValueError(f"the record has no {excerpt(column.name)}")


class _Kept:
    """Gathers the fields of flattened records, also those that the first records lack."""

    def __init__(self, columns: list[Column], choice: Choice, options: Reading) -> None:
        self._options = options
        self._fields: Fields = {str(column.label): [] for column in choice.kept}
        kept = set(choice.kept)
        # The field for each key that was met, or None if it is not kept.
        self._by_key = {c.name: str(c.label) if c in kept else None for c in columns}
        self._by_plain = {c.plain: self._by_key[c.name] for c in columns}
        self._vector = choice.vector.name if choice.vector else None
        self._whole: dict[str, dict[int, Any]] = {}  # by key and row, the groups that may belong in a json field

    def add(self, record: dict[str, Any], groups: dict[str, Any], row: int) -> None:
        for key, value in groups.items():
            if (type(value) is list or self._is_json(key)) and not str(self._vector).startswith(f"{key}."):
                self._whole.setdefault(key, {})[row] = value
        for key, value in record.items():
            if value is None or (value == {} and not self._is_json(key)):
                continue
            if key not in self._by_key:
                new = mend(key) if keeps_all(self._options) or self._names_for(key) else None
                self._by_key[key] = self._by_plain.setdefault(plain_name(mend(key)), new)
            if (name := self._by_key[key]) is None:
                continue
            if name not in self._fields:
                check_names([*self._fields, name])  # before each of many rows has made a column as long as the table
            column = self._fields.setdefault(name, [])
            column[row:] = [None] * (row - len(column))
            column.append([mend(v) if isinstance(v, str) else v for v in value] if isinstance(value, list) else value)

    def finish(self, rows: int, name: str) -> Fields:
        found = {wanted for key in self._fields for wanted in self._names_for(key)}
        for wanted in names_to_keep(self._options):
            if self._options.keep_required and wanted not in found and not wanted.isdigit():
                known = listing(list(self._by_key))
                raise ValueError(f"{name}: --keep {excerpt(wanted)} is not among the columns: {known}")
        fields = {key: column + [None] * (rows - len(column)) for key, column in self._fields.items()}
        # A list of one object was taken apart. It is put back if other rows have longer lists, or the index has json.
        for key, values in self._whole.items():
            inner, column = [name for name in fields if name.startswith(f"{key}.")], fields.get(key, [None] * rows)
            if any(column) or (inner and self._is_json(key)):
                fields = {name: cells for name, cells in fields.items() if name not in inner}
                fields[key] = [values.get(row, cell) for row, cell in enumerate(column)]
        return fields

    def _is_json(self, key: str) -> bool:
        return self._options.kinds.get(key) == Kind.JSON

    def _names_for(self, key: str) -> list[str]:
        """The user's names that mean this key: it, a group that it is in, or its last part."""
        plain = f".{plain_name(key)}."
        ends = {name: f".{plain_name(name)}." for name in names_to_keep(self._options)}
        return [name for name, end in ends.items() if plain.startswith(end) or plain.endswith(end)]
