"""Writing a table, CSV or JSON Lines. A cell may be somebody's text, which must never act as anything else."""

import csv
import io
import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, TextIO

from jlann._cli.console import printable

Row = Sequence[Any]

# Where a spreadsheet would start a formula: at a cell's start, which in much of Europe is after a semicolon.
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[\s"]*[-=+@＝＋－＠])')
# JSON has no words for these, but parsers read 1e999 as infinity. Strings are matched so as to pass over them,
# and possessively, or the matcher would keep a place to go back to for each character.
_STRING_OR_WORD = re.compile(r'"(?:[^"\\]++|\\.)*+"|Infinity|NaN')
_NUMBERS = {"Infinity": "1e999", "NaN": "null"}
_ALIGNED_ROWS = 10_000  # a table is measured and printed this many rows at a time
_WIDEST_COLUMN = 60  # longer text is printed whole, but does not widen the other rows


class Distance(float):
    """A float32, which needs fewer digits than other numbers."""


def write_table(rows: Iterable[Row], out: TextIO) -> None:
    cells = ([cell(value, digits=6) for value in row] for row in rows)
    widths = defaultdict[int, int](int)
    while block := list(islice(cells, _ALIGNED_ROWS)):
        for column, texts in enumerate(zip(*block, strict=True)):
            widths[column] = min(max(widths[column], *map(_width, texts)), _WIDEST_COLUMN)
        out.writelines(_aligned(row, widths.values()) for row in block)


def write_csv(rows: Iterable[Row], out: TextIO) -> None:
    csv.writer(as_utf8(out), lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)


def write_jsonl(records: Iterable[dict[str, Any]], out: TextIO) -> None:
    for record in records:
        line = json.dumps(record, default=cell)
        if any(word in line for word in _NUMBERS):
            line = _STRING_OR_WORD.sub(lambda found: _NUMBERS.get(found[0], found[0]), line)
        out.write(line + "\n")


def as_utf8(out: TextIO) -> TextIO:
    if isinstance(out, io.TextIOWrapper):
        out.reconfigure(encoding="utf-8")
    return out


def cell(value: Any, digits: int = 9) -> str:
    """A value as text that is safe on a terminal. `digits` are those of a distance."""
    if isinstance(value, Distance):
        return f"{value:.{digits}g}"
    if isinstance(value, bool | list | dict):
        value = json.dumps(value, ensure_ascii=False)
    elif hasattr(value, "isoformat"):
        value = value.isoformat()
    return "" if value is None else printable(str(value))


def _csv_cell(value: Any) -> str:
    return cell(value) if isinstance(value, int | float) else _FORMULA.sub("'", cell(value))


def _aligned(cells: Iterable[str], widths: Iterable[int]) -> str:
    padded = (cell + " " * (width - _width(cell)) for cell, width in zip(cells, widths, strict=True))
    return "  ".join(padded).rstrip() + "\n"


def _width(text: str) -> int:
    """The columns that `text` takes in a terminal."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)
