"""A dual BCH code matrix after repeated Hadamard transforms (Ailon and Liberty, 2009)."""

from functools import cache

import numpy as np

from jlann._simd import FloatRows, Floats, Ints, kernel
from jlann.projections._base import Arrays, FastTransform, copies, random_signs
from jlann.projections._walsh import butterflies, load_signed

ROUNDS = 2


class BCH(FastTransform):
    """B·D·(H·D)ᴿᴼᵁᴺᴰˢ, where H works on blocks of 4ᵐ ≈ t² coordinates, so that the cost is d·log t.

    B is the code matrix repeated for each block: the 2ᵐ − 1 rows (a, a³) of the Hadamard matrix, for a ≠ 0 in GF(2ᵐ).
    Any four of them are independent. A block is no larger than the row needs, so for t above about √d, B·D is stacked.
    """

    name = "bch"

    @classmethod
    def _draw(cls, dim: int, reduce_to: int, rng: np.random.Generator) -> Arrays:
        degree, size = _sizes(dim, reduce_to)
        code = code_rows(degree)
        return {
            "round_signs": random_signs(rng, ROUNDS, size),
            "signs": random_signs(rng, copies(reduce_to, len(code)), size),
            "picks": np.resize(np.array(code, np.int32), reduce_to),
        }

    def _adopt(self) -> None:
        degree, size = _sizes(self.dim, self.reduce_to)
        self._block, self._per_copy = 4**degree, 2**degree - 1
        self._picks = self._indices("picks", self.reduce_to, below=self._block)
        self._round_signs = self._floats("round_signs", ROUNDS, size) * np.float32(self._block**-0.5)
        signs = self._floats("signs", copies(self.reduce_to, self._per_copy), size)
        self._signs = signs * np.float32(self.reduce_to**-0.5)

    def _apply_dense(self, rows: np.ndarray) -> np.ndarray:
        out = np.empty((len(rows), self.reduce_to), np.float32)
        work = np.empty(self._signs.shape[1], np.float32)
        folded = np.empty(self._block, np.float32)
        _bch(rows, self._round_signs, self._signs, self._picks, self._per_copy, work, folded, out)
        return out


def _sizes(dim: int, reduce_to: int) -> tuple[int, int]:
    """m, and the dimension padded to whole blocks of 4ᵐ."""
    degree = max(1, min(reduce_to.bit_length(), ((dim - 1).bit_length() + 1) // 2))
    return degree, copies(dim, 4**degree) * 4**degree


@cache
def code_rows(degree: int) -> tuple[int, ...]:
    """The numbers whose halves are a and a³, for every a ≠ 0 in GF(2^degree)."""
    divisors = range(2, 2 << degree // 2)
    modulus = next(p for p in range(1 << degree | 1, 2 << degree, 2) if all(_remainder(p, q) for q in divisors))
    cubes = {a: _remainder(_product(a, _product(a, a)), modulus) for a in range(1, 1 << degree)}
    return tuple(a << degree | cube for a, cube in cubes.items())


def _product(left: int, right: int) -> int:
    """The product of two polynomials over GF(2), whose coefficients are their bits."""
    product = 0
    for power in range(right.bit_length()):
        product ^= (left << power) * (right >> power & 1)
    return product


def _remainder(polynomial: int, divisor: int) -> int:
    while (excess := polynomial.bit_length() - divisor.bit_length()) >= 0:
        polynomial ^= divisor << excess
    return polynomial


@kernel
def _bch(
    rows: FloatRows,
    round_signs: FloatRows,
    signs: FloatRows,
    picks: Ints,
    per_copy: int,
    work: Floats,
    folded: Floats,
    out: FloatRows,
) -> None:
    block = len(folded)
    for row in range(len(rows)):
        for turn in range(len(round_signs)):
            load_signed(work if turn else rows[row], round_signs[turn], work)
            butterflies(work, block)
        for copy in range(len(signs)):
            # B is the same for every block, so the blocks are added up and transformed once.
            load_signed(work[:block], signs[copy], folded)
            for start in range(block, len(work), block):
                values, flips = work[start:], signs[copy][start:]
                for at in range(block):
                    folded[at] += values[at] * flips[at]
            butterflies(folded, block)
            for at in range(copy * per_copy, min((copy + 1) * per_copy, len(picks))):
                out[row, at] = folded[picks[at]]
