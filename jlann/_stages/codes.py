"""Sign codes, and the blocks of 32 in which stage 3 reads them.

With residual r = w − c from the bucket's centre, b = signs of Pr, and s = ‖r‖² / ‖Pr‖₁, the working key to a query v is

    ‖w − v‖² ≈ offset + scale · ⟨b, Pv⟩ + ‖v − c‖²       offset = ‖r‖² + 2s⟨b, Pc⟩, scale = −2s
    −2⟨w, v⟩ ≈          scale · ⟨b, Pv⟩ − 2⟨c, v⟩        under ip

This is RaBitQ's estimator (Gao and Long, 2024). A SimHash code has c = 0, offset = ‖w‖² and scale = −2‖w‖, and
‖v‖·cos(π · Hamming distance / bits) takes the place of ⟨b, Pv⟩.

A block is 32 float32 offsets, 32 bfloat16 scales, then 16 bytes for each four bits of the codes:

    byte          0    1    2    3   ...  14   15
    low nibble    p0   p8   p1   p9  ...  p7   p15
    high nibble   p16  p24  p17  p25 ...  p23  p31
"""

import math

import numpy as np

from jlann._simd import (
    ByteRows,
    Bytes,
    FloatRows,
    Floats,
    IntRows,
    Ints,
    Longs,
    Struct,
    below,
    inline,
    kernel,
    load,
    magnitudes,
    splat,
    subroutine,
    to_float,
    total,
    view,
)
from jlann._stages import memory
from jlann._stages.metric import COSINE, IP
from jlann._stages.model import Model

BLOCK = 32
SCALES, NIBBLES = 4 * BLOCK, 6 * BLOCK  # where they start in a block
_HEAD = 8  # a loose code is an offset, a scale, two unused bytes, then its bits


class Blocks(Struct):
    data: ByteRows
    rows: Ints  # for each slot; an empty one has row −1 and an infinite offset

    @staticmethod
    def empty(count: int, bits: int) -> "Blocks":
        blocks = Blocks(memory.zeros((count, block_bytes(bits)), np.uint8), memory.zeros(count * BLOCK, np.int32))
        blocks.data[:, :SCALES].view(np.float32)[:] = np.inf
        blocks.rows[:] = -1
        return blocks

    @property
    def bits(self) -> int:
        return (self.data.shape[1] - NIBBLES) // 4

    def put(self, slots: np.ndarray, codes: np.ndarray, rows: np.ndarray) -> None:
        _put(self, slots, codes, rows)

    def get(self, slots: np.ndarray) -> np.ndarray:
        codes = np.zeros((len(slots), _HEAD + self.bits // 8), np.uint8)
        _get(self, slots, codes)
        return codes


def block_bytes(bits: int) -> int:
    return NIBBLES + 4 * bits


def encode(
    model: Model, working: np.ndarray, projected: np.ndarray, buckets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """A loose code for each of `buckets`, row by row; each point's ‖r‖² in its first bucket; and the *surprise*,
    which is by how many of those buckets' spreads the points lie further out than usual, summed."""
    codes, squares = (
        np.empty((buckets.size, _HEAD + projected.shape[1] // 8), np.uint8),
        np.empty(len(buckets), np.float32),
    )
    return (
        codes,
        squares,
        _encode(model, model.projected_centres, model.spreads, working, projected, buckets, codes, squares),
    )


@subroutine
def gap(w: Floats, centre: np.ndarray, inner: bool) -> float:
    """‖w − centre‖², or −2⟨w, centre⟩ if `inner`."""
    sums = splat(np.float32(0), 32)
    for i in range(0, len(centre), 32):
        c, x = to_float(load(centre, i, 32)), load(w, i, 32)
        sums += c * x if inner else (c - x) * (c - x)
    return total(sums) * (-2.0 if inner else 1.0)


@inline
def _signs(y: Floats, centre: Floats, bits: Ints) -> tuple[float, float]:
    """Write the signs b of y − centre, and return ‖y − centre‖₁ and ⟨b, centre⟩."""
    size = along = zero = splat(np.float32(0), 32)
    for i in range(len(bits)):
        c = load(centre, 32 * i, 32)
        r = load(y, 32 * i, 32) - c
        bits[i] = below(zero, r)
        size += magnitudes(r)
        negative = view(r - 1e-37, np.int32) & -0x80000000  # the sign bits, with zero counted as negative
        along += view(view(c, np.int32) ^ negative, np.float32)
    return total(size), total(along)


@inline
def _is_zero_vector(model: Model, w: Floats) -> bool:
    frame = model.space.frame
    for i in range(frame.dim):  # noqa: SIM110 (kernels have no generators)
        if w[i] != np.float32(-frame.mean[i] * frame.scale):
            return False
    return True


@kernel
def _encode(
    model: Model,
    centres: FloatRows,
    spreads: Floats,
    working: FloatRows,
    projected: FloatRows,
    buckets: IntRows,
    codes: ByteRows,
    squares: Floats,
) -> float:
    frame, simhash, surprise = model.space.frame, model.router.key_bits > 0, 0.0
    for i in range(len(codes)):
        row, copy = i // buckets.shape[1], i % buckets.shape[1]
        centre = 0 if simhash else buckets[row, copy]
        square = gap(working[row], model.centres[centre], False)
        size, along = _signs(projected[row], centres[centre], view(codes[i][_HEAD:], np.int32))
        scale = -2 * (math.sqrt(square) if simhash else min(square / max(size, 1e-30), 1e15))
        rounded = (view(np.float32(scale), np.int32) + 0xFFFF) >> 16  # away from zero, which the guarantee relies on
        offset = 0.0 if frame.metric == IP else square - view(np.int32(rounded << 16), np.float32) * along
        if frame.metric == COSINE and _is_zero_vector(model, working[row]):
            offset += frame.scale * frame.scale  # it counts as being at right angles to every query
        view(codes[i], np.float32)[0] = offset
        view(codes[i], np.uint16)[2] = rounded
        if copy == 0:
            squares[row] = square
            surprise += min(square / (spreads[centre] + 1e-30), 4.0) - 1
    return surprise


@inline
def _place(lane: int) -> tuple[int, int]:
    """The first byte that holds a lane's nibbles, and their shift."""
    return NIBBLES + 2 * (lane & 7) + lane // 8 % 2, lane // 16 * 4


@subroutine
def put_code(blocks: Blocks, slot: int, code: Bytes, row: int) -> None:
    """Fill an empty slot. The others that share its bytes may be read meanwhile."""
    block, lane = blocks.data[slot // BLOCK], slot % BLOCK
    at, shift = _place(lane)
    for i in range(len(code) - _HEAD):
        block[at + 32 * i] |= (code[_HEAD + i] & 15) << shift
        block[at + 32 * i + 16] |= (code[_HEAD + i] >> 4) << shift
    view(block[SCALES:], np.uint16)[lane] = view(code, np.uint16)[2]
    view(block, np.float32)[lane] = view(code, np.float32)[0]
    blocks.rows[slot] = row


@kernel
def _put(blocks: Blocks, slots: Longs, codes: ByteRows, rows: Ints) -> None:
    for i in range(len(slots)):
        put_code(blocks, slots[i], codes[i], rows[i])


@kernel
def _get(blocks: Blocks, slots: Longs, codes: ByteRows) -> None:
    for j in range(len(slots)):
        block, lane, code = blocks.data[slots[j] // BLOCK], slots[j] % BLOCK, codes[j]
        at, shift = _place(lane)
        for i in range(len(code) - _HEAD):
            low, high = (block[at + 32 * i] >> shift) & 15, (block[at + 32 * i + 16] >> shift) & 15
            code[_HEAD + i] = low | (high << 4)
        view(code, np.uint16)[2] = view(block[SCALES:], np.uint16)[lane]
        view(code, np.float32)[0] = view(block, np.float32)[lane]
