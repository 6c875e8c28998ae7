"""Rows at four bits a number: an eighth of the memory to read for a distance that is good to a few percent.

A working vector w is rotated, and each coordinate is rounded to one of 16 levels l, from −7.5 to 7.5. The levels are
spaced so that ⟨l, Rw⟩ = ‖w‖ · √width / STEP, which makes ‖w‖ · STEP / √width · ⟨l, Rv⟩ an unbiased estimate of ⟨w, v⟩.
Its standard error is `code4_error` · ‖w‖ · ‖v'‖, where v' is the part of v at right angles to w.

A row is width / 4 words of 16 bits, and nibble j of word i holds coordinate j · width / 4 + i. So that a row takes no
further cache line, the first 24 levels are made odd or even to spell ‖w‖: bits 7 to 30 of a float32, lowest first. A
length of 0 marks a row that has no 4-bit code.
"""

import math
from typing import NamedTuple

import numpy as np

from jlann._base import memory
from jlann._simd import (
    FLOATS,
    ByteRows,
    Bytes,
    FloatRows,
    Floats,
    Ints,
    Struct,
    Vec,
    below,
    convert,
    dot2,
    equal,
    inline,
    kernel,
    load,
    maximum,
    minimum,
    prefetch,
    splat,
    store,
    subroutine,
    to_float,
    total,
    view,
    where,
)
from jlann._stages.common.storage import AppendBuffer, row_of
from jlann._stages.project.frame import Frame, zero_vector_penalty
from jlann._stages.project.rotation import Projector, draw_signs, project

STEP = 0.335  # between levels, in standard deviations: the least error for normal numbers
_LENGTH_BITS, _DROPPED_BITS = 24, 7
_TOLERANCE = 0.06  # an estimate of a squared distance with a larger relative error is no guide
_AHEAD = 3 * FLOATS // 2  # rows being fetched while one is measured; processors with wider registers bear more
_QUERY_LENGTH = 30000  # of a query, once it is rounded to int16
_WORDS = 2 * FLOATS  # in a register


def code4_width(width: int) -> int:
    return memory.round_up(width, 128)


def code4_error(width: int) -> float:
    """Levels that must be odd or even are twice as far apart."""
    return math.sqrt((0.0118 + _LENGTH_BITS / width * STEP**2 / 4) / width)


def least_trusted(width: int) -> float:
    """The least squared distance from a row, against its squared length, that its 4-bit code can measure."""
    return (2 * code4_error(width) / _TOLERANCE) ** 2


class Codes4(Struct):
    rotation: Projector  # to a multiple of 128 coordinates
    codes: AppendBuffer
    unit: float  # between the levels of a row of length 1
    error: float
    least_trusted: float

    @staticmethod
    def of(signs: np.ndarray, codes: np.ndarray) -> "Codes4":
        width = signs.shape[1]
        rotation, unit = Projector.of(width, signs), STEP / math.sqrt(width)
        return Codes4(rotation, AppendBuffer.of(codes), unit, code4_error(width), least_trusted(width))

    @staticmethod
    def empty(width: int, count: int, rng: np.random.Generator, on_disk: bool = False) -> "Codes4":
        width = code4_width(width)
        return Codes4.of(draw_signs(width, width, 1.5, rng), memory.byte_rows(count, width // 2, on_disk))

    def __len__(self) -> int:
        return self.codes.count

    @property
    def nbytes(self) -> int:
        return len(self) * self.codes.base.shape[1]

    def encode(self, frame: Frame, working: np.ndarray) -> np.ndarray:
        width = self.rotation.bits
        codes, parities = np.zeros((len(working), width // 2), np.uint8), np.zeros((2, width), np.float32)
        _encode(frame, self.unit, working, self.rotation.apply(working), parities, codes)
        return codes

    def appended(self, codes: np.ndarray) -> "Codes4":
        if not len(self):
            return self
        return Codes4(self.rotation, self.codes.appended(codes), self.unit, self.error, self.least_trusted)


NO_CODES4 = Codes4.empty(1, 0, np.random.default_rng(0))


class Codes4Query(NamedTuple):
    """A rotated vector, which is about step · levels."""

    rows: Codes4  # that it is to be compared with
    levels: np.ndarray  # int16
    step: float
    centre: float  # 7.5 times the sum of the levels
    square: float  # its squared length


@subroutine
def codes4_query(codes4: Codes4, w: Floats, square: float, spare: FloatRows, room: Floats) -> Codes4Query:
    if codes4.codes.count == 0:
        return Codes4Query(codes4, view(room, np.int16), 0.0, 0.0, square)
    width = codes4.rotation.bits
    project(codes4.rotation, w, room, spare)
    step, levels, sums = math.sqrt(square) / _QUERY_LENGTH + 1e-37, view(room, np.int16), splat(np.int32(0), 32)
    for i in range(0, width, 32):  # in place: the levels take half the room
        rounded = convert(load(room, i, 32) * (1 / step), np.int32)
        store(levels, i, convert(rounded, np.int16))
        sums += rounded
    return Codes4Query(codes4, levels[:width], step, 7.5 * total(sums), square)


@inline
def row_as_query(codes4: Codes4, row: int, room: Floats) -> Codes4Query:
    """Its `square` is 0 if the row has no 4-bit code."""
    levels = view(room, np.int16)
    if codes4.codes.count == 0:
        return Codes4Query(codes4, levels, 0.0, 0.0, 0.0)
    words, sums = view(row_of(codes4.codes, row), np.int16), splat(np.int16(0), 32)
    for i in range(0, len(words), 32):
        for j in range(4):
            odd = (load(words, i, 32) >> 4 * j & 15) * 2 - 15
            store(levels, i + j * len(words), odd)
            sums += odd
    length = np.float64(_length(words))
    return Codes4Query(codes4, levels, length * codes4.unit / 2, 7.5 * total(convert(sums, np.int32)), length * length)


@inline
def _length(words: np.ndarray) -> float:
    bits = equal(load(words, 0, 32) & 1, 1) & (1 << _LENGTH_BITS) - 1
    return view(np.int32(bits << _DROPPED_BITS), np.float32)


@inline
def _product(words: np.ndarray, levels: np.ndarray) -> int:
    even = odd = splat(np.int32(0), FLOATS)
    for i in range(0, len(words), _WORDS):
        four = load(words, i, _WORDS)
        even = dot2(even, four & 15, load(levels, i, _WORDS))
        odd = dot2(odd, four >> 4 & 15, load(levels, i + len(words), _WORDS))
        even = dot2(even, four >> 8 & 15, load(levels, i + 2 * len(words), _WORDS))
        odd = dot2(odd, four >> 12 & 15, load(levels, i + 3 * len(words), _WORDS))
    return total(even + odd)


@subroutine
def code4_keys(query: Codes4Query, rows: Ints, inner: bool, keys: Floats, squares: Floats) -> None:
    """For each row, about ‖w − v‖², or −2⟨w, v⟩ if `inner`; and ‖w‖², or 0 if that estimate is not to be trusted.

    Both are written in whole registers.
    """
    codes4, products = query.rows, view(keys, np.int32)
    for i in range(-_AHEAD, len(rows)):
        if i + _AHEAD < len(rows):
            code = row_of(codes4.codes, rows[i + _AHEAD])
            for at in range(0, len(code), 64):
                prefetch(code, at)
        if i >= 0:
            words = view(row_of(codes4.codes, rows[i]), np.int16)
            products[i], squares[i] = _product(words, query.levels), _length(words)
    for at in range(0, len(rows), FLOATS):
        lengths = load(squares, at, FLOATS)
        some = (to_float(load(products, at, FLOATS)) - query.centre) * (-2 * query.step * codes4.unit) * lengths
        square = lengths * lengths
        if inner:
            is_trusted = below(square, np.float32(3e38))
        else:
            some += square + query.square
            is_trusted = ~below(some, square * codes4.least_trusted)
        store(keys, at, some)
        store(squares, at, where(is_trusted, square, splat(np.float32(0), FLOATS)))


@inline
def key_variance(query: Codes4Query, key: float, inner: bool) -> float:
    """The most that `code4_key` varies for rows with about this key, against their squared lengths."""
    across = query.square if inner else min(query.square, max(key, 0.0))  # at least ‖v'‖²
    return (2 * query.rows.error) ** 2 * across


@inline
def _levels(u: Floats, at: int, gain: float, parities: FloatRows) -> Vec:
    """From 0 to 15. `parities[0]` is 1 where a level's parity is prescribed, and `parities[1]` is that parity."""
    bound, parity = load(parities[0], at, 32), load(parities[1], at, 32)
    places = (load(u, at, 32) * gain + 8 + bound * 0.5 - parity) * (bound * -0.5 + 1)
    return to_float(convert(minimum(maximum(places, 0), bound * -8 + 15), np.int32)) * (bound + 1) + parity


@subroutine
def _along(u: Floats, gain: float, parities: FloatRows) -> float:
    sums = splat(np.float32(0), 32)
    for i in range(0, len(u), 32):
        sums += (_levels(u, i, gain, parities) - 7.5) * load(u, i, 32)
    return total(sums)


@inline
def _round(u: Floats, wanted: float, usual_gain: float, parities: FloatRows, code: Bytes) -> None:
    """Write the levels whose product with u is nearest to `wanted`, unless none is near."""
    low, high, gain, least = 0.75 * usual_gain, 1.35 * usual_gain, 0.0, (0.75 / len(u) + 5e-4) * wanted
    for _ in range(11):
        middle = (low + high) / 2
        excess = _along(u, middle, parities) - wanted
        low, high = (low, middle) if excess > 0 else (middle, high)
        gain, least = (middle, abs(excess)) if abs(excess) < least else (gain, least)
    words = view(code, np.int16)
    for i in range(0, len(words) if gain else 0, 32):
        four = splat(np.int32(0), 32)
        for j in range(4):
            four |= convert(_levels(u, i + j * len(words), gain, parities), np.int32) << 4 * j
        store(words, i, convert(four, np.int16))


@kernel
def _encode(
    frame: Frame, unit: float, working: FloatRows, rotated: FloatRows, parities: FloatRows, codes: ByteRows
) -> None:
    """`codes` and `parities` start as zeros."""
    parities[0][:_LENGTH_BITS] = 1
    for row in range(len(rotated)):
        u, squares = rotated[row], splat(np.float32(0), 32)
        for i in range(0, len(u), 32):
            squares += load(u, i, 32) * load(u, i, 32)
        length = math.sqrt(total(squares))
        if length > 1e-12 and not zero_vector_penalty(frame, working[row]):
            for i in range(_LENGTH_BITS):
                parities[1, i] = view(np.float32(length), np.int32) >> _DROPPED_BITS + i & 1
            _round(u, length / unit, 1 / (length * unit), parities, codes[row])
