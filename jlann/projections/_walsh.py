"""The fast Walsh-Hadamard transform, on which the structured constructions are built."""

import numpy as np

from jlann._simd import Floats, Vec, inline, load, shuffle, splat, store, subroutine


def padded(dim: int) -> int:
    """The smallest power of two that is at least `dim`."""
    return 1 << (dim - 1).bit_length()


@subroutine
def load_signed(row: Floats, signs: Floats, work: Floats) -> None:
    """Fill `work` with D·row, then zeros. `row` may be `work` itself."""
    whole = len(row) & ~7
    for at in range(0, whole, 8):
        store(work, at, load(row, at, 8) * load(signs, at, 8))
    for at in range(whole, len(row)):
        work[at] = row[at] * signs[at]
    work[len(row) :] = 0


@subroutine
def butterflies(work: Floats, block: int) -> None:
    """Multiply each run of `block` numbers, a power of two, by the ±1 Hadamard matrix. Norms grow by √block."""
    if block < 8:
        _butterflies_one_by_one(work, block)
        return
    for at in range(0, len(work), 8):
        store(work, at, _within_lanes(load(work, at, 8)))
    stride = 8
    while 4 * stride <= block:  # two levels in each pass over the numbers
        for start in range(0, len(work), 4 * stride):
            for at in range(start, start + stride, 8):
                a, b = load(work, at, 8), load(work, at + stride, 8)
                c, d = load(work, at + 2 * stride, 8), load(work, at + 3 * stride, 8)
                store(work, at, (a + b) + (c + d))
                store(work, at + stride, (a - b) + (c - d))
                store(work, at + 2 * stride, (a + b) - (c + d))
                store(work, at + 3 * stride, (a - b) - (c - d))
        stride *= 4
    if stride < block:
        for start in range(0, len(work), 2 * stride):
            for at in range(start, start + stride, 8):
                a, b = load(work, at, 8), load(work, at + stride, 8)
                store(work, at, a + b)
                store(work, at + stride, a - b)


@inline
def _within_lanes(v: Vec) -> Vec:
    """The first three levels: each lane becomes its partner plus or minus itself."""
    plus, minus = splat(np.float32(1), 8), splat(np.float32(-1), 8)
    v = shuffle(v, v, (1, 0, 3, 2, 5, 4, 7, 6)) + v * shuffle(plus, minus, (0, 8, 0, 8, 0, 8, 0, 8))
    v = shuffle(v, v, (2, 3, 0, 1, 6, 7, 4, 5)) + v * shuffle(plus, minus, (0, 0, 8, 8, 0, 0, 8, 8))
    return shuffle(v, v, (4, 5, 6, 7, 0, 1, 2, 3)) + v * shuffle(plus, minus, (0, 0, 0, 0, 8, 8, 8, 8))


@inline
def _butterflies_one_by_one(work: Floats, block: int) -> None:
    stride = 1
    while stride < block:
        for at in range(len(work)):
            if not at & stride:
                work[at], work[at + stride] = work[at] + work[at + stride], work[at] - work[at + stride]
        stride *= 2
