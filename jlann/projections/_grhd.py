"""A dense matrix of signs after a fast first reduction (Bamberger and Krahmer, 2017)."""

import numpy as np

from jlann.projections._base import Arrays, FastTransform, draw_part
from jlann.projections._dense import Rademacher
from jlann.projections._srht import SRHT
from jlann.projections._walsh import padded


class GRHD(FastTransform):
    """G·S·H·D: `srht` to four times the final dimension, where it errs little, then `rademacher`."""

    name = "grhd"

    @classmethod
    def _draw(cls, dim: int, reduce_to: int, rng: np.random.Generator) -> Arrays:
        middle = _middle(dim, reduce_to)
        return draw_part(SRHT, dim, middle, rng) | draw_part(Rademacher, middle, reduce_to, rng)

    def _adopt(self) -> None:
        middle = _middle(self.dim, self.reduce_to)
        self._first = self._part(SRHT, self.dim, middle)
        self._second = self._part(Rademacher, middle, self.reduce_to)

    def _apply_dense(self, rows: np.ndarray) -> np.ndarray:
        return self._second._apply(self._first._apply_dense(rows))


def _middle(dim: int, reduce_to: int) -> int:
    return min(padded(dim), 4 * reduce_to)
