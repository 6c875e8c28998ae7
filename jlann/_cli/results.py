"""Neighbours as a table, CSV or JSON Lines. An id is somebody's text, and must never act as anything else."""

import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple, TextIO

from jlann._cli.console import printable

COLUMNS = ("query", "rank", "id", "distance")

# Where a spreadsheet would start a formula: at a cell's start, which in much of Europe is after a semicolon.
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[\s"]*[-=+@＝＋－＠])')
_ALIGNED_ROWS = 10_000  # a table is measured and printed this many rows at a time
_WIDEST_COLUMN = 60  # a longer id is printed whole, but does not widen the other rows


class Answer(NamedTuple):
    query: int | str
    ids: list[int | str]
    distances: list[float]


def write_table(answers: Iterable[Answer], out: TextIO) -> None:
    cells = ((printable(str(q)), str(rank), printable(str(id)), f"{d:.6g}") for q, rank, id, d in _rows(answers))
    block, widths = [COLUMNS, *islice(cells, _ALIGNED_ROWS)], [0] * len(COLUMNS)
    while block:
        for column, texts in enumerate(zip(*block, strict=True)):
            widths[column] = min(max(widths[column], *map(_width, texts)), _WIDEST_COLUMN)
        out.writelines(_aligned(row, widths) for row in block)
        block = list(islice(cells, _ALIGNED_ROWS))


def write_csv(answers: Iterable[Answer], out: TextIO) -> None:
    if isinstance(out, io.TextIOWrapper):
        out.reconfigure(encoding="utf-8")
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(COLUMNS)
    writer.writerows((_cell(query), rank, _cell(id), f"{d:.9g}") for query, rank, id, d in _rows(answers))


def write_jsonl(answers: Iterable[Answer], out: TextIO) -> None:
    for query, ids, distances in answers:
        numbers = ", ".join(map(_json_number, distances))
        out.write(f'{{"query": {json.dumps(query)}, "ids": {json.dumps(ids)}, "distances": [{numbers}]}}\n')


WRITERS = {"table": write_table, "csv": write_csv, "jsonl": write_jsonl}


def _rows(answers: Iterable[Answer]) -> Iterator[tuple[int | str, int, int | str, float]]:
    for query, ids, distances in answers:
        for rank, (id, distance) in enumerate(zip(ids, distances, strict=True), 1):
            yield query, rank, id, distance


def _aligned(cells: Sequence[str], widths: Sequence[int]) -> str:
    padded = (cell + " " * (width - _width(cell)) for cell, width in zip(cells, widths, strict=True))
    return "  ".join(padded).rstrip() + "\n"


def _width(text: str) -> int:
    """The columns that `text` takes in a terminal."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def _cell(id: int | str) -> int | str:
    return _FORMULA.sub("'", printable(id)) if isinstance(id, str) else id


def _json_number(number: float) -> str:
    """JSON has no word for a distance that overflowed, but parsers read 1e999 as infinity."""
    return "null" if math.isnan(number) else repr(number).replace("inf", "1e999")
