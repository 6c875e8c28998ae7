"""The blocks of 32 in which stage 3 reads sign codes.

A block is 32 float32 offsets, 32 bfloat16 scales, then 16 bytes for each four bits of the codes:

    byte          0    1    2    3   ...  14   15
    low nibble    p0   p8   p1   p9  ...  p7   p15
    high nibble   p16  p24  p17  p25 ...  p23  p31
"""

import numpy as np

from jlann._base import memory
from jlann._simd import ByteRows, Bytes, Ints, Longs, Struct, inline, kernel, prefetch, subroutine, view

BLOCK = 32
ALL_LANES = 2**BLOCK - 1  # a bit for each of a block's points
SCALES, NIBBLES = 4 * BLOCK, 6 * BLOCK  # where they start in a block
HEAD = 8  # a loose code is an offset, a scale, two unused bytes, then its bits


class Blocks(Struct):
    data: ByteRows
    rows: Ints  # for each slot; an empty one has row −1 and an infinite offset

    @staticmethod
    def empty(count: int, bits: int, on_disk: bool = False) -> "Blocks":
        data, rows = (memory.byte_rows(count, size, on_disk) for size in (block_bytes(bits), 4 * BLOCK))
        blocks = Blocks(data, rows.view(np.int32).ravel())
        blocks.data[:, :SCALES].view(np.float32)[:] = np.inf
        blocks.rows[:] = -1
        return blocks

    @property
    def bits(self) -> int:
        return (self.data.shape[1] - NIBBLES) // 4

    def put(self, slots: np.ndarray, codes: np.ndarray, rows: np.ndarray) -> None:
        _put(self, slots, codes, rows)

    def get(self, slots: np.ndarray) -> np.ndarray:
        codes = np.zeros((len(slots), HEAD + self.bits // 8), np.uint8)
        _get(self, slots, codes)
        return codes


def block_bytes(bits: int) -> int:
    return NIBBLES + 4 * bits


def interleaved(bits: np.ndarray) -> np.ndarray:
    """Rows of packed bits as the nibbles of blocks, without offsets and scales."""
    blocks, slots = Blocks.empty(len(bits) // BLOCK, 8 * bits.shape[1]), np.arange(len(bits), dtype=np.int64)
    loose = np.pad(bits, ((0, 0), (HEAD, 0)))
    blocks.put(slots, loose, slots.astype(np.int32))
    return blocks.data[:, NIBBLES:]


@inline
def place_of(lane: int) -> tuple[int, int]:
    """The first byte that holds a lane's nibbles, and their shift."""
    return NIBBLES + 2 * (lane & 7) + lane // 8 % 2, lane // 16 * 4


@subroutine
def put_code(blocks: Blocks, slot: int, code: Bytes, row: int) -> None:
    """Fill an empty slot. The others that share its bytes may be read meanwhile."""
    block, lane = blocks.data[slot // BLOCK], slot % BLOCK
    at, shift = place_of(lane)
    for i in range(len(code) - HEAD):
        block[at + 32 * i] |= (code[HEAD + i] & 15) << shift
        block[at + 32 * i + 16] |= (code[HEAD + i] >> 4) << shift
    view(block[SCALES:], np.uint16)[lane] = view(code, np.uint16)[2]
    view(block, np.float32)[lane] = view(code, np.float32)[0]
    blocks.rows[slot] = row


@kernel
def _put(blocks: Blocks, slots: Longs, codes: ByteRows, rows: Ints) -> None:
    for i in range(len(slots)):
        ahead = blocks.data[slots[min(i + 2, len(slots) - 1)] // BLOCK]
        for at in range(0, len(ahead), 64):
            prefetch(ahead, at)
        put_code(blocks, slots[i], codes[i], rows[i])


@kernel
def _get(blocks: Blocks, slots: Longs, codes: ByteRows) -> None:
    for j in range(len(slots)):
        block, lane, code = blocks.data[slots[j] // BLOCK], slots[j] % BLOCK, codes[j]
        at, shift = place_of(lane)
        for i in range(len(code) - HEAD):
            low, high = (block[at + 32 * i] >> shift) & 15, (block[at + 32 * i + 16] >> shift) & 15
            code[HEAD + i] = low | (high << 4)
        view(code, np.uint16)[2] = view(block[SCALES:], np.uint16)[lane]
        view(code, np.float32)[0] = view(block, np.float32)[lane]
