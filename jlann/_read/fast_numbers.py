"""A compiled parser for rows of plain decimal numbers. It is imported for large inputs only.

It declines any row that it cannot prove to match `numbers.parse_row`, which has the last word and writes the errors.
"""

import numpy as np

from jlann._read.numbers import Notation
from jlann._simd import Bytes, Doubles, FloatRows, Longs, kernel

_RANGE = 64
_POWERS = np.array([float(f"1e{power}") for power in range(-_RANGE, _RANGE + 1)])
_FULL = 10**17  # a mantissa this large takes no more digits
_ZERO, _NINE, _PLUS, _MINUS, _SPACE, _END, _SMALL_E, _LARGE_E = b"09+- \neE"


def parse_rows(rows: list[str], notation: Notation, out: np.ndarray) -> list[int]:
    """Parse each row into `out`, and return the positions of those that were declined."""
    text = np.frombuffer("\n".join([*rows, ""]).encode("ascii", "replace"), np.uint8)
    lengths = np.fromiter(map(len, rows), np.int64, len(rows)) + 1
    parsed = np.zeros(len(rows), np.uint8)
    _parse_rows(text, np.cumsum(lengths), ord(notation.separator), ord(notation.decimal), _POWERS, out, parsed)
    return np.flatnonzero(parsed == 0).tolist()


@kernel
def _parse_rows(
    text: Bytes,
    ends: Longs,
    separator: int,
    decimal: int,
    powers: Doubles,
    out: FloatRows,
    parsed: Bytes,
) -> None:
    """Row i is the text before ends[i]. Its last byte is a line end, at which every loop here stops.

    A number is an integer mantissa times a power of ten, which float64 gets right to 4 parts in 10¹⁶. So if all within
    10⁻¹⁵ of that product rounds to one float32, it is the float32 that a correctly rounding parser leads to.
    """
    dim = out.shape[1]
    for row in range(len(ends)):
        at = ends[row - 1] if row else 0
        for column in range(dim):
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
                    break
                power += sign * exponent

            last = column == dim - 1
            if digits == 0 or abs(power) > _RANGE or text[at] != (_END if last else separator):
                break
            value = mantissa * powers[power + _RANGE]
            if value > 3e38 or np.float32(value * (1 - 1e-15)) != np.float32(value * (1 + 1e-15)):
                break
            out[row, column] = value * (1.0 - 2.0 * negative)
            at += 1
            parsed[row] = last and at == ends[row]
