"""Read CSV, TSV and other tables of text: a column for each dimension, or one column of printed lists."""

import re
from collections.abc import Iterator
from itertools import chain

from jlann._read.collector import Collector
from jlann._read.columns import Choice, Column, choose_columns, kind_of, usual_kind
from jlann._read.csv_header import Row, filled_width, find_start
from jlann._read.csv_records import Record, cells_of, find_separator, records_of, trimmed
from jlann._read.numbers import Notation, decimal_mark, is_number, unwrap_list
from jlann._read.options import ReadOptions
from jlann._read.source import Source, excerpt
from jlann._read.streams import Input
from jlann._read.text import Line, lines_of, open_text, take_sample


def read_csv(file: Input, options: ReadOptions) -> Source:
    with open_text(file, options.encoding) as stream:
        separator, lines = _separator(lines_of(stream, file.name), options)
        records = records_of(lines, separator, file.name)
        sample = take_sample(records, lambda record: sum(map(len, cells_of(record[1], separator))))
        rows = [(line, [trimmed(cell) for cell in cells_of(record, separator)]) for line, record in sample]
        start = find_start(rows, options, file.name)
        columns = _columns(start.names, rows[start.first :], file.name)
        choice = choose_columns(columns, options, file.name)

        records = chain(sample[start.first :], records)
        if choice.vector:
            collector = Collector(file)
        else:
            collector = Collector(file, _notation(choice, separator, options, file.name), len(choice.dimensions))
        _collect(records, _Layout(choice, separator, len(columns)), collector)
    source = collector.finish(untyped_ids=True)
    source.notes[:0] = start.notes + choice.notes + _bare_integers(choice, options, file.name)
    source.dimensions = choice.dimension_names
    return source


def _separator(lines: Iterator[Line], options: ReadOptions) -> tuple[str, Iterator[Line]]:
    sample = take_sample(lines, lambda line: len(line[1]), most=20_000)
    if sample and (declared := re.fullmatch(r'"?sep=([\t;|,:])"?[\s,;]*', sample[0][1], re.IGNORECASE)):
        return declared[1], chain(sample[1:], lines)
    return "\t" if options.input_format == "tsv" else find_separator(sample), chain(sample, lines)


def _columns(names: list[str] | None, rows: list[Row], name: str) -> list[Column]:
    if not rows:
        raise ValueError(f"{name} holds no vectors")
    widths = [filled_width(cells) for _, cells in rows]
    width = filled_width(names) if names else max(widths, key=lambda width: (widths.count(width), width == widths[0]))
    columns = []
    for position in range(width):
        cells = [cells[position] for _, cells in rows if position < len(cells)]
        if cells and all(re.match(r"[\[(]", cell) and is_number(cell[1:]) for cell in cells):
            raise ValueError(f"{name}, line {rows[0][0]}: the list {excerpt(cells[0])} is split up: put it in quotes")
        kind = usual_kind([kind_of(cell) for cell in cells])
        columns.append(Column(position, names[position] if names else None, kind, cells))
    return columns


def _notation(choice: Choice, separator: str, options: ReadOptions, name: str) -> Notation:
    cells = [cell for column in choice.dimensions for cell in column.sample if is_number(cell)]
    if decimal := options.decimal or decimal_mark(cells):
        return Notation(separator, decimal, grouped=True)
    if unclear := next((cell for cell in cells if "," in cell or (separator == ";" and "." in cell)), None):
        raise ValueError(
            f"{name}: {excerpt(unclear)} could have decimals or thousands: give --decimal , or --decimal ."
        )
    return Notation(separator)


def _bare_integers(choice: Choice, options: ReadOptions, name: str) -> list[str]:
    """Among whole numbers with no names, nothing can tell a label from a dimension: so say what was done."""
    columns = choice.dimensions
    if options.id_column or options.skip_columns or choice.id or len(columns) < 2 or len(columns[0].sample) < 2:
        return []
    if any(column.name is not None or column.whole_numbers() is None for column in columns):
        return []
    return [f"{name}: read all {len(columns)} columns as dimensions; see --id-column and --skip-columns"]


class _Layout:
    """Takes a record apart into its id and its numbers."""

    def __init__(self, choice: Choice, separator: str, width: int) -> None:
        self.separator, self.width = separator, width
        self.id = choice.id.position if choice.id else None
        self.vector = choice.vector.position if choice.vector else None
        self.dimensions = [column.position for column in choice.dimensions]
        self.before = min(self.dimensions, default=0)
        self.after = width - self.before - len(self.dimensions)
        self.side_by_side = self.vector is None and self.dimensions == list(range(self.before, width - self.after))
        self.side_by_side &= self.id not in self.dimensions

    def split(self, record: str | list[str]) -> tuple[str | None, str | list[str]]:
        separator = self.separator
        if self.side_by_side and isinstance(record, str) and record.count(separator) == self.width - 1:
            *before, rest = record.split(separator, self.before)
            numbers, *after = rest.rsplit(separator, self.after)
            if self.id is None:
                return None, numbers
            return self._id(before[self.id] if self.id < self.before else after[self.id - self.width]), numbers

        cells = cells_of(record, separator)
        if len(cells) < self.width or any(cell.strip() for cell in cells[self.width :]):
            found = max(filled_width(cells), min(len(cells), self.width))
            raise ValueError(f"{found} column{'s' * (found != 1)}, but the table has {self.width}")
        id = None if self.id is None else self._id(cells[self.id])
        if self.vector is not None:
            return id, unwrap_list(cells[self.vector])
        picked = (
            cells[self.before : self.width - self.after] if self.side_by_side else [cells[i] for i in self.dimensions]
        )
        numbers = separator.join(picked)
        return id, numbers if numbers and numbers.count(separator) == len(picked) - 1 else picked

    @staticmethod
    def _id(cell: str) -> str:
        if id := trimmed(cell):
            return id
        raise ValueError("the id is missing")


def _collect(records: Iterator[Record], layout: _Layout, collector: Collector) -> None:
    for line, record in records:
        try:
            id, numbers = layout.split(record)
        except ValueError as error:
            collector.refuse(line, error)
        collector.add(line, id, numbers)
