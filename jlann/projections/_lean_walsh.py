"""The lean Walsh transform (Liberty, Ailon and Singer, 2011)."""

import numpy as np

from jlann._simd import FloatRows, kernel
from jlann.projections._base import Arrays, FastTransform, copies, draw_part, random_signs
from jlann.projections._srht import SRHT
from jlann.projections._walsh import load_signed


class LeanWalsh(FastTransform):
    """G·A⊗…⊗A·D: the n-th Kronecker power of a 3 × 4 seed takes 4ⁿ coordinates to 3ⁿ in linear time; G is `srht`.

             1   | 1  1 −1 −1 |
        A = ―――  | 1 −1  1 −1 |
            √3   | 1 −1 −1  1 |

    It fails on sparse input: A sends (1, 1, 1, 1) to zero, and the signs leave that vector alone one time in eight.
    """

    name = "lean-walsh"

    @classmethod
    def _draw(cls, dim: int, reduce_to: int, rng: np.random.Generator) -> Arrays:
        kept = 3 ** _levels(dim)
        stacked = copies(reduce_to, kept)
        return {"signs": random_signs(rng, stacked, dim)} | draw_part(SRHT, stacked * kept, reduce_to, rng)

    def _adopt(self) -> None:
        self._size, kept = 4 ** _levels(self.dim), 3 ** _levels(self.dim)
        stacked = copies(self.reduce_to, kept)
        self._signs = self._floats("signs", stacked, self.dim) * np.float32((stacked * kept) ** -0.5)
        self._last = self._part(SRHT, stacked * kept, self.reduce_to)

    def _apply_dense(self, rows: np.ndarray) -> np.ndarray:
        middle = np.empty((len(rows), self._last.dim), np.float32)
        _lean_walsh(rows, self._signs, np.empty((2, self._size), np.float32), middle)
        return self._last._apply_dense(middle)


def _levels(dim: int) -> int:
    return max(1, ((dim - 1).bit_length() + 1) // 2)


@kernel
def _lean_walsh(rows: FloatRows, signs: FloatRows, work: FloatRows, out: FloatRows) -> None:
    """Each level applies the seed to the last base-4 digit of the position, and makes the result the first digit."""
    kept = out.shape[1] // len(signs)
    for row in range(len(rows)):
        for copy in range(len(signs)):
            source, target, length = work[0], work[1], work.shape[1]
            load_signed(rows[row], signs[copy], source)
            while length > kept:
                quarter = length // 4
                second, third = target[quarter:], target[2 * quarter :]
                for at in range(quarter):
                    a, b, c, d = source[4 * at], source[4 * at + 1], source[4 * at + 2], source[4 * at + 3]
                    target[at] = (a + b) - (c + d)
                    second[at] = (a - b) + (c - d)
                    third[at] = (a - b) - (c - d)
                source, target, length = target, source, 3 * quarter
            for at in range(kept):
                out[row, copy * kept + at] = source[at]
