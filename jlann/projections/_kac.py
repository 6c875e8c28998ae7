"""Kac's walk as a projection (Jain, Pillai, Sah, Sawhney and Smith, 2020)."""

import numpy as np

from jlann._simd import FloatRows, Floats, IntRows, Ints, kernel
from jlann.projections._base import Arrays, FastTransform, copies, random_picks, random_signs


class Kac(FastTransform):
    """S·K·S·K·D: a walk K rotates one random pair of coordinates at each step, and S samples coordinates.

    The first sample keeps four times the final dimension. It moves nothing: the second walk's pairs are drawn from
    the sampled coordinates, so both walks are one list of steps. The signs D matter only when every angle is π/4.
    """

    name = "kac"

    @classmethod
    def _draw(cls, dim: int, reduce_to: int, rng: np.random.Generator, angles: str = "uniform") -> Arrays:
        if angles not in ("uniform", "pi/4"):
            raise ValueError(f"angles must be 'uniform' or 'pi/4', not {angles!r}")
        middle, stacked = _middle(dim, reduce_to), copies(reduce_to, dim)
        pairs, picks = [], []
        for start in range(0, reduce_to, dim):
            sampled = random_picks(rng, dim, middle)
            pairs.append(np.concatenate([_random_pairs(rng, dim), sampled[_random_pairs(rng, middle)]]))
            picks.append(sampled[random_picks(rng, middle, min(dim, reduce_to - start))])
        shape = stacked, len(pairs[0])
        turns = rng.random(shape, np.float32) if angles == "uniform" else np.full(shape, 1 / 8, np.float32)
        turns *= np.float32(2 * np.pi)
        return {
            "signs": random_signs(rng, stacked, dim),
            "pairs": np.stack(pairs),
            "rotations": np.stack([np.cos(turns), np.sin(turns)], axis=-1),
            "picks": np.concatenate(picks),
        }

    def _adopt(self) -> None:
        stacked = copies(self.reduce_to, self.dim)
        steps = _steps(self.dim) + _steps(_middle(self.dim, self.reduce_to))
        self._signs = self._floats("signs", stacked, self.dim) * np.float32((self.dim / self.reduce_to) ** 0.5)
        self._pairs = self._indices("pairs", stacked, steps, 2, below=self.dim).reshape(stacked, 2 * steps)
        self._rotations = self._floats("rotations", stacked, steps, 2).reshape(stacked, 2 * steps)
        self._picks = self._indices("picks", self.reduce_to, below=self.dim)

    def _apply_dense(self, rows: np.ndarray) -> np.ndarray:
        out = np.empty((len(rows), self.reduce_to), np.float32)
        _kac(rows, self._signs, self._pairs, self._rotations, self._picks, np.empty(self.dim, np.float32), out)
        return out


def _middle(dim: int, reduce_to: int) -> int:
    return min(dim, 4 * reduce_to)


def _steps(dim: int) -> int:
    """2d·log₂d. A step shrinks Σx⁴ by a share of 1/2d, so a lone non-zero is spread evenly after 2d·ln d."""
    return 2 * dim * (dim - 1).bit_length()


def _random_pairs(rng: np.random.Generator, dim: int) -> np.ndarray:
    if dim == 1:
        return np.empty((0, 2), np.int32)
    first = rng.integers(0, dim, _steps(dim), dtype=np.int32)
    second = rng.integers(0, dim - 1, _steps(dim), dtype=np.int32)
    return np.stack([first, second + (second >= first)], axis=-1)


@kernel
def _kac(
    rows: FloatRows,
    signs: FloatRows,
    pairs: IntRows,
    rotations: FloatRows,
    picks: Ints,
    work: Floats,
    out: FloatRows,
) -> None:
    dim = len(work)
    for row in range(len(rows)):
        for copy in range(len(signs)):
            for at in range(dim):
                work[at] = rows[row, at] * signs[copy, at]
            for step in range(0, pairs.shape[1], 2):
                i, j = pairs[copy, step], pairs[copy, step + 1]
                cos, sin = rotations[copy, step], rotations[copy, step + 1]
                work[i], work[j] = cos * work[i] - sin * work[j], sin * work[i] + cos * work[j]
            for at in range(copy * dim, min((copy + 1) * dim, len(picks))):
                out[row, at] = work[picks[at]]
