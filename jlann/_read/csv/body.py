"""Take the records of a table apart into ids and numbers, once its layout is known."""

from collections.abc import Iterator

from jlann._read.csv.header import filled_width
from jlann._read.csv.records import Record, cells_of, trimmed
from jlann._read.tables.choice import Choice
from jlann._read.tables.fields import Cells
from jlann._read.text.collector import BATCH, Collector
from jlann._read.text.lines import Lines
from jlann._read.text.numbers import unwrap_list


class Body:
    def __init__(self, choice: Choice, separator: str, width: int, collector: Collector) -> None:
        self._choice, self._separator, self._width, self._collector = choice, separator, width, collector
        self._id = choice.id.position if choice.id else None
        self._vector = choice.vector.position if choice.vector else None
        self._dimensions = [column.position for column in choice.dimensions]
        self.kept = {column: Cells() for column in choice.kept}
        self._before = min(self._dimensions, default=0)
        self._after = width - self._before - len(self._dimensions)
        self._side_by_side = self._dimensions == list(range(self._before, width - self._after)) and not choice.vector

    def add(self, record: Record) -> None:
        try:
            id, numbers = self._split(cells := cells_of(record[1], self._separator))
        except ValueError as error:
            self._collector.refuse(record[0], error)
        self._collector.add(record[0], id, numbers)
        for column, kept in self.kept.items():
            kept.append(trimmed(cells[column.position]))

    def add_rest(self, records: Iterator[Record], lines: Lines) -> None:
        """Add all the `records`, which come from `lines`. Runs of plain lines go straight to the compiled parser."""
        plain = self._side_by_side and (self._separator != " " or not self._before + self._after)
        for record in records:
            self.add(record)
            if plain and self._collector.worth_compiling:
                lines.offer_blocks(self._add_block, BATCH)

    def _split(self, cells: list[str]) -> tuple[str | None, str | list[str]]:
        if len(cells) < self._width or any(cell.strip() for cell in cells[self._width :]):
            found = max(filled_width(cells), min(len(cells), self._width))
            raise ValueError(f"{found} column{'s' * (found != 1)}, but the table has {self._width}")
        id = None if self._id is None else trimmed(cells[self._id])
        if id == "":
            raise ValueError("the id is missing")
        if self._vector is not None:
            cell = cells[self._vector]
            return id, self._choice.numbers_of(trimmed(cell)) if self._choice.origin.hashes else unwrap_list(cell)
        if self._side_by_side:
            picked = cells[self._before : self._width - self._after]
        else:
            picked = [cells[position] for position in self._dimensions]
        numbers = self._separator.join(picked)
        return id, numbers if numbers and numbers.count(self._separator) == len(picked) - 1 else picked

    def _add_block(self, first_line: int, text: str) -> tuple[int, int]:
        from jlann._read.text.fast_numbers import parse_table

        dim = len(self._dimensions)
        vectors, starts = parse_table(text, self._collector.notation, self._before, dim, self._after)

        def cells(position: int) -> list[str]:
            at = position if position < self._before else position - dim + 1
            found = [text[start : end - 1].strip(" \t\xa0") for start, end in starts[:, at : at + 2].tolist()]
            return [cell[1:-1].replace('""', '"') if cell[:1] == '"' else cell for cell in found]

        ids = [] if self._id is None else cells(self._id)
        if not len(vectors) or "" in ids or "\ufeff" in text:
            return 0, 0
        for column, kept in self.kept.items():
            kept += cells(column.position)
        self._collector.add_parsed(first_line, ids, vectors)
        return len(vectors), int(starts[-1, -1])
