"""The columns that are kept beside the vectors as an index's metadata. Every reader's cells get their types here."""

import ast
import json
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from typing import Any

from jlann._metadata import nested
from jlann._metadata.kinds import PLAIN, Kind, classify
from jlann._metadata.tables import without_decimals
from jlann._read.messages import excerpt
from jlann._read.origin import Reading, plain_name
from jlann._read.source import Source
from jlann._read.text.lines import mend_column
from jlann._read.text.numbers import MISSING, Notation, decimal_mark, is_number, is_unclear, plain_number

Fields = dict[str, list[Any]]
"""A value for each row under each name, and None where a row lacks it."""

FIELD_TYPES = "numbers, booleans, text, times, or lists and objects of those"

_INTEGER = re.compile(r"0|-?[1-9][0-9]*")
_CODE = re.compile(r"[-+]?0\d|\+\d+$|-?\d{16,}$")  # 007, a telephone number, or too many digits for a float
_UNIT = r"(?:[A-Z]{0,2}[$¢£¥€₹₽₩₪₺%]|USD|EUR|GBP|CHF|JPY|kr\.?|zł)"
_AMOUNT = re.compile(rf"[-+−(]?(?:{_UNIT}\s?)?[-+−]?\.?\d[\d.,'’\s]*+{_UNIT}?[-)]?")
_DATE = re.compile(
    r"\d\d?([-/])\w{1,3}\1\d\d\b|(\d\d?[-/. ]+\w{1,9}|[A-Z][a-z]{2,8}\.? \d\d?,)[-/. ]\d{4}\b|\d{4}[-/.]\d\d?[-/.]\d"
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_PRINTED_ITEM = re.compile(r"""('(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+"|-?\d++)(?:, |\s++|\Z)""")


class Cells(list[str]):
    """A column of text that has no type, as in CSV. It gets one only when all of its cells are known."""

    decimal: str | None = None
    """The decimal mark of the rest of its file."""
    in_doubt = False
    """Whether the user should hear how a number such as 1.500 was read."""


def check_fields(source: Source, name: str, drop: bool) -> None:
    """Mend the text of one file's fields. A column with a value that no field holds is an error, or is dropped."""
    fields = source.fields or {}
    for field, cells in list(fields.items()):
        others = () if set(map(type, cells)) <= {*PLAIN, type(None)} else enumerate(cells)
        if (row := next((row for row, cell in others if not _fits_a_field(cell)), None)) is None:
            source.notes += mend_column(cells, f"the field {excerpt(field)}", source.locate, refuse=True)
        elif drop:
            source.notes.append(f"{name}: left out {excerpt(field)}, since a field holds {FIELD_TYPES}")
            del fields[field]
        else:
            found = f"{source.locate(row)}: {excerpt(field)} is {excerpt(cells[row])}"
            raise ValueError(f"{found}, but a field holds {FIELD_TYPES}")


def join_fields(sources: Sequence[Source], files: Sequence[str], options: Reading) -> Fields:
    """The fields of several files as typed columns. A type that may surprise is told in the notes of its file."""
    tables = [source.fields or {} for source in sources]
    names = {plain_name(name): name for table in (*reversed(tables), options.kinds) for name in table}
    parts: dict[str, dict[int, list[Any]]] = {}
    for number, table in enumerate(tables):
        for name, column in table.items():
            usual = names[plain_name(name)]
            parts.setdefault(name if usual in table else usual, {})[number] = column

    joined: Fields = {}
    for name, columns in parts.items():
        held = options.kinds.get(name, Kind.EMPTY)
        typed = {number: _typed(column, held) for number, column in columns.items()}
        for number, column in columns.items():
            is_own = sources[number].settings is not None
            if held != Kind.TEXT and not is_own and (doubt := _doubt(column, typed[number])):
                sources[number].notes.append(f"{files[number]}: {excerpt(name)} {doubt}")
                break
        if any(isinstance(_first(column), str) for column in typed.values()):
            typed = {number: _typed(column, Kind.TEXT) for number, column in columns.items()}
        cells = [cell for at, s in enumerate(sources) for cell in typed.get(at, [None] * s.count)]
        joined[name] = without_decimals(cells)
        if isinstance(first := _first(cells), Decimal) and first.as_tuple().exponent == 0 and held == Kind.EMPTY:
            kind = classify(_first(joined[name]))[0]
            sources[0].notes.append(f"{files[0]}: the decimals in {excerpt(name)} are kept as {kind}")
    return joined


def _fits_a_field(value: Any) -> bool:
    if not nested.is_nested(value):
        return bool(classify(value)[0])
    return _is_list_of(value, str) or _is_list_of(value, int, float) or nested.fits(value)


def _is_list_of(value: Any, *types: type) -> bool:
    return isinstance(value, list) and set(map(type, value)) <= set(types)


def _first(column: list[Any]) -> Any:
    return next((value for value in column if value is not None), None)


def _typed(column: list[Any], held: str) -> list[Any]:
    """Cells as the first type that all of them fit. "NA" and the like are missing values, except among text.

    Strings from a form that has types are text, unless the index's field is `held` to be something else.
    """
    untyped = isinstance(column, Cells)
    if held == Kind.TEXT:
        return [cell or None for cell in column] if untyped else column
    if not untyped and (held == Kind.EMPTY or not set(map(type, column)) <= {str, type(None)}):
        return column
    distinct = [cell for cell in dict.fromkeys(column) if cell and cell.strip().lower() not in MISSING]
    fraction = _fraction(distinct, getattr(column, "decimal", None))
    for parse in (_integer, _boolean, _time, _json if held == Kind.JSON else _list, fraction):
        with suppress(ValueError):
            values = {cell: parse(cell) for cell in distinct}
            return [values.get(cell) for cell in column]
    return _typed(column, Kind.TEXT)


def _doubt(column: list[Any], typed: list[Any]) -> str | None:
    """What to tell of an unclear number, or of text that looks like numbers or times but compares letter by letter."""
    cells = [
        cell for cell in column if isinstance(cell, str) and (len(cell) > 9 or cell.strip().lower() not in MISSING)
    ]
    if not isinstance(_first(typed), str):
        odd = (
            next(filter(is_unclear, cells), "")
            if getattr(column, "in_doubt", False) and not decimal_mark(cells)
            else ""
        )
        return f"has {excerpt(odd)}, which was read as {typed[column.index(odd)]}; see --decimal" if odd else None
    sample = cells[:: len(cells) // 1000 + 1]
    if not isinstance(column, Cells) and not isinstance(_first(_typed(Cells(sample), Kind.EMPTY)), str | list | None):
        odd, why = cells[0], "is a string: filters will compare it letter by letter"
    elif 2 * sum(bool(_DATE.match(cell)) for cell in sample) > len(sample):
        odd = next((cell for cell in cells if _typed([cell], Kind.DATE) == [cell]), "")
        why = "is not a date of the form 2024-12-31"
    elif 2 * sum(bool(is_number(cell) or _AMOUNT.fullmatch(cell)) for cell in sample) < len(sample):
        return None
    elif odd := next((cell for cell in cells if not is_number(cell)), ""):
        why = "is not a number"
    else:
        odd, why = next((cell for cell in cells if "," in cell), ""), "could have decimals or thousands; see --decimal"
    return f"is kept as text, since {excerpt(odd)} {why}" if odd else None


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
    if not (_is_list_of(items, str) or _is_list_of(items, int, float)):
        raise ValueError(cell)
    return items


def _json(cell: str) -> Any:
    with suppress(ValueError, RecursionError):
        if nested.is_nested(value := json.loads(cell)):
            return value
    return _list(cell)


def _python_list(cell: str) -> list[Any]:
    """Item by item: numpy prints ``['a' 'b']``, and Python's parser takes far more memory than a long list does."""
    items, at = [], 1
    with warnings.catch_warnings(action="ignore"), suppress(SyntaxError):
        while (match := _PRINTED_ITEM.match(cell, at, len(cell) - 1)) and repr(
            item := ast.literal_eval(match[1])
        ) == match[1]:
            items.append(item)
            at = match.end()
    if at != len(cell) - 1:
        raise ValueError(cell)
    return items


def _fraction(cells: list[str], decimal: str | None) -> Callable[[str], float]:
    """A parser for the decimal mark that the cells show, or else that of their file."""

    def parse(cell: str) -> float:
        if not is_number(cell) or _CODE.match(cell):
            raise ValueError(cell)
        return float(plain_number(cell, notation))

    decimal = decimal_mark(filter(is_number, cells)) or decimal
    notation = Notation(decimal=decimal or ".", grouped=decimal is not None)
    return parse
