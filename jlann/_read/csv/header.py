"""Find where a table starts: past any title, with or without a header."""

import re
from dataclasses import dataclass

from jlann._read.messages import listing
from jlann._read.origin import Reading, plain_name
from jlann._read.tables.columns import ID_NAME, INDEX_NAME, KEY_NAME, Kind, kind_of, usual_kind

Row = tuple[int, list[str]]
"""A line's number and its cells."""


@dataclass
class Start:
    names: list[str] | None
    first: int
    """The position among the rows of the first that holds a vector."""
    notes: list[str]


def find_start(rows: list[Row], options: Reading, name: str) -> Start:
    table = _Table([cells for _, cells in rows])
    if not table.values:
        raise ValueError(
            f"{name} holds no vectors: no row has numbers. If it is not a table, name its form with --input-format"
        )
    header: int | None = None
    guessed: bool | None = False
    if options.header != "no":
        header = table.plain_header(options)
    if header is None and options.header == "yes":
        header = table.first_full
    elif header is None and options.header is None:
        guessed = table.looks_like_header()
        if guessed is None and options.origin.header:
            guessed = options.origin.header == "yes"
        if guessed is None:
            line, cells = rows[table.first_full]
            raise ValueError(
                f"{name}, line {line}: {listing(cells)} could be a header or a vector: give --header yes or --header no"
            )
        header = table.first_full if guessed else None

    titles = table.titles() if header is None else header
    notes = [f"{name}: skipped the title above line {rows[titles][0]}"] if titles else []
    if header is None:
        return Start(None, titles, notes)
    if guessed:
        notes.append(f"{name}: took line {rows[header][0]} for a header of column numbers; --header no keeps it")
    return Start(table.names(header), header + 1, notes)


def filled_width(cells: list[str]) -> int:
    return next((position + 1 for position in reversed(range(len(cells))) if cells[position]), 0)


def _is_id_name(cell: str) -> bool:
    return any(pattern.fullmatch(plain_name(cell)) for pattern in (ID_NAME, KEY_NAME, INDEX_NAME))


class _Table:
    """The first rows of a file. The later of them show what a row of data looks like."""

    def __init__(self, rows: list[list[str]]) -> None:
        self.rows = rows
        self.kinds = [[kind_of(cell) for cell in row] for row in rows]
        numeric = [row for row, kinds in enumerate(self.kinds) if "number" in kinds or "list" in kinds]
        body = numeric[len(numeric) // 2 :]
        self.width = sorted([filled_width(rows[row]) for row in body] or [0])[len(body) // 2]
        usual = {column: usual_kind([self.kind(row, column) for row in body]) for column in range(self.width)}
        wanted = "list" if "list" in usual.values() else "number"
        self.values = {column for column, kind in usual.items() if kind == wanted}
        self.matches = [sum(self.kind(row, column) == wanted for column in self.values) for row in range(len(rows))]
        self.first_full = self.matches.index(max(self.matches)) if rows else 0

    def kind(self, row: int, column: int) -> Kind:
        return self.kinds[row][column] if column < len(self.kinds[row]) else "empty"

    def names(self, row: int) -> list[str]:
        names = [self.rows[row][0].removeprefix("#").strip(), *self.rows[row][1:]]
        if len(names) > self.width and not names[0] and self.rows[row][0]:  # numpy's "# a b c"
            return names[1:]
        # R leaves out the name of its row names.
        unnamed_first = (
            len(names) == self.width - 1 and (len(names) > 1 or names == ["0"]) and not _is_id_name(names[0])
        )
        return ["", *names] if unnamed_first and not re.search(r"\d[.,]\d", self.rows[-1][0]) else names

    def plain_header(self, options: Reading) -> int | None:
        """A row above the data that can only be a header. Of several: the widest, one of words, the lowest."""
        wanted = {plain_name(name) for name in (options.id_column, options.vector_column) if name}
        headers = [row for row in range(self.first_full + 1) if self._is_worded(row) or self._is_numbered(row, wanted)]
        return max(headers, key=lambda row: (filled_width(self.rows[row]), self._is_worded(row), row), default=None)

    def _is_worded(self, row: int) -> bool:
        names = self.names(row)
        cells = [names[column] if column < len(names) else "" for column in sorted(self.values)]
        words = [cell for cell in cells if kind_of(cell) != "empty" and not re.match(r"[\[#]|[-+]?\d*[.,]\d", cell)]
        unnamed = 0 in self.values and not names[0]
        return not self.matches[row] and len(words) >= max(1, (len(cells) - unnamed) * 0.6)

    def _is_numbered(self, row: int, wanted: set[str]) -> bool:
        """Whether a row is like pandas' ``id,0,1,2``: numbers that count up, beside a name that gives it away."""
        start = None if "list" in self.kinds[row] else self._counts_from(row)
        if start == 0 and len(self.rows[row]) == self.width - 1:
            return True  # the index's empty name is lost between spaces
        others = [
            (column, cell)
            for column, cell in enumerate(self.rows[row][: self.width])
            if self.kinds[row][column] != "number" and (cell or (start == 0 and column == 0))
        ]
        return start is not None and any(
            _is_id_name(cell) or plain_name(cell) in wanted or (start == 0 and column in self.values)
            for column, cell in others
            if start == 0 or column not in self.values or _is_id_name(cell)
        )

    def _counts_from(self, row: int) -> int | None:
        numbers = [cell for cell, kind in zip(self.rows[row], self.kinds[row], strict=True) if kind == "number"]
        for start in (0, 1):
            if numbers and numbers == [str(start + step) for step in range(len(numbers))]:
                return start
        return None

    def looks_like_header(self) -> bool | None:
        """Judge a first row that would also do as a vector. None means that it cannot be told."""
        row = self.first_full
        if row == len(self.rows) - 1 or "list" in self.kinds[row]:
            return False
        if self._counts_from(row) != 0:
            return None if ID_NAME.fullmatch(plain_name(self.rows[row][0])) else False
        below = [cells[column] for cells in self.rows[row + 1 :] for column in self.values if column < len(cells)]
        fractions = [not cell.lstrip("-").isdigit() for cell in below]
        return True if all(fractions) or (any(fractions) and len(self.values) > 3) else None

    def titles(self) -> int:
        """How many of the first rows of a table without a header are prose, and not data with numbers missing."""
        for row in range(self.first_full):
            cells, kinds = self.rows[row], self.kinds[row]
            could_be_an_id = 0 not in self.values and len(cells) >= self.width
            prose = kinds[0] == "text" and "number" not in kinds and not could_be_an_id and cells[0][0] != "["
            if not (prose and 2 * filled_width(cells) <= max(self.width, 2)) and not (
                cells[0].startswith("#") and not self.matches[row]
            ):
                return row
        return self.first_full
