"""Small storage: a row as its nearest centre, plus a residual of one, two or four bits a number.

The residual is rotated, and each coordinate is rounded to one of the levels ±½, ±1½, … times the row's `step`, which is
set so that the residual keeps its length. The levels are written as *planes* of bits: the first has their signs, and
each further one adds or takes off half as much as the one before.

A row's bytes are a head, and then a 32-bit word of each further plane for every 32 coordinates:

    int32      its place: see `storage.rounded_row`
    bfloat16   the step
    bfloat16   under cosine, by how much the row is longer than what the rest stands for
    float32    only if the rotation is wider than the row: the squared length that falls outside it

The first plane is what a scan of the centre's bucket reads. So it lies in that bucket's blocks, or else it is *loose*,
in an entry that is the centre's number as an int32 and then the plane.
"""

import math
from typing import NamedTuple

import numpy as np

from jlann._base import memory
from jlann._simd import Bytes, FloatRows, Floats, Struct, Vec, inline, load, splat, store, total, view, where
from jlann._stages.common.metric import COSINE, L2
from jlann._stages.project.frame import Frame, to_working
from jlann._stages.project.rotation import Projector, rotate, rotate_back

PLANES = {"1bit": 1, "2bit": 2, "4bit": 4}
STEP_AT, LENGTH_AT = 2, 3  # in a head of 16-bit words
EXCESS_AT = 2  # in one of floats
LOOSE = -1  # as a shift


class Codebook(Struct):
    """What rounded rows refer to. It only ever gains centres, or loses those that no row uses."""

    planes: int
    frame: Frame
    rotation: Projector  # of the whole working space
    centres: np.ndarray  # in that space, as float16 or float32, and in a router's order
    parents: np.ndarray  # that router's `firsts`
    names: np.ndarray  # what a log calls each centre: the numbers from 0 up, in the order in which the centres came
    origin: Floats  # rotated: under cosine and ip, where the working space has the zero vector; else zeros
    anchors: FloatRows  # the rotated centres, less that
    head: int  # bytes

    @staticmethod
    def of(
        planes: int, frame: Frame, signs: np.ndarray, centres: np.ndarray, parents: np.ndarray, names: np.ndarray
    ) -> "Codebook":
        rotation = Projector.of(len(frame.mean), signs)
        origin = rotation.apply((frame.mean * (0 if frame.metric == L2 else -frame.scale)).astype(np.float32)[None])
        anchors = memory.aligned(rotation.apply(centres.astype(np.float32)) - origin)
        return Codebook(planes, frame, rotation, centres, parents, names, origin, anchors, _head_bytes(frame.dim))

    @staticmethod
    def none() -> "Codebook":
        nothing, rotation = np.zeros((0, 0), np.float32), Projector.of(1, np.zeros((0, 64), np.int8))
        return Codebook(0, Frame(L2, 0, np.zeros(0), 1.0), rotation, nothing, nothing, nothing, nothing, nothing, 0)


NO_CODEBOOK = Codebook.none()


def _head_bytes(dim: int) -> int:
    return 12 if dim % 64 else 8


def rounded_bytes(dim: int, planes: int) -> tuple[int, int]:
    """Of a row, and of a loose entry."""
    plane = memory.round_up(dim, 64) // 8
    return _head_bytes(dim) + (planes - 1) * plane, 4 + plane


class Rounded(NamedTuple):
    """One row."""

    raw: Bytes
    centre: int
    signs: Bytes  # a loose plane, or a block from the row's first nibble on
    shift: int  # of its nibbles there, or LOOSE


@inline
def rounded_at(raw: Bytes, centre: int, signs: Bytes, shift: int) -> Rounded:
    """With integers of one type, whatever it is given."""
    return Rounded(raw, centre, signs, shift)


@inline
def widened(bits: int) -> float:
    """A bfloat16."""
    return view(np.int32(np.int64(bits) << 16), np.float32)


@inline
def sign_word(row: Rounded, word: int) -> int:
    if row.shift == LOOSE:
        return view(row.signs, np.int32)[word] & 0xFFFFFFFF
    bits = 0
    for i in range(8):
        bits |= (row.signs[128 * word + 16 * i] & 15 << row.shift) << 4 * i
    return bits >> row.shift


@inline
def _lanes(codebook: Codebook, row: Rounded, word: int) -> Vec:
    """32 rotated coordinates."""
    lower, further = view(row.raw[codebook.head :], np.uint32), codebook.planes - 1
    half = splat(widened(view(row.raw, np.uint16)[STEP_AT]) * np.float32((1 << further) / 2), 32)
    lanes = where(sign_word(row, word), half, half * -1)
    for plane in range(further):
        half *= 0.5
        lanes += where(np.int64(lower[word * further + plane]), half, half * -1)
    return lanes + load(codebook.anchors[row.centre], 32 * word, 32)


@inline
def decode_rounded(codebook: Codebook, row: Rounded, out: Floats) -> None:
    """`out` needs room for two working vectors."""
    frame, width = codebook.frame, len(codebook.origin)
    for word in range(width // 32):
        store(out, 32 * word, _lanes(codebook, row, word))
    numbers = rotate_back(codebook.rotation, out[:width], out[width:])
    gain = (widened(view(row.raw, np.uint16)[LENGTH_AT]) if frame.metric == COSINE else 1.0) / frame.scale
    for i in range(frame.dim):
        out[i] = numbers[i] * gain + (frame.mean[i] if frame.metric == L2 else 0.0)


@inline
def rotated_query(codebook: Codebook, values: Floats, room: Floats) -> None:
    """Write what `rounded_sums` takes at the start of `room`, which must hold two working vectors."""
    width = len(codebook.origin)
    if codebook.frame.metric == L2:
        to_working(codebook.frame, values, True, room)
    else:
        room[len(values) : width] = 0
        room[: len(values)] = values
    room[:width] = rotate(codebook.rotation, room[:width], room[width:])


@inline
def rounded_sums(codebook: Codebook, row: Rounded, y: Floats) -> tuple[float, float]:
    """Under l2, the squared distance from a rotated query, twice; else Σxq and Σx². NaN where they are unsound."""
    first = second = splat(np.float32(0), 32)
    for word in range(len(codebook.origin) // 32):
        x, q = _lanes(codebook, row, word), load(y, 32 * word, 32)
        if codebook.frame.metric == L2:
            first += (x - q) * (x - q)
            second += q * q
        else:
            first += x * q
            second += x * x
    excess, unit = view(row.raw, np.float32)[EXCESS_AT] if codebook.head > 8 else 0.0, 1 / codebook.frame.scale
    if codebook.frame.metric == L2:  # a rotation's own rounding would drown a short distance
        square = total(first) - excess
        square = square * unit * unit if 1e-4 * total(second) + 0.01 * excess < square < 1e20 else math.nan
        return square, square
    if codebook.frame.metric == COSINE and view(row.raw, np.uint16)[LENGTH_AT] == 0:
        unit = 0.0
    return total(first) * unit, (total(second) - excess) * unit * unit
