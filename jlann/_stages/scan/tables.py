"""Score 32 codes at a time, by looking their nibbles up in tables made for the query."""

from typing import NamedTuple

import numpy as np

from jlann._simd import (
    WIDTH,
    Bytes,
    Floats,
    Vec,
    convert,
    fold,
    inline,
    join,
    load,
    lookup,
    magnitudes,
    maximum,
    most,
    prefetch,
    shuffle,
    splat,
    store,
    subroutine,
    view,
)
from jlann._stages.scan.blocks import BLOCK, NIBBLES, SCALES

RUN = 4 * WIDTH  # entries have six bits, so four look-ups add up in a byte
HALF_WIDTH = WIDTH // 2


class Tables(NamedTuple):
    """A query's 16 entries for each nibble. What a code is worth is step · (the sum of its entries) + origin."""

    entries: Bytes
    step: float
    origin: float


@inline
def fill_tables(y: Floats, gain: float, middle: float, tables: Bytes) -> None:
    """For each four coordinates, the 16 sums middle + gain · (±y₀ ± y₁ ± y₂ ± y₃), rounded."""
    minus, plus = splat(np.float32(-gain), 2), splat(np.float32(gain), 2)
    first = shuffle(minus, plus, (0, 2, 0, 2, 0, 2, 0, 2, 0, 2, 0, 2, 0, 2, 0, 2))
    second = shuffle(minus, plus, (0, 0, 2, 2, 0, 0, 2, 2, 0, 0, 2, 2, 0, 0, 2, 2))
    third = shuffle(minus, plus, (0, 0, 0, 0, 2, 2, 2, 2, 0, 0, 0, 0, 2, 2, 2, 2))
    fourth = shuffle(minus, plus, (0, 0, 0, 0, 0, 0, 0, 0, 2, 2, 2, 2, 2, 2, 2, 2))
    for i in range(0, len(y), 4):
        sums = first * y[i] + (middle + 0.5) + second * y[i + 1] + third * y[i + 2] + fourth * y[i + 3]
        store(tables, 4 * i, convert(convert(sums, np.int32), np.uint8))


@subroutine
def sum_tables(y: Floats, room: Bytes) -> Tables:
    """Tables by which a code b is worth ⟨b, y⟩."""
    top = splat(np.float32(1e-30), 8)
    for i in range(0, len(y), 8):
        v = magnitudes(load(y, i, 8))
        v += shuffle(v, v, (1, 0, 3, 2, 5, 4, 7, 6))
        top = maximum(top, v + shuffle(v, v, (2, 3, 0, 1, 6, 7, 4, 5)))
    step = most(top) / 31
    fill_tables(y, 1 / step, 31, room)
    return Tables(room[: 4 * len(y)], np.float64(step), origin_of(step, len(y)))


@inline
def origin_of(step: float, dims: int) -> float:
    """That of `sum_tables`, for a code of so many bits."""
    return -31.0 * step * (dims // 4)


@inline
def table_sums(codes: Bytes, entries: Bytes, ahead: Bytes) -> Vec:
    """Sum one entry per nibble for each of 32 codes, as uint16, while fetching the codes `ahead`."""
    low = low_odd = high = high_odd = splat(np.uint16(0), HALF_WIDTH)
    for run in range(0, len(entries), RUN):
        lows = highs = splat(np.uint8(0), WIDTH)
        for i in range(0, RUN, 64):
            prefetch(ahead, run + i)
        for i in range(0, RUN, WIDTH):
            nibbles, table = load(codes, run + i, WIDTH), load(entries, run + i, WIDTH)
            lows += lookup(table, nibbles & 15)
            highs += lookup(table, view(view(nibbles, np.uint16) >> 4, np.uint8) & 15)
        low += view(lows, np.uint16)  # the even byte, plus 256 times the odd one, which is taken off below
        low_odd += view(lows, np.uint16) >> 8
        high += view(highs, np.uint16)
        high_odd += view(highs, np.uint16) >> 8
    first = join(fold(low - (low_odd << 8), 8), fold(low_odd, 8))
    return join(first, join(fold(high - (high_odd << 8), 8), fold(high_odd, 8)))


@inline
def block_sums(block: Bytes, entries: Bytes, ahead: Bytes) -> Vec:
    """`table_sums` of a block, as int32."""
    for i in range(0, NIBBLES, 64):
        prefetch(ahead, i)
    return convert(table_sums(block[NIBBLES:], entries, ahead[NIBBLES:]), np.int32)


@inline
def offsets_of(block: Bytes) -> Vec:
    return load(view(block, np.float32), 0, BLOCK)


@inline
def scales_of(block: Bytes) -> Vec:
    return view(convert(load(view(block[SCALES:], np.uint16), 0, BLOCK), np.int32) << 16, np.float32)


@inline
def estimates(block: Bytes, products: Vec) -> Vec:
    """For each of a block's points."""
    return scales_of(block) * products + offsets_of(block)
