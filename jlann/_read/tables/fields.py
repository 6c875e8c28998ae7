"""The columns that are kept beside the vectors as an index's metadata: their types, and joining those of many files."""

import ast
import json
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import Any

from jlann._read.messages import excerpt
from jlann._read.origin import plain_name
from jlann._read.text.numbers import MISSING, Notation, decimal_mark, is_number, plain_number

Fields = dict[str, list[Any]]
"""A value for each row under each name, and None where a row lacks it."""

FIELD_TYPES = "numbers, booleans, text, times, or lists of text or of whole numbers"

_INTEGER = re.compile(r"0|-?[1-9][0-9]*")
_CODE = re.compile(r"[-+]?0\d|\+\d+$|-?\d{16,}$")  # 007, a telephone number, or too many digits for a float
_LOCAL_DATE = re.compile(r"\d\d?[-/. ]\w{1,3}[-/. ]\d{4}\b|\d{4}/\d\d/\d\d")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Cells(list[str]):
    """A column of a CSV file, which gets its type only when all of its cells are known."""

    decimal: str | None = None


def fits_a_field(value: Any) -> bool:
    if isinstance(value, list):
        return set(map(type, value)) in (set(), {str}, {int})
    return value is None or isinstance(value, int | float | str | date)


def join_fields(tables: Sequence[Fields], counts: Sequence[int], text_fields: Sequence[str]) -> Fields:
    """The fields of several files as typed columns. CSV cells under the names of `text_fields` stay text."""
    names = {plain_name(name): name for table in reversed(tables) for name in table}
    names |= {plain_name(name): name for name in text_fields}
    parts: dict[str, dict[int, list[Any]]] = {}
    for number, table in enumerate(tables):
        for name, column in table.items():
            usual = names[plain_name(name)]
            parts.setdefault(name if usual in table else usual, {})[number] = column

    joined: Fields = {}
    for name, columns in parts.items():
        is_text = name in text_fields
        typed = {number: _typed(column, is_text) for number, column in columns.items()}
        if not is_text and any(map(holds_text, typed.values())):
            typed = {number: _typed(column, True) for number, column in columns.items()}
        joined[name] = [value for number, count in enumerate(counts) for value in typed.get(number, [None] * count)]
    return joined


def why_kept_as_text(name: str, cells: list[Any]) -> str | None:
    """Why a CSV column that looks like numbers or dates is text, which a filter compares letter by letter."""
    sample = [cell for cell in cells[:1000] if cell]
    if not isinstance(cells, Cells) or not sample:
        return None
    if all(map(_LOCAL_DATE.match, sample)):
        return f"{excerpt(name)} is kept as text, since {excerpt(sample[0])} is not a date of the form 2024-12-31"
    if 2 * sum(map(is_number, sample)) > len(sample):
        odd = next((cell for cell in cells if not is_number(cell) and cell.strip().lower() not in MISSING), None)
        return odd and f"{excerpt(name)} is kept as text, since {excerpt(odd)} is not a number"
    return None


def holds_text(column: list[Any]) -> bool:
    return isinstance(next((value for value in column if value is not None), None), str)


def _typed(column: list[Any], is_text: bool) -> list[Any]:
    """CSV cells as the first type that all of them fit. "NA" and the like are missing values, except among text."""
    if not isinstance(column, Cells):
        return column
    distinct = [cell for cell in dict.fromkeys(column) if cell.strip().lower() not in MISSING]
    if distinct and not is_text:
        parsers: list[Callable[[str], Any]] = [_integer, _boolean, _time, _list, _fraction(distinct, column.decimal)]
        for parse in parsers:
            with suppress(ValueError):
                values = {cell: parse(cell) for cell in distinct}
                return [values.get(cell) for cell in column]
    if not distinct and not is_text:
        return [None] * len(column)
    return [cell or None for cell in column]


def _integer(cell: str) -> int:
    if not _INTEGER.fullmatch(cell) or not -(2**63) <= int(cell) < 2**63:
        raise ValueError(cell)
    return int(cell)


def _boolean(cell: str) -> bool:
    return bool(["false", "true"].index(cell.lower()))


def _time(cell: str) -> date:
    """Only ISO 8601 is a time: 01/02/2024 could be either of two days."""
    if not _ISO_DATE.match(cell):
        raise ValueError(cell)
    return date.fromisoformat(cell) if _ISO_DATE.fullmatch(cell) else datetime.fromisoformat(cell)


def _list(cell: str) -> list[Any]:
    """As JSON or Python prints it."""
    if not (cell.startswith("[") and cell.endswith("]")):
        raise ValueError(cell)
    try:
        items = json.loads(cell)
    except (ValueError, RecursionError):
        items = _python_list(cell)
    if not isinstance(items, list) or not fits_a_field(items):
        raise ValueError(cell)
    return items


def _python_list(cell: str) -> Any:
    """numpy prints ``['a' 'b']``, which Python would read as one string."""
    with warnings.catch_warnings(), suppress(SyntaxError, TypeError, MemoryError, RecursionError):
        warnings.simplefilter("ignore")
        for text in (cell, re.sub(r"""(?<=['"\d])\s+(?=['"\d-])""", ", ", cell)):
            with suppress(SyntaxError):
                if repr(items := ast.literal_eval(text)) == text:
                    return items
    return None


def _fraction(cells: list[str], decimal: str | None) -> Callable[[str], float]:
    """A parser for the decimal mark that the cells show, or else that of the file's vectors."""

    def parse(cell: str) -> float:
        if not is_number(cell) or _CODE.match(cell):
            raise ValueError(cell)
        return float(plain_number(cell, notation))

    decimal = decimal_mark(filter(is_number, cells[:1000])) or decimal
    notation = Notation(decimal=decimal or ".", grouped=decimal is not None)
    return parse
