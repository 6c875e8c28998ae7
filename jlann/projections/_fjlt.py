"""The fast Johnson-Lindenstrauss transform (Ailon and Chazelle, 2009)."""

import numpy as np

from jlann._simd import FloatRows, Floats, Ints, Longs, kernel
from jlann.projections._base import Arrays, FastTransform, random_signs
from jlann.projections._sparse import random_pattern
from jlann.projections._walsh import butterflies, load_signed, padded

ENTRIES_PER_OUTPUT = 32  # the analysis asks for Θ(log²(1/δ)), whatever the dimension


class FJLT(FastTransform):
    """P·H·D: signs and the Hadamard transform spread a row out, so that a very sparse Gaussian matrix P will do."""

    name = "fjlt"

    @classmethod
    def _draw(cls, dim: int, reduce_to: int, rng: np.random.Generator) -> Arrays:
        size = padded(dim)
        density = min(1.0, ENTRIES_PER_OUTPUT / size)
        starts, sources = random_pattern(rng, reduce_to, size, density)
        weights = rng.standard_normal(len(sources), np.float32) * np.float32((density * size * reduce_to) ** -0.5)
        return {"signs": random_signs(rng, dim), "starts": starts, "sources": sources, "weights": weights}

    def _adopt(self) -> None:
        self._signs = self._floats("signs", self.dim)
        starts = self._offsets("starts", self.reduce_to)
        sources = self._indices("sources", int(starts[-1]), below=padded(self.dim))
        self._matrix = starts, sources, self._floats("weights", len(sources))

    def _apply_dense(self, rows: np.ndarray) -> np.ndarray:
        out = np.empty((len(rows), self.reduce_to), np.float32)
        _fjlt(rows, self._signs, *self._matrix, np.empty(padded(self.dim), np.float32), out)
        return out


@kernel
def _fjlt(
    rows: FloatRows,
    signs: Floats,
    starts: Longs,
    sources: Ints,
    weights: Floats,
    work: Floats,
    out: FloatRows,
) -> None:
    for row in range(len(rows)):
        load_signed(rows[row], signs, work)
        butterflies(work, len(work))
        for at in range(len(starts) - 1):
            total = np.float32(0)
            for entry in range(starts[at], starts[at + 1]):
                total += weights[entry] * work[sources[entry]]
            out[row, at] = total
