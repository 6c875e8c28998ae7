"""Read numbers and printed lists as people and programs write them. Errors here leave the place to the caller."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from jlann._read.messages import excerpt
from jlann._read.text.lines import mend

MISSING = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "?"}
BARRED = re.compile(r"(?=.*\d\.\d)\[?[-+.\de ]++(?:\|[-+.\de ]++)++\]?", re.IGNORECASE)
"""Numbers between bars, some of them fractions."""

_LARGEST = 2.0**128 - 2.0**103  # from here on, float32 rounds to infinity
_SPACES = " \xa0\u202f'’"
_NUMBER = re.compile(
    rf"[-+−]?(?:(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:e[-+−]?\d++)?"
    rf"|[1-9]\d{{0,2}}(?:([.,{_SPACES[1:]}])\d{{3}})(?:\1\d{{3}})*+(?:(?!\1)[.,]\d++)?"
    r"|[1-9]\d{0,2}(?: \d{3})++[.,]\d++|nan|inf|infinity)",
    re.IGNORECASE,
)
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+(?:[{decimal}]\d*)?")
    for decimal, group in (".,", ",.")
}
_EITHER_MARK = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_SCALAR = re.compile(r"(?:np|numpy)\.\w+\(([^()]*)\)")
_WRAPPED = re.compile(r"(?:np\.)?(?:array|tensor)\(\s*(\[.*\])[^\[\]]*\)", re.DOTALL)
_LIST_START = re.compile(r"(?:(?:np\.)?(?:array|tensor)\()?[\[({]+\s*(?:[-+−]?\.?\d|np\.|numpy\.|nan\b|-?inf\b)")


@dataclass(frozen=True)
class Notation:
    """How a row of numbers is written."""

    separator: str = ","
    decimal: str = "."
    grouped: bool = False
    """Whether the decimal mark is certain, so that the other mark can only be grouping thousands."""


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_unclear(cell: str) -> bool:
    """Whether a number's mark could be for decimals or for thousands, as in 1.500."""
    return _EITHER_MARK.fullmatch(cell) is not None


def is_list(cell: str) -> bool:
    """Whether a cell is meant as a list of numbers, though it may yet prove faulty."""
    cell = cell.strip()
    if "|" in cell and BARRED.fullmatch(cell):
        return True
    if _LIST_START.match(cell) and cell.endswith(("]", ")", "}")) and not is_number(cell.strip("()")):
        return all(is_number(item) or item == "..." for item in _items(cell).split(",", 2)[:2])
    items = re.split(r"[,;\s]+", cell, maxsplit=4)[:4]
    return len(items) > 1 and all(map(is_number, items)) and not is_number(cell)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that most of these numbers show, or None if none shows one beyond doubt."""
    votes: Counter[str] = Counter()
    for cell in cells:
        mark = cell[max(cell.rfind("."), cell.rfind(","), 0)]
        if mark in ".," and not is_unclear(cell):
            votes[mark if cell.count(mark) == 1 else ".,".replace(mark, "")] += 1
    return votes.most_common(1)[0][0] if votes else None


def unwrap_list(cell: str) -> str:
    """A printed list as bare numbers between commas: ``[1, 2]``, ``[1 2]``, ``array([1, 2])``, ``{1,2}``."""
    cell = cell.strip()
    if "..." in cell or "…" in cell:
        raise ValueError("the vector was printed with '...' and has lost numbers: export it again with .tolist()")
    if cell.count("[") != cell.count("]"):
        raise ValueError("the vector's brackets do not match: it may have been cut short, as Excel does to long cells")
    if items := _items(cell):
        return items
    raise ValueError("the vector is empty")


def _items(cell: str) -> str:
    if "(" in cell:
        cell = _SCALAR.sub(r"\1", wrapped[1] if (wrapped := _WRAPPED.fullmatch(cell)) else cell)
    cell = cell.strip("[](){} \r\n")
    if "|" in cell and "," not in cell:
        return cell.replace("|", ",")
    if ";" in cell:
        return cell.replace(",", ".").replace(";", ",")
    return cell.removesuffix(",") if "," in cell else ",".join(cell.split())


def parse_row(row: str | Sequence[Any], notation: Notation) -> np.ndarray:
    """A row of text, or of cells or JSON values, as finite float32 numbers."""
    if not len(row) and not isinstance(row, str):
        raise ValueError("the vector is empty")
    plain: Iterable[Any] | None = None
    if not isinstance(row, str):
        plain = row if set(map(type, row)) <= {float, int} else None
    elif "_" not in row and (notation.decimal == "." or "." not in row):  # float() would accept 1_0
        plain = (row.replace(",", ".") if notation.decimal == "," != notation.separator else row).split(
            notation.separator
        )
    if plain is not None:
        with suppress(ValueError, OverflowError):
            values = np.array(list(map(float, plain)))
            if np.abs(values).max() < _LARGEST:
                return values.astype(np.float32)
    cells = row.split(notation.separator) if isinstance(row, str) else row
    return np.array([_parse_cell(cell, notation) for cell in cells], np.float32)


def _parse_cell(cell: Any, notation: Notation) -> float:
    if cell is None or (isinstance(cell, str) and not cell.strip()):
        raise ValueError("a number is null" if cell is None else "a number is missing")
    try:
        value = float(plain_number(cell, notation) if isinstance(cell, str) else cell)
    except OverflowError:
        value = _LARGEST
    except (ValueError, TypeError):
        if isinstance(cell, str) and is_number(cell):
            raise ValueError(
                f"{excerpt(cell)} is not a number with the decimal mark {notation.decimal!r}: see --decimal"
            ) from None
        raise ValueError(f"{excerpt(cell)} is not a number") from None
    if isinstance(cell, bool) or not math.isfinite(value):
        raise ValueError(f"{excerpt(cell)} is not a finite number")
    if abs(value) >= _LARGEST:
        raise ValueError(f"{excerpt(cell)} is too large for float32")
    return value


def plain_number(cell: str, notation: Notation) -> str:
    """A number as float() takes it."""
    cell = mend(cell).strip().replace("−", "-")
    if notation.grouped and _GROUPED[notation.decimal].fullmatch(cell):
        cell = re.sub(rf"[^-\d{notation.decimal}]", "", cell)
    if "_" in cell or (notation.decimal == "," and "." in cell):
        raise ValueError(cell)
    return cell.replace(notation.decimal, ".")
