"""Tell a comment that starts with # from a row whose first cell does, as a colour or a hashtag may."""

import re
from collections import Counter
from contextlib import suppress
from itertools import islice

from jlann._base.inputs import counted
from jlann._read.csv.header import filled_width
from jlann._read.csv.records import cells_of, cells_of_line, is_value, records_of
from jlann._read.origin import plain_name
from jlann._read.tables.columns import ID_NAME, INDEX_NAME, KEY_NAME
from jlann._read.text.lines import Line

_FRACTION = re.compile(r"\s*[-+]?\d*[.,]\d+(e[-+]?\d+)?\s*", re.IGNORECASE)
_MARK_AND_SPACE = re.compile(r"#+(\s|$)")


class Comments:
    """Judges lines against the rows of the sample that have no #, and counts the comments."""

    def __init__(self, sample: list[Line], separator: str) -> None:
        self._separator = separator
        self._first, self._count = 0, 0
        rows: list[tuple[int, list[str]]] = []
        with suppress(ValueError):  # the sample may end inside quotes
            for line, record in islice(records_of(iter(sample), separator, "", lambda _: True), 20):
                rows.append((line, cells_of(record, separator)))
        self._data_start = rows[0][0] if rows else 0
        data = [cells for _, cells in rows if any(map(is_value, cells))]
        self._width = Counter(map(filled_width, data)).most_common(1)[0][0] if data else None
        self._widest = max((len(cells) for _, cells in rows), default=0)
        self._last_row = data[-1] if data else []

    def __call__(self, line: Line) -> bool:
        found = self._is_comment(*line)
        if found:
            self._first, self._count = self._first or line[0], self._count + 1
        return found

    def notes(self, name: str) -> list[str]:
        if not self._count:
            return []
        return [f"{name}, line {self._first}: skipped a comment ({counted(self._count, 'such line')} in all)"]

    def _is_comment(self, number: int, line: str) -> bool:
        if self._width is None:
            return False
        cells = cells_of_line(line.lstrip("#"), self._separator)
        if cells is None:  # a cell that goes on in the next line opens after a separator and the cell before it
            return not re.search(rf'\S{re.escape(self._separator)}"', line) or self._separator == " "
        if cells and _FRACTION.fullmatch(cells[0]) and _FRACTION.fullmatch(self._last_row[0]):
            return True  # a row that was commented out
        spaced, has_values = bool(_MARK_AND_SPACE.match(line)), any(map(is_value, cells))
        if len(cells) < self._width or filled_width(cells) > self._widest:
            return spaced or not has_values or number < self._data_start
        if number < self._data_start and not has_values:
            return not self._could_be_names(cells)
        return spaced and (not has_values or self._separator == " ")

    def _could_be_names(self, cells: list[str]) -> bool:
        """numpy writes a header as a comment. In "# word vectors", though, the "word" names no column of fractions."""
        return not any(
            _FRACTION.fullmatch(cell) and any(p.fullmatch(plain_name(name)) for p in (ID_NAME, KEY_NAME, INDEX_NAME))
            for name, cell in zip(cells, self._last_row, strict=False)
        )
