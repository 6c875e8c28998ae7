"""Read CSV, TSV and other tables of text: a column for each dimension, or one column of printed lists."""

import re

from jlann._read.csv.body import Body
from jlann._read.csv.comments import Comments
from jlann._read.csv.header import Row, filled_width, find_start
from jlann._read.csv.records import cells_of, find_separator, records_of, trimmed
from jlann._read.messages import excerpt
from jlann._read.origin import Reading
from jlann._read.rows import check_width
from jlann._read.source import Source
from jlann._read.streams import Input
from jlann._read.tables.choice import Choice, choose_columns
from jlann._read.tables.columns import Column, kind_of, usual_kind
from jlann._read.tables.hashes import form_of
from jlann._read.text.collector import Collector
from jlann._read.text.lines import Lines, open_text, take_sample
from jlann._read.text.numbers import Notation, decimal_mark, is_number

_TOTALS = ("total", "grand total", "sum", "average", "mean")
_HEX_WORD = re.compile(r"\b(0[xX])?[0-9a-fA-F]{8,}\b")


def read_csv(file: Input, options: Reading) -> Source:
    with open_text(file, options.encoding, newline="") as stream:
        lines = Lines(stream, file.name)
        separator, comments = _dialect(lines, options, file.name)
        records = records_of(lines, separator, file.name, comments)
        sample = take_sample(records, lambda record: len(separator.join(cells_of(record[1], separator))))
        for line, text in sample:
            check_width(len(cells_of(text, separator)), f"{file.name}, line {line}")
        rows = [(line, [trimmed(cell) for cell in cells_of(record, separator)]) for line, record in sample]
        start = find_start(_with_hashes_as_lists(rows) if options.packed else rows, options, file.name)
        columns = _columns(start.names, rows[start.first :], file.name)
        choice = choose_columns(columns, options, file.name)

        notation = None if choice.vector else _notation(choice, separator, options, file.name)
        collector = Collector(file, notation, len(choice.dimensions) or None, untyped_ids=True)
        body = Body(choice, separator, len(columns), collector)
        for record in sample[start.first :]:
            body.add(record)
        body.add_rest(records, lines)
    source = collector.finish()
    source.notes[:0] = (
        start.notes + comments.notes(file.name) + choice.notes + _bare_integers(choice, options, file.name)
    )
    if source.ids is not None and str(source.ids[-1]).casefold() in _TOTALS:
        source.notes.append(f"{source.locate(len(source.ids) - 1)}: the row {source.ids[-1]!r} was read as a vector")
    source.layout, source.fields = choice.origin, {str(column.label): cells for column, cells in body.kept.items()}
    given = collector.notation.decimal if collector.notation.grouped else options.decimal
    numbers = (cell for column in columns if column.kind == "number" for cell in column.sample if is_number(cell))
    decimal = given or (decimal_mark(numbers) if body.kept else None) or options.origin.decimal
    for cells in body.kept.values():
        cells.decimal, cells.in_doubt = decimal, not given and (decimal == "," or separator == ";")
    return source


def _with_hashes_as_lists(rows: list[Row]) -> list[Row]:
    """So that they count as vectors where a header is told from the rows below it."""
    return [(line, ["[0, 0]" if form_of([cell]) else cell for cell in cells]) for line, cells in rows]


def _dialect(lines: Lines, options: Reading, name: str) -> tuple[str, Comments]:
    lines.skip_blank(" \t")
    sample = take_sample(lines, lambda line: len(line[1]), most=20_000)
    for number, line in sample:
        if '"' not in line and "[" not in line:  # before any time goes into splitting it
            check_width(max(max(map(line.count, "\t;|,")) + 1, len(line.split())), f"{name}, line {number}")
    if sample and (declared := re.fullmatch(r'"?sep=([\t;|,:])"?[\s,;]*', sample[0][1], re.IGNORECASE)):
        separator, sample = declared[1], sample[1:]
    else:
        shown = [(number, _HEX_WORD.sub("0", line)) for number, line in sample] if options.packed else sample
        separator = "\t" if options.input_format == "tsv" else find_separator(shown)
    lines.put_back(sample)
    return separator, Comments(sample, separator)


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


def _notation(choice: Choice, separator: str, options: Reading, name: str) -> Notation:
    cells = [cell for column in choice.dimensions for cell in column.sample if is_number(cell)]
    if decimal := options.decimal or decimal_mark(cells):
        return Notation(separator, decimal, grouped=True)
    if unclear := next((cell for cell in cells if "," in cell or (separator == ";" and "." in cell)), None):
        if options.origin.decimal:
            return Notation(separator, options.origin.decimal, grouped=True)
        raise ValueError(
            f"{name}: {excerpt(unclear)} could have decimals or thousands: give --decimal , or --decimal ."
        )
    return Notation(separator)


def _bare_integers(choice: Choice, options: Reading, name: str) -> list[str]:
    """With no names, an id cannot be told from a dimension among whole numbers, or in a lone row: say what was done."""
    columns = choice.dimensions
    is_given = options.id_column or options.skip_columns or options.origin.dimensions
    if is_given or choice.id or len(columns) < 2 or columns[0].name is not None:
        return []
    whole = [column.whole_numbers is not None for column in columns]
    if all(whole) if len(columns[0].sample) > 1 else whole[0] and not any(whole[1:]):
        return [f"{name}: read all {len(columns)} columns as dimensions; see --id-column and --skip-columns"]
    return []
