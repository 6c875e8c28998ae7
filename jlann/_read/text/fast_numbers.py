"""A compiled parser for rows of plain decimal numbers. It is imported for large inputs only.

It declines any row that it cannot prove to match `numbers.parse_row`, which has the last word and writes the errors.
The text that a kernel is given ends with a line end, at which every loop here stops.
"""

import numpy as np

from jlann._read.text.numbers import Notation
from jlann._simd import Bytes, Doubles, FloatRows, Floats, LongRows, Longs, inline, kernel, subroutine

_RANGE = 64
_POWERS = np.array([float(f"1e{power}") for power in range(-_RANGE, _RANGE + 1)])
_FULL = 10**17  # a mantissa this large takes no more digits
_ZERO, _NINE, _PLUS, _MINUS, _SPACE, _END, _SMALL_E, _LARGE_E, _QUOTE = b'09+- \neE"'
_DECLINED = -1


def parse_rows(rows: list[str], notation: Notation, out: np.ndarray) -> list[int]:
    """Parse each row into `out`, and return the positions of those that were declined."""
    ends = np.cumsum(np.fromiter(map(len, rows), np.int64, len(rows)) + 1)
    parsed = np.zeros(len(rows), np.uint8)
    _parse_rows(
        _ascii("\n".join([*rows, ""])), ends, ord(notation.separator), ord(notation.decimal), _POWERS, out, parsed
    )
    return np.flatnonzero(parsed == 0).tolist()


def parse_table(text: str, notation: Notation, before: int, dim: int, after: int) -> tuple[np.ndarray, np.ndarray]:
    """Parse CSV lines of `before` cells, `dim` numbers and `after` cells, up to the first line that is declined.

    Returns the numbers of each line, and where in `text` each of its cells starts, with the numbers counted as one
    cell. The last of those positions is the start of the next line.
    """
    most = len(text) // (2 * dim + before + after)
    out = np.empty((most, dim), np.float32)
    starts = np.empty((most, before + after + 2), np.int64)
    rows = _parse_table(_ascii(text), before, ord(notation.separator), ord(notation.decimal), _POWERS, out, starts)
    return out[:rows], starts[:rows]


def _ascii(text: str) -> np.ndarray:
    """One byte for each character, so that positions agree."""
    if not text.endswith("\n"):
        raise ValueError("the compiled parser needs whole lines")
    return np.frombuffer(text.encode("ascii", "replace"), np.uint8)


@kernel
def _parse_rows(
    text: Bytes, ends: Longs, separator: int, decimal: int, powers: Doubles, out: FloatRows, parsed: Bytes
) -> None:
    for row in range(len(ends)):
        start = ends[row - 1] if row else 0
        parsed[row] = _read_numbers(text, start, separator, decimal, powers, out[row]) == ends[row] - 1


@kernel
def _parse_table(
    text: Bytes, before: int, separator: int, decimal: int, powers: Doubles, out: FloatRows, starts: LongRows
) -> int:
    at, cells = 0, starts.shape[1] - 1
    for row in range(out.shape[0]):
        if at == len(text):
            return row
        for cell in range(cells):
            starts[row, cell] = at
            if cell == before:
                at = _read_numbers(text, at, separator, decimal, powers, out[row])
            else:
                at = _skip_cell(text, at, separator)
            if at == _DECLINED or text[at] != (_END if cell == cells - 1 else separator):
                return row
            at += 1
        starts[row, cells] = at
    return out.shape[0]


@inline
def _skip_cell(text: Bytes, at: int, separator: int) -> int:
    """Pass a cell that has no quotes, or is wholly in quotes on one line."""
    if text[at] != _QUOTE:
        while text[at] != separator and text[at] != _END and text[at] != _QUOTE:
            at += 1
        return at
    while text[at] == _QUOTE:  # a doubled quote closes and opens again
        at += 1
        while text[at] != _QUOTE:
            if text[at] == _END:
                return _DECLINED
            at += 1
        at += 1
    return at


@subroutine
def _read_numbers(text: Bytes, at: int, separator: int, decimal: int, powers: Doubles, out: Floats) -> int:
    """Fill `out`, and return the position after the last number.

    A number is an integer mantissa times a power of ten, which float64 gets right to 4 parts in 10¹⁶. So if all within
    10⁻¹⁵ of that product rounds to one float32, it is the float32 that a correctly rounding parser leads to.
    """
    for column in range(len(out)):
        if column:
            if text[at] != separator:
                return _DECLINED
            at += 1
        while text[at] == _SPACE:
            at += 1
        negative = text[at] == _MINUS
        at += negative

        mantissa, power, digits = 0, 0, 0
        while _ZERO <= text[at] <= _NINE:
            if mantissa < _FULL:
                mantissa = mantissa * 10 + (text[at] - _ZERO)
            else:
                power += 1
            at, digits = at + 1, digits + 1
        if text[at] == decimal:
            at += 1
            while _ZERO <= text[at] <= _NINE:
                if mantissa < _FULL:
                    mantissa, power = mantissa * 10 + (text[at] - _ZERO), power - 1
                at, digits = at + 1, digits + 1

        if text[at] == _SMALL_E or text[at] == _LARGE_E:
            sign = -1 if text[at + 1] == _MINUS else 1
            at += 2 if text[at + 1] == _MINUS or text[at + 1] == _PLUS else 1
            exponent, start = 0, at
            while _ZERO <= text[at] <= _NINE and at < start + 4:
                exponent, at = exponent * 10 + (text[at] - _ZERO), at + 1
            if at == start:
                return _DECLINED
            power += sign * exponent

        if digits == 0 or abs(power) > _RANGE:
            return _DECLINED
        value = mantissa * powers[power + _RANGE]
        if value > 3e38 or np.float32(value * (1 - 1e-15)) != np.float32(value * (1 + 1e-15)):
            return _DECLINED
        out[column] = value * (1.0 - 2.0 * negative)
    return at
