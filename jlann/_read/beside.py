"""Read a table that has fields but no vectors, and join it to the rows of a source."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from jlann._base.inputs import counted
from jlann._read.arrow.containers import opened
from jlann._read.csv.records import cells_of, records_of, trimmed
from jlann._read.forms import TABLES, form_of
from jlann._read.ids import id_array, refuse_repeats, typed_ids
from jlann._read.json.stream import JsonStream
from jlann._read.messages import excerpt, listing
from jlann._read.options import ReadOptions
from jlann._read.origin import Reading, plain_name
from jlann._read.source import Source, by_row
from jlann._read.spooling import spooled
from jlann._read.streams import Input, open_input
from jlann._read.tables import typed
from jlann._read.tables.choice import is_row_number, keeps_all, names_to_keep
from jlann._read.tables.columns import ID_NAME, Column, find, within
from jlann._read.tables.fields import Cells, Fields, check_fields, join_fields
from jlann._read.tables.records import flattened
from jlann._read.text.lines import Lines, mend, mend_column, open_text


def join_table(
    source: Source, path: str, options: ReadOptions, keep: str | None, kinds: Mapping[str, str]
) -> list[str]:
    """Give a source the table's fields, and return notes.

    They are matched by id if both have ids. Otherwise they go row by row, and any ids of the table's go with them.
    """
    table, name = _read_table(path, Reading(**asdict(options), keep=keep or "all", kinds=kinds))
    fields, notes = table.fields or {}, table.notes
    if source.ids is not None and table.ids is not None:
        places = dict(zip(map(str, table.ids.tolist()), range(table.count), strict=True))
        rows = [places.get(str(id)) for id in source.ids.tolist()]
        if lacking := rows.count(None):
            if lacking == len(rows):
                raise ValueError(f"{name} has none of the vectors' ids: --id-column names another column, or 'none'")
            first = excerpt(source.ids.item(rows.index(None)))
            notes.append(f"{name} lacks {counted(lacking, 'id')}, such as {first}, whose rows get no fields from it")
        fields = {field: [None if row is None else cells[row] for row in rows] for field, cells in fields.items()}
    elif table.count != source.count:
        raise ValueError(f"{name} has {counted(table.count, 'row')} for {counted(source.count, 'vector')}")
    elif source.ids is None:
        source.ids = table.ids
    else:
        notes.append(f"{name} has no ids, so its rows were matched by position; --id-column names a column of ids")
    if clash := [field for field in fields if field in (source.fields or {})]:
        raise ValueError(f"{name} has {listing(clash)}, as the vectors do already: --keep names the columns to take")
    source.fields = {**(source.fields or {}), **fields} or None
    return notes


def _read_table(path: str, options: Reading) -> tuple[Source, str]:
    with open_input(path) as file:
        name, form = file.name, form_of(file, options)
        if form not in TABLES:
            raise ValueError(f"{name} is not a table: fields come from CSV, JSON, Parquet and Arrow files")
        read = _delimited if form in ("csv", "tsv") else _records if form in ("json", "jsonl") else _arrow
        cells = read(file, form, options)
    table = Source(np.empty((max(map(len, cells.values()), default=0), 0)), by_row(name))
    try:
        id, kept = _chosen([Column(at, key, "text", [], "." in key) for at, key in enumerate(cells)], options)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if id:
        table.notes += mend_column(ids := cells[str(id.name)], "the id", table.locate, refuse=True)
        table.ids = id_array(typed_ids(ids, table.locate, table.notes).tolist(), untyped=isinstance(ids, Cells))
        refuse_repeats(table.ids, table.locate)
    table.fields = {str(column.label): cells[str(column.name)] for column in kept}
    check_fields(table, name, drop=keeps_all(options))
    return replace(table, fields=join_fields([table], [name], options)), name


def _chosen(columns: list[Column], options: Reading) -> tuple[Column | None, list[Column]]:
    id = next((column for column in columns if options.wants_ids and ID_NAME.fullmatch(column.plain)), None)
    if options.id_column and options.wants_ids:
        id = find(columns, options.id_column, "--id-column")
    if keeps_all(options):
        return id, [column for column in columns if column is not id and not is_row_number(column)]
    names = [] if plain_name(options.keep or "") == "none" else names_to_keep(options)
    return id, [column for name in names for column in within(columns, name) or [find(columns, name, "--keep")]]


def _delimited(file: Input, form: str, options: Reading) -> Fields:
    """Text cannot show where a table starts, as numbers do, so the first row must be its header."""
    with open_text(file, options.encoding, newline="") as stream:
        lines = Lines(stream, file.name)
        lines.put_back([first := next(iter(lines), (1, ""))])
        separator = "\t" if form == "tsv" else max(",\t;|", key=first[1].count)
        rows = (
            (line, [trimmed(cell) for cell in cells_of(record, separator)])
            for line, record in records_of(lines, separator, file.name)
        )
        names = next(rows, (1, []))[1]
        if len(columns := {mend(name): Cells() for name in names}) < len(names):
            raise ValueError(f"{file.name} has several columns of one name: its first row must name them all")
        for line, cells in rows:
            if len(cells) < len(names) or any(cells[len(names) :]):
                raise ValueError(f"{file.name}, line {line}: {counted(len(cells), 'column')}, not {len(names)}")
            for column, cell in zip(columns.values(), cells, strict=False):
                column.append(cell)
    for column in columns.values():
        column.decimal, column.in_doubt = options.decimal, not options.decimal and separator == ";"
    return dict(columns)


def _records(file: Input, form: str, options: Reading) -> Fields:
    with open_text(file, options.encoding) as text:
        stream, rows = JsonStream(text, file.name), list[dict[str, Any]]()
        for _ in stream.items() if stream.peek() == "[" else iter(stream.peek, ""):
            if not isinstance(record := stream.value(), dict):
                raise ValueError(f"{file.name}, row {len(rows)}: {excerpt(record)} is not a record")
            whole = {key: record.pop(key) for key, kind in options.kinds.items() if kind == "json" and key in record}
            rows.append(flattened(record) | whole)
        stream.expect_end()
    return {name: [row.get(name) for row in rows] for name in dict.fromkeys(name for row in rows for name in row)}


def _arrow(file: Input, form: str, options: Reading) -> Fields:
    columns, whole = Fields(), {name for name, kind in options.kinds.items() if kind == "json"}
    with nullcontext(file.path) if file.path else spooled(file, form) as path, opened(path, file.name, form) as table:
        for batch in table.batches(0, sum(table.sizes), 1 << 16):
            for top, array in zip(batch.schema.names, batch.columns, strict=True):
                for name, leaf in typed.leaves(top, array, whole=whole):
                    columns.setdefault(name, []).extend(typed.cells_of(leaf))
    return columns
