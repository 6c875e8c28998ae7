"""Read JSON Lines and JSON. A row is a list of numbers, or a record with such a list or a number for each dimension.

one row after another                       JSON Lines
[row, row]
{"data": [row, row], "ids": [...]}          any names; pandas' "split" and "table" too
{"embedding": {"0": [...]}, "id": {...}}    pandas' default
{"cat": [...], "dog": [...]}                ids as keys
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from jlann._read.ids import as_id, mend_ids, typed_ids
from jlann._read.json.stream import JsonStream
from jlann._read.options import ReadOptions
from jlann._read.source import Source, excerpt, listing
from jlann._read.streams import Input
from jlann._read.tables.columns import (
    ID_NAME,
    VECTOR_NAME,
    Column,
    Kind,
    choose_columns,
    kind_of,
    plain_name,
    usual_kind,
)
from jlann._read.text.collector import Collector
from jlann._read.text.lines import open_text, take_sample
from jlann._read.text.numbers import Notation, is_list, parse_row, unwrap_list

Rows = Iterator[tuple[int, Any]]
"""Each with the number of its line."""
Member = tuple[int, str, Any]
"""The line, the name and the value."""

_ARRAY_OF_ROWS = re.compile(r"\[\s*(?:null\s*,\s*)*[\[{]")
_KEYED_VECTORS = re.compile(r'\{\s*"(?:[^"\\]|\\.)*"\s*:\s*\[\s*-?\d')
_AHEAD = 2048


def read_json(file: Input, options: ReadOptions) -> Source:
    with open_text(file, options.encoding) as text:
        stream = JsonStream(text, file.name)
        if options.input_format == "jsonl" or stream.is_one_of_many():
            return _read_rows(_one_after_another(stream), file, options)
        if _ARRAY_OF_ROWS.match(stream.peek(_AHEAD)):
            source = _read_rows(_items(stream), file, options)
        elif stream.peek() == "{":
            source = _read_object(stream, file, options)
        else:
            source = _read_rows(_one_after_another(stream), file, options)
        stream.expect_end()
        return source


def _one_after_another(stream: JsonStream) -> Rows:
    while stream.peek():
        yield stream.line, stream.value()


def _items(stream: JsonStream) -> Rows:
    return ((stream.line, stream.value()) for _ in stream.items())


def _read_rows(rows: Rows, file: Input, options: ReadOptions) -> Source:
    sample = take_sample(rows, lambda row: len(str(row[1])), most=50)
    collector = Collector(file, name_rows=True)
    if any(isinstance(row, dict) for _, row in sample):
        return _read_records(sample, rows, collector, options, file.name)
    for line, row in chain(sample, rows):
        try:
            vector = _vector(row)
        except ValueError as error:
            collector.refuse(line, error)
        collector.add(line, None, vector)
    return collector.finish()


def _read_records(
    sample: list[tuple[int, Any]], rest: Rows, collector: Collector, options: ReadOptions, name: str
) -> Source:
    choice = choose_columns(_columns([row for _, row in sample if isinstance(row, dict)]), options, name)
    for line, record in chain(sample, rest):
        try:
            if not isinstance(record, dict):
                raise ValueError(f"{excerpt(record)} is not a record as the others are")
            id = as_id(_field(record, choice.id)) if choice.id else None
            if choice.vector:
                vector = _vector(_field(record, choice.vector))
            else:
                vector = [_field(record, column) for column in choice.dimensions]
        except ValueError as error:
            collector.refuse(line, error)
        collector.add(line, id, vector)
    source = collector.finish()
    source.notes[:0], source.dimensions = choice.notes, choice.dimension_names
    return source


def _columns(records: list[dict[str, Any]]) -> list[Column]:
    names: dict[str, str] = {}
    cells: dict[str, list[Any]] = {}
    for record in records:
        for key, value in record.items():
            names.setdefault(plain := plain_name(key), key)
            cells.setdefault(plain, []).append(value)
    return [
        Column(position, names[plain], usual_kind([_kind(cell) for cell in column]), [str(cell) for cell in column])
        for position, (plain, column) in enumerate(cells.items())
    ]


def _kind(value: Any) -> Kind:
    if value is None or value == []:
        return "empty"
    if isinstance(value, list):
        return "list" if any(_kind(item) == "number" for item in value[:8] if not isinstance(item, list)) else "text"
    return kind_of(value) if isinstance(value, str) else "number" if type(value) in (int, float) else "text"


def _field(record: dict[str, Any], column: Column) -> Any:
    if column.name in record:
        return record[column.name]
    for key, value in record.items():
        if plain_name(key) == column.plain:
            return value
    raise ValueError(f"the record has no {excerpt(column.name)}")


def _vector(value: Any) -> str | list[Any]:
    if isinstance(value, list):
        return value
    if isinstance(value, str) and is_list(value):
        return unwrap_list(value)
    raise ValueError("the vector is null" if value is None else f"{excerpt(value)} is not a list of numbers")


def _read_object(stream: JsonStream, file: Input, options: ReadOptions) -> Source:
    """Read a file that is one object: it has a table among its members, or is a record, or maps ids to vectors."""
    tables: dict[str, Source | ValueError] = {}
    members: list[Member] = []
    for key in stream.members():
        line, ahead = stream.line, stream.peek(_AHEAD)
        if _ARRAY_OF_ROWS.match(ahead) or _KEYED_VECTORS.match(ahead):
            names = next((value for _, name, value in members if name == "columns"), None)
            tables[key] = _read_member(stream, names if key == "data" else None, file, options)
        else:
            members.append((line, key, _compact(key, stream.value())))
    is_record = any(isinstance(value, np.ndarray) and _names_vector(key, options) for _, key, value in members)
    if is_record or not tables:
        return _read_flat_object(members, file, options)

    key = _choose_table(tables, options, file.name)
    if isinstance(source := tables[key], ValueError):
        raise source
    source.notes.insert(0, f"{file.name}: the vectors are from {excerpt(key)}")
    _attach_ids(source, members, options, file.name)
    return source


def _names_vector(key: str, options: ReadOptions) -> bool:
    if options.vector_column:
        return plain_name(key) == plain_name(options.vector_column)
    return VECTOR_NAME.fullmatch(plain_name(key)) is not None


def _attach_ids(source: Source, members: list[Member], options: ReadOptions, name: str) -> None:
    """Take the ids from a member beside the table: a list in the same order, or an object with the same keys."""
    if not options.wants_ids:
        source.ids = None
        return
    wanted = re.compile(re.escape(plain_name(options.id_column))) if options.id_column else ID_NAME
    for line, key, ids in members:
        if isinstance(ids, list | dict) and wanted.fullmatch(plain_name(key)):
            if len(ids) != len(source.vectors):
                raise ValueError(f"{name}, line {line}: {len(ids):,} ids for {len(source.vectors):,} vectors")
            if isinstance(ids, dict):
                ids = [ids.get(str(row)) for row in (ids if source.ids is None else source.ids)]
            source.ids = typed_ids(ids, source.locate)
            source.notes += mend_ids(source.ids, source.locate, refuse=True)
            return
    if options.id_column and source.ids is None:
        raise ValueError(f"{name}: --id-column {excerpt(options.id_column)} is not among its members")


def _read_member(stream: JsonStream, names: Any, file: Input, options: ReadOptions) -> Source | ValueError:
    """A member that looks like a table. Its faults count only if it proves to be the table that is wanted."""
    keyed = stream.peek() == "{"
    rows = (
        ((stream.line, {"id": key, "vector": stream.value()}) for key in stream.members()) if keyed else _items(stream)
    )
    if isinstance(names, list):
        rows = (
            (line, dict(zip(map(str, names), row, strict=False)) if isinstance(row, list) else row)
            for line, row in rows
        )
    syntax_errors: list[ValueError] = []

    def watched() -> Rows:
        try:
            yield from rows
        except ValueError as error:
            syntax_errors.append(error)
            raise

    reader = watched()
    if keyed:
        options = replace(options, id_column=None, vector_column=None)
    try:
        return _read_rows(reader, file, options)
    except ValueError as error:
        if syntax_errors:
            raise
        for _ in reader:
            pass
        return error


def _choose_table(tables: dict[str, Source | ValueError], options: ReadOptions, name: str) -> str:
    if options.dataset:
        keys = [key for key in tables if plain_name(key) == plain_name(options.dataset)]
        if not keys:
            raise ValueError(f"{name}: --dataset {excerpt(options.dataset)} is not among {listing(list(tables))}")
    else:
        keys = [key for key in tables if _names_vector(key, options)]
        keys = keys or [key for key, table in tables.items() if isinstance(table, Source)] or list(tables)[-1:]
    if len(keys) > 1:
        raise ValueError(f"{name}: any of {listing(keys)} could be the vectors: choose with --dataset")
    return keys[0]


def _compact(key: str, value: Any) -> Any:
    """Hold a list of fractions as float32, since there may be one for every id."""
    if isinstance(value, list) and float in map(type, value) and not ID_NAME.fullmatch(plain_name(key)):
        try:
            return parse_row(value, Notation())
        except ValueError:
            pass
    return value


def _read_flat_object(members: list[Member], file: Input, options: ReadOptions) -> Source:
    lists = [key for _, key, value in members if isinstance(value, list | np.ndarray)]
    named = options.vector_column or (len(lists) == 1 and _names_vector(lists[0], options))
    if named or (len(lists) < len(members) and 2 * len(lists) <= len(members)):
        record = {key: value.tolist() if isinstance(value, np.ndarray) else value for _, key, value in members}
        if record and all(isinstance(value, dict) for value in record.values()):
            raise ValueError(f"{file.name} is an object of objects: write it as records (in pandas, orient='records')")
        return _read_rows(iter([(members[0][0], record)] if members else []), file, options)
    collector = Collector(file, name_rows=True)
    members.reverse()
    while members:
        line, key, value = members.pop()
        try:
            vector = value.tolist() if isinstance(value, np.ndarray) else _vector(value)
        except ValueError as error:
            collector.refuse(line, f"{error} ({excerpt(key)})")
        collector.add(line, key if options.wants_ids else None, vector)
    return collector.finish()
