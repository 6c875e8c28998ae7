"""Matrices whose entries are ±1 with probability q and otherwise 0, independently. Only the non-zeros are kept."""

import math
from typing import Any

import numpy as np

from jlann._simd import FloatRows, Floats, Int8s, Ints, Longs, kernel
from jlann.projections._base import Arrays, Projection, random_signs
from jlann.projections._rows import column_of, entries


class SparseSigns(Projection):
    """Column j has `signs[starts[j]:starts[j + 1]]` in the rows `targets[starts[j]:starts[j + 1]]`."""

    @staticmethod
    def _density(dim: int) -> float:
        raise NotImplementedError

    @classmethod
    def _draw(cls, dim: int, reduce_to: int, rng: np.random.Generator) -> Arrays:
        starts, targets = random_pattern(rng, dim, reduce_to, cls._density(dim))
        return {"starts": starts, "targets": targets, "signs": random_signs(rng, len(targets)).astype(np.int8)}

    def _adopt(self) -> None:
        starts = self._offsets("starts", self.dim)
        targets = self._indices("targets", int(starts[-1]), below=self.reduce_to)
        self._matrix = starts, targets, self._array("signs", np.int8, len(targets))
        self._scale = (self._density(self.dim) * self.reduce_to) ** -0.5

    def _apply(self, rows: Any) -> np.ndarray:
        out = np.zeros((rows.shape[0], self.reduce_to), np.float32)
        _add_columns(*entries(rows), *self._matrix, self._scale, out)
        return out


class Achlioptas(SparseSigns):
    """q = 1/3, the least that keeps the Gaussian bound (Achlioptas, 2003)."""

    name = "achlioptas"

    @staticmethod
    def _density(dim: int) -> float:
        return 1 / 3


class VerySparse(SparseSigns):
    """q = 1/√dim (Li, Hastie and Church, 2006). It fails on sparse input, which meets too few non-zeros."""

    name = "very-sparse"

    @staticmethod
    def _density(dim: int) -> float:
        return 1 / math.sqrt(dim)


def random_pattern(rng: np.random.Generator, lines: int, length: int, density: float) -> tuple[np.ndarray, np.ndarray]:
    """(starts, positions) of the cells of a `lines` × `length` grid that independent coins choose.

    The gaps between chosen cells are geometric, so the work follows the cells that are chosen.
    """
    cells, last = lines * length, -1
    counts, positions = np.zeros(lines + 1, np.int64), []
    while last < cells:
        chosen = last + np.cumsum(rng.geometric(density, min(int(cells * density) + 64, 2**20)))
        last = int(chosen[-1])
        line, position = np.divmod(chosen[chosen < cells], length)
        counts[1:] += np.bincount(line, minlength=lines)
        positions.append(position.astype(np.int32))
    return np.cumsum(counts), np.concatenate(positions)


@kernel
def _add_columns(
    values: Floats,
    columns: Longs,
    row_starts: Longs,
    starts: Longs,
    targets: Ints,
    signs: Int8s,
    scale: float,
    out: FloatRows,
) -> None:
    for row in range(len(out)):
        for at in range(row_starts[row], row_starts[row + 1]):
            value = values[at] * np.float32(scale)
            if value != 0:
                column = column_of(columns, at, row_starts[row])
                for entry in range(starts[column], starts[column + 1]):
                    out[row, targets[entry]] += value * np.float32(signs[entry])
