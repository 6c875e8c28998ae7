"""Stage 1: the Johnson–Lindenstrauss projection of working vectors.

The default is a fast random rotation, of which the first `reduce_to` coordinates are kept. It runs inside the search
kernel. A construction from `jlann.projections` runs before that kernel instead.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jlann._base import memory
from jlann._simd import (
    FloatRows,
    Floats,
    Struct,
    Vec,
    convert,
    inline,
    interleave,
    kernel,
    load,
    store,
    subroutine,
    view,
)

if TYPE_CHECKING:
    from jlann.projections import Projection


class Projector(Struct):
    reduce_to: int
    bits: int  # reduce_to, rounded up to a multiple of 64: projected vectors are padded with zeros
    gains: FloatRows  # for each round of the rotation, the signs with the round's scale factor folded in
    signs: np.ndarray
    construction: "Projection | None"

    @staticmethod
    def of(reduce_to: int, signs: np.ndarray, construction: "Projection | None" = None) -> "Projector":
        gains = memory.aligned(signs / math.sqrt(8), np.float32)
        gains[-1:] *= math.sqrt(signs.shape[1] / reduce_to)
        return Projector(reduce_to, memory.round_up(reduce_to, 64), gains, signs, construction)

    @property
    def sign_error(self) -> float:
        """The standard deviation of ⟨signs of Pr, Pv⟩ for a unit vector v at right angles to r."""
        return math.sqrt(1 - 2 / math.pi * self.reduce_to / self.signs.shape[1]) if len(self.signs) else 1.0

    def apply(self, working: np.ndarray) -> np.ndarray:
        projected = np.zeros((len(working), self.bits), np.float32)
        if self.construction:
            rows = np.ascontiguousarray(working[:, : self.construction.dim])
            projected[:, : self.reduce_to] = self.construction._apply(rows)
        else:
            _project_rows(self, working, projected, np.empty((2, self.gains.shape[1]), np.float32))
        return projected

    def undo(self, projected: np.ndarray) -> np.ndarray:
        """For a rotation that keeps every coordinate."""
        _rotate_rows_back(self, working := projected.copy(), np.empty(self.bits, np.float32))
        return working


def draw_signs(dim: int, reduce_to: int, mixes: float, rng: np.random.Generator) -> np.ndarray:
    """Signs for a rotation that spreads each coordinate over all the others `mixes` times."""
    width = memory.round_up(max(dim, reduce_to), 64)
    rounds = math.ceil(mixes * math.log(width, 8))
    return 2 * rng.integers(0, 2, (rounds, width), np.int8) - 1


def sketch(construction: "Projection", rows: Any) -> np.ndarray:
    """Sparse rows' dense stand-ins for stages 1 to 3: their projections, stretched to the rows' own lengths."""
    owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    lengths = np.sqrt(np.bincount(owners, rows.data.astype(np.float64) ** 2, rows.shape[0]))
    unit = rows.copy()
    unit.data = (rows.data / np.maximum(lengths, 1e-300)[owners]).astype(np.float32)
    projected = construction._apply(unit)
    found = np.sqrt(np.einsum("ij,ij->i", projected, projected))
    return projected * (np.minimum(lengths / np.maximum(found, 1e-30), 1e37)).astype(np.float32)[:, None]


@inline
def _butterfly(a: Vec, b: Vec) -> Vec:
    return interleave(a + b, a - b)


@inline
def _pair(x: Floats, gains: Floats, at: int) -> Vec:
    other = at + len(gains) // 2
    return _butterfly(load(x, at, 8) * load(gains, at, 8), load(x, other, 8) * load(gains, other, 8))


@subroutine
def rotate(projector: Projector, source: Floats, target: Floats) -> Floats:
    """Rounds of sign flips and 8-point Hadamard transforms, each on eight numbers an eighth of the vector apart.

    A round writes its eight results side by side, so the next one mixes other numbers. Each round is orthogonal for
    any width that is a multiple of 64. The result is in one of the two spans, and the other is spoilt.
    """
    eighth = projector.gains.shape[1] // 8
    for turn in range(len(projector.gains)):
        gains = projector.gains[turn]
        for i in range(0, eighth, 8):
            even = _butterfly(_pair(source, gains, i), _pair(source, gains, i + 2 * eighth))
            odd = _butterfly(_pair(source, gains, i + eighth), _pair(source, gains, i + 3 * eighth))
            store(target, 8 * i, _butterfly(even, odd))
        source, target = target, source
    return source


@inline
def _unzip(v: Vec) -> tuple[Vec, Vec]:
    """Twice the a and b of a `_butterfly`."""
    pairs = view(v, np.int64)
    even, odd = view(convert(pairs, np.int32), np.float32), view(convert(pairs >> 32, np.int32), np.float32)
    return even + odd, even - odd


@inline
def _unpair(v: Vec, gains: Floats, at: int, x: Floats) -> None:
    (a, b), other = _unzip(v), at + len(gains) // 2
    store(x, at, a * load(gains, at, 8))
    store(x, other, b * load(gains, other, 8))


@subroutine
def rotate_back(projector: Projector, source: Floats, target: Floats) -> Floats:
    """The inverse of `rotate`, for a projector that keeps every coordinate."""
    eighth = projector.gains.shape[1] // 8
    for turn in range(len(projector.gains) - 1, -1, -1):
        gains = projector.gains[turn]
        for i in range(0, eighth, 8):
            even, odd = _unzip(load(source, 8 * i, 64))
            for half, at in ((even, i), (odd, i + eighth)):
                first, second = _unzip(half)
                _unpair(first, gains, at, target)
                _unpair(second, gains, at + 2 * eighth, target)
        source, target = target, source
    return source


@subroutine
def project(projector: Projector, w: Floats, y: Floats, spare: FloatRows) -> None:
    """With no rounds, y is w."""
    spare[0][len(w) : projector.gains.shape[1]] = 0
    spare[0][: len(w)] = w
    y[: projector.reduce_to] = rotate(projector, spare[0], spare[1])
    y[projector.reduce_to : projector.bits] = 0


@kernel
def _rotate_rows_back(projector: Projector, rows: FloatRows, spare: Floats) -> None:
    for i in range(len(rows)):
        rows[i][:] = rotate_back(projector, rows[i], spare)


@kernel
def _project_rows(projector: Projector, working: FloatRows, out: FloatRows, spare: FloatRows) -> None:
    for i in range(len(working)):
        project(projector, working[i], out[i], spare)
