"""Read JSON Lines and JSON. A row is a list of numbers, or a record with such a list or a number for each dimension.

one row after another                       JSON Lines
[row, row]
{"data": [row, row], "ids": [...]}          any names; pandas' "split" and "table" too
{"embedding": {"0": [...]}, "id": {...}}    pandas' default
{"cat": [...], "dog": [...]}                ids as keys
"""

import re
from typing import Any

import numpy as np

from jlann._base.inputs import counted
from jlann._read.ids import mend_ids, typed_ids
from jlann._read.json.rows import Rows, fields_of, read_rows
from jlann._read.json.stream import JsonStream
from jlann._read.messages import excerpt, listing
from jlann._read.origin import Reading, plain_name
from jlann._read.rows import check_width
from jlann._read.source import Source
from jlann._read.streams import Input
from jlann._read.tables.columns import ID_NAME, KEY_NAME, VECTOR_NAME
from jlann._read.tables.records import column_of, flattened, vector_of
from jlann._read.text.collector import Collector
from jlann._read.text.lines import open_text
from jlann._read.text.numbers import Notation, parse_row

Member = tuple[int, str, Any]
"""The line, the name and the value."""

_ARRAY_OF_ROWS = re.compile(r"\[\s*(?:null\s*,\s*)*[\[{]")
_KEYED_VECTORS = re.compile(r'\{\s*"(?:[^"\\]|\\.)*"\s*:\s*\[\s*-?\d')
_AHEAD = 2048


def read_json(file: Input, options: Reading) -> Source:
    with open_text(file, options.encoding) as text:
        stream = JsonStream(text, file.name)
        first, more = stream.first_value()
        if options.input_format == "jsonl" or more or _is_one_record(first, options):
            return read_rows(_one_after_another(stream), file, options)
        if _ARRAY_OF_ROWS.match(stream.peek(_AHEAD)):
            source = read_rows(_items(stream), file, options)
        elif stream.peek() == "{":
            source = _read_object(stream, file, options)
        else:
            source = read_rows(_one_after_another(stream), file, options)
        stream.expect_end()
        return source


def _is_one_record(value: Any, options: Reading) -> bool:
    """Whether a file's only value has an id and a vector, however deep, as each line of a longer file would."""
    if not isinstance(value, dict) or any(isinstance(value.get(key), list) for key in ("ids", "data")):
        return False
    wanted = plain_name(options.id_column or str(options.origin.id or ""))
    names = [plain_name(key) for key, item in value.items() if isinstance(item, str | int)]
    has_id = any(name == wanted or ID_NAME.fullmatch(name) or KEY_NAME.fullmatch(name) for name in names)
    return has_id and any(
        _names_vector(key, options) and column_of(0, key, [item]).kind == "list"
        for key, item in flattened(value).items()
    )


def _one_after_another(stream: JsonStream) -> Rows:
    while stream.peek():
        yield stream.line, stream.value()


def _items(stream: JsonStream) -> Rows:
    return ((stream.line, stream.value()) for _ in stream.items())


def _read_object(stream: JsonStream, file: Input, options: Reading) -> Source:
    """Read a file that is one object: it has a table among its members, or is a record, or maps ids to vectors."""
    tables: dict[str, Source | ValueError] = {}
    members: list[Member] = []
    numbers = 0
    for key in stream.members():
        line, ahead = stream.line, stream.peek(_AHEAD)
        holds_fields = options.keep and plain_name(key) in ("metadata", "metadatas")
        if not holds_fields and (_ARRAY_OF_ROWS.match(ahead) or _KEYED_VECTORS.match(ahead)):
            names = next((value for _, name, value in members if name == "columns"), None)
            tables[key] = _read_member(stream, names if key == "data" else None, file, options)
        else:
            members.append((line, key, value := _compact(key, stream.value(), options)))
            check_width(numbers := numbers + isinstance(value, int | float), file.name)
    is_record = any(isinstance(value, np.ndarray) and _names_vector(key, options) for _, key, value in members)
    if is_record or not tables:
        return _read_flat_object(members, file, options)

    key = _choose_table(tables, options, file.name)
    if isinstance(source := tables[key], ValueError):
        raise source
    source.notes.insert(0, f"{file.name}: the vectors are from {excerpt(key)}")
    if options.keep and not options.queries and not source.fields:
        _attach_fields(source, members, options, file.name)
    _attach_ids(source, members, options, file.name)
    return source


def _names_vector(key: str, options: Reading) -> bool:
    if options.vector_column:
        return plain_name(key) == plain_name(options.vector_column)
    return VECTOR_NAME.fullmatch(plain_name(key)) is not None


def _attach_fields(source: Source, members: list[Member], options: Reading, name: str) -> None:
    """Take fields from the members beside the table, such as Chroma's "documents" and "metadatas"."""
    keys, rows = [str(key) for key in (() if source.ids is None else source.ids)], len(source.vectors)
    columns = {
        key: [cells.get(row) for row in keys] if isinstance(cells, dict) else cells
        for _, key, cells in members
        if isinstance(cells, list | dict) and len(cells) == rows and not ID_NAME.fullmatch(plain_name(key))
        if isinstance(cells, list) or set(cells) == set(keys)
    }
    source.fields = fields_of(columns, rows, options, name)


def _attach_ids(source: Source, members: list[Member], options: Reading, name: str) -> None:
    """Take the ids from a member beside the table: a list in the same order, or an object with the same keys."""
    if not options.wants_ids:
        source.ids = None
        return
    wanted = re.compile(re.escape(plain_name(options.id_column))) if options.id_column else ID_NAME
    for line, key, ids in members:
        if isinstance(ids, list | dict) and wanted.fullmatch(plain_name(key)):
            if len(ids) != len(source.vectors):
                raise ValueError(
                    f"{name}, line {line}: {counted(len(ids), 'id')} for {counted(len(source.vectors), 'vector')}"
                )
            if isinstance(ids, dict):
                ids = [ids.get(str(row)) for row in (ids if source.ids is None else source.ids)]
            source.ids = typed_ids(ids, source.locate, source.notes)
            source.notes += mend_ids(source.ids, source.locate, refuse=True)
            return
    if options.id_column and source.ids is None:
        raise ValueError(f"{name}: --id-column {excerpt(options.id_column)} is not among its members")


def _read_member(stream: JsonStream, names: Any, file: Input, options: Reading) -> Source | ValueError:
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
        options = Reading()
    try:
        return read_rows(reader, file, options)
    except ValueError as error:
        if syntax_errors:
            raise
        for _ in reader:
            pass
        return error


def _choose_table(tables: dict[str, Source | ValueError], options: Reading, name: str) -> str:
    if options.dataset:
        keys = [key for key in tables if plain_name(key) == plain_name(options.dataset)]
        if not keys:
            raise ValueError(f"{name}: --dataset {excerpt(options.dataset)} is not among {listing(list(tables))}")
    else:
        keys = [key for key in tables if plain_name(key) == plain_name(options.origin.dataset or "")]
        keys = keys or [key for key in tables if _names_vector(key, options)]
        keys = keys or [key for key, table in tables.items() if isinstance(table, Source)] or list(tables)[-1:]
    if len(keys) > 1:
        raise ValueError(f"{name}: any of {listing(keys)} could be the vectors: choose with --dataset")
    return keys[0]


def _compact(key: str, value: Any, options: Reading) -> Any:
    """Hold a list of fractions as float32, since there may be one for every id."""
    if options.keep and not _names_vector(key, options):
        return value  # it may be a field, which keeps all its digits
    if isinstance(value, list) and float in map(type, value) and not ID_NAME.fullmatch(plain_name(key)):
        try:
            return parse_row(value, Notation())
        except ValueError:
            pass
    return value


def _read_flat_object(members: list[Member], file: Input, options: Reading) -> Source:
    lists = [key for _, key, value in members if isinstance(value, list | np.ndarray)]
    named = options.vector_column or (len(lists) == 1 and _names_vector(lists[0], options))
    if named or (len(lists) < len(members) and 2 * len(lists) <= len(members)):
        record = {key: value.tolist() if isinstance(value, np.ndarray) else value for _, key, value in members}
        if record and all(isinstance(value, dict) for value in record.values()):
            raise ValueError(f"{file.name} is an object of objects: write it as records (in pandas, orient='records')")
        return read_rows(iter([(members[0][0], record)] if members else []), file, options)
    collector = Collector(file, name_rows=True)
    members.reverse()
    while members:
        line, key, value = members.pop()
        try:
            vector = value.tolist() if isinstance(value, np.ndarray) else vector_of(value)
        except ValueError as error:
            collector.refuse(line, f"{error} ({excerpt(key)})")
        collector.add(line, key if options.wants_ids else None, vector)
    return collector.finish()
