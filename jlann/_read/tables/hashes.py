"""A table's column of packed bits, with a whole row in each cell: in hex, as bytes, or as a 64-bit integer."""

import re
from typing import Any

from jlann._base.bits import bytes_of, is_hex
from jlann._read.messages import excerpt
from jlann._read.tables.columns import ID_NAME, KEY_NAME, Column, Undecided, labels, series
from jlann._read.text.numbers import is_number

HEX, INTEGER = "hex", "integer"
DECIMAL = re.compile(r"-?[0-9]{1,20}")
_FEWEST_DIGITS = 8  # for a cell to be taken for a hash by its look
_LARGE = 2**55  # nearly every hash is past this, and no count or time in microseconds is


def form_of(cells: list[str], packed: bool = True) -> str | None:
    """That of most of these cells. Digits alone say little, unless the user has said that the rows are `packed`."""
    long = [cell for cell in cells if len(cell) >= _FEWEST_DIGITS]
    in_hex = [cell for cell in long if is_hex(cell)]
    is_plain = not all(map(is_number, in_hex)) or (packed and all(len(cell) % 16 == 0 for cell in long))
    if 2 * len(in_hex) > len(cells) and is_plain:
        return HEX
    large = [cell for cell in long if DECIMAL.fullmatch(cell) and abs(int(cell)) > _LARGE]
    return INTEGER if packed and 2 * len(large) > len(cells) else None


def form_of_column(column: Column) -> str | None:
    are_bytes = column.kind == "other" and all(cell[:2] in ("b'", 'b"') for cell in column.sample if cell)
    return HEX if are_bytes else form_of(column.sample)


def hash_column(free: list[Column]) -> Column | None:
    """The one that looks like hashes, in a table that has no other vectors."""
    if any(column.kind == "list" for column in free) or series(free):
        return None
    unnamed = [column for column in free if not (ID_NAME.fullmatch(column.plain) or KEY_NAME.fullmatch(column.plain))]
    if len(found := list(filter(form_of_column, unnamed))) > 1:
        raise Undecided(f"any of {labels(found)} could be the hashes", "choose with --vector-column")
    return next(iter(found), None)


def row_of(cell: Any, form: str) -> bytes:
    if cell is None or cell == "":
        raise ValueError("the hash is missing")
    if form == INTEGER and isinstance(cell, str):
        if not DECIMAL.fullmatch(cell):
            raise ValueError(f"{excerpt(cell)} is not a whole number in decimal, as the other hashes are")
        cell = int(cell)
    return bytes_of(cell)
