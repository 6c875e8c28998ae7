"""The subsampled randomised Hadamard transform (Ailon and Liberty, 2013)."""

import numpy as np

from jlann._simd import FloatRows, Floats, Ints, kernel
from jlann.projections._base import Arrays, FastTransform, copies, random_picks, random_signs
from jlann.projections._walsh import butterflies, load_signed, padded


class SRHT(FastTransform):
    """S·H·D: random signs, the Hadamard transform, and a sample of its coordinates without replacement."""

    name = "srht"

    @classmethod
    def _draw(cls, dim: int, reduce_to: int, rng: np.random.Generator) -> Arrays:
        size = padded(dim)
        return {"signs": random_signs(rng, copies(reduce_to, size), dim), "picks": random_picks(rng, size, reduce_to)}

    def _adopt(self) -> None:
        self._size = padded(self.dim)
        self._picks = self._indices("picks", self.reduce_to, below=self._size)
        self._signs = self._floats("signs", copies(self.reduce_to, self._size), self.dim) * np.float32(
            self.reduce_to**-0.5
        )

    def _apply_dense(self, rows: np.ndarray) -> np.ndarray:
        out = np.empty((len(rows), self.reduce_to), np.float32)
        _srht(rows, self._signs, self._picks, np.empty(self._size, np.float32), out)
        return out


@kernel
def _srht(rows: FloatRows, signs: FloatRows, picks: Ints, work: Floats, out: FloatRows) -> None:
    size = len(work)
    for row in range(len(rows)):
        for copy in range(len(signs)):
            load_signed(rows[row], signs[copy], work)
            butterflies(work, size)
            for at in range(copy * size, min((copy + 1) * size, len(picks))):
                out[row, at] = work[picks[at]]
