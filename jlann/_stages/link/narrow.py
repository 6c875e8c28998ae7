"""Rows at four bits a number: an eighth of the memory to read for a distance that is good to a few percent.

A working vector w is rotated, and each coordinate is rounded to one of 16 levels l, from −7.5 to 7.5. With
scale = ‖w‖² / ⟨l, Rw⟩, scale · ⟨l, Rv⟩ is an unbiased estimate of ⟨w, v⟩. Its standard error is
ERROR · ‖w‖ · ‖v'‖ / √width, where v' is the part of v at right angles to w.

A row is width / 4 words of 16 bits, and nibble j of word i holds coordinate j · width / 4 + i.
"""

import math
from typing import NamedTuple

import numpy as np

from jlann._base import memory
from jlann._simd import (
    FLOATS,
    ByteRows,
    FloatRows,
    Floats,
    Struct,
    convert,
    dot2,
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
)
from jlann._stages.common.storage import Shelf, row_of
from jlann._stages.project.frame import Frame, zero_vector_penalty
from jlann._stages.project.rotation import Projector, draw_signs, project

ERROR = 0.11
_STEP = 0.335  # between levels, in standard deviations: the least error for normal numbers
_QUERY_LENGTH = 30000  # of a query, once it is rounded to int16
_WORDS = 2 * FLOATS  # in a register


class NarrowRows(Struct):
    rotation: Projector  # to a multiple of 128 coordinates
    codes: Shelf
    factors: Shelf  # two float32s a row: its scale, and its squared length

    @staticmethod
    def of(signs: np.ndarray, codes: np.ndarray, factors: np.ndarray) -> "NarrowRows":
        return NarrowRows(Projector.of(signs.shape[1], signs), Shelf.of(codes), Shelf.of(factors))

    @staticmethod
    def empty(width: int, count: int, rng: np.random.Generator, on_disk: bool = False) -> "NarrowRows":
        width = narrow_width(width)
        codes = memory.on_disk(count, width // 2) if on_disk else memory.zeros((count, width // 2), np.uint8)
        factors = memory.zeros((count, 8), np.uint8)
        return NarrowRows.of(draw_signs(width, width, 1.5, rng), codes, factors)

    @staticmethod
    def none() -> "NarrowRows":
        return NarrowRows.empty(1, 0, np.random.default_rng(0))

    def encode(self, frame: Frame, working: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        codes, factors = np.empty((len(working), self.rotation.bits // 2), np.uint8), np.empty((len(working), 2), "f4")
        _encode(frame, working, self.rotation.apply(working), codes, factors)
        return codes, factors.view(np.uint8)

    def appended(self, frame: Frame, working: np.ndarray) -> "NarrowRows":
        if not self.codes.count:
            return self
        codes, factors = self.encode(frame, working)
        return NarrowRows(self.rotation, self.codes.appended(codes), self.factors.appended(factors))


def narrow_width(width: int) -> int:
    return memory.round_up(width, 128)


class NarrowQuery(NamedTuple):
    """A rotated query, which is about step · levels."""

    levels: np.ndarray  # int16
    step: float
    centre: float  # 7.5 times the sum of the levels


@subroutine
def narrow_query(narrow: NarrowRows, w: Floats, square: float, spare: FloatRows, room: Floats) -> NarrowQuery:
    if narrow.codes.count == 0:
        return NarrowQuery(view(room, np.int16), 0.0, 0.0)
    width = narrow.rotation.bits
    project(narrow.rotation, w, room, spare)
    step, levels, sums = math.sqrt(square) / _QUERY_LENGTH + 1e-37, view(room, np.int16), splat(np.int32(0), 32)
    for i in range(0, width, 32):  # in place: the levels take half the room
        rounded = convert(load(room, i, 32) * (1 / step), np.int32)
        store(levels, i, convert(rounded, np.int16))
        sums += rounded
    return NarrowQuery(levels[:width], step, 7.5 * total(sums))


@inline
def fetch_narrow(narrow: NarrowRows, row: int) -> None:
    code = row_of(narrow.codes, row)
    for at in range(0, len(code), 64):
        prefetch(code, at)
    prefetch(row_of(narrow.factors, row), 0)


@inline
def narrow_product(narrow: NarrowRows, query: NarrowQuery, row: int) -> tuple[float, float]:
    """About ⟨w, v⟩; and ‖w‖²."""
    words, levels = view(row_of(narrow.codes, row), np.int16), query.levels
    even = odd = splat(np.int32(0), FLOATS)
    for i in range(0, len(words), _WORDS):
        four = load(words, i, _WORDS)
        even = dot2(even, four & 15, load(levels, i, _WORDS))
        odd = dot2(odd, four >> 4 & 15, load(levels, i + len(words), _WORDS))
        even = dot2(even, four >> 8 & 15, load(levels, i + 2 * len(words), _WORDS))
        odd = dot2(odd, four >> 12 & 15, load(levels, i + 3 * len(words), _WORDS))
    factors = view(row_of(narrow.factors, row), np.float32)
    return (total(even + odd) - query.centre) * query.step * factors[0], np.float64(factors[1])


@kernel
def _encode(frame: Frame, working: FloatRows, rotated: FloatRows, codes: ByteRows, factors: FloatRows) -> None:
    for row in range(len(rotated)):
        u, words = rotated[row], view(codes[row], np.int16)
        squares = along = splat(np.float32(0), 32)
        for i in range(0, len(u), 32):
            squares += load(u, i, 32) * load(u, i, 32)
        gain = 1 / (_STEP * math.sqrt(total(squares) / len(u)) + 1e-30)
        for i in range(0, len(words), 32):
            four = splat(np.int32(0), 32)
            for j in range(4):
                numbers = load(u, i + j * len(words), 32)
                levels = convert(minimum(maximum(numbers * gain + 8, 0), 15), np.int32)
                along += (to_float(levels) - 7.5) * numbers
                four |= levels << 4 * j
            store(words, i, convert(four, np.int16))
        factors[row, 0] = total(squares) / max(total(along), 1e-30)
        factors[row, 1] = total(squares) + zero_vector_penalty(frame, working[row])
