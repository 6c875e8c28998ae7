"""Matrices with a few ±1 entries in each column, placed by a hash of the column's number. No matrix is stored.

Column j reads the SplitMix64 stream that starts at mix(key + j·STEP), one word for each entry. The word's lowest
bit is the entry's sign, and its upper half, as a fraction, is the entry's place within its range of the output.
"""

import math
from typing import Any, ClassVar

import numpy as np

from jlann._simd import FloatRows, Floats, Ints, Longs, Words, inline, kernel, view
from jlann._simd.splitmix import STEP, Word, mix
from jlann.projections._base import Arrays, Projection, copies
from jlann.projections._rows import column_of, entries


class Hashed(Projection):
    """Entry e of every column lies among the `widths[e]` outputs from `firsts[e]` on.

    Kane and Nelson need s = Θ(log(1/δ)/ε) entries for t = Θ(log(1/δ)/ε²) outputs, so s = ⌊√t⌋ suits every ε.
    """

    _distinct: ClassVar[bool] = False  # whether an entry is drawn again when its place is taken

    @staticmethod
    def _per_column(outputs: int) -> int:
        return math.isqrt(outputs)

    @classmethod
    def _output_ranges(cls, dim: int, reduce_to: int) -> tuple[np.ndarray, np.ndarray]:
        """(firsts, widths): by default an entry may fall anywhere in its copy of the construction."""
        stacked, per_column = cls._sizes(dim, reduce_to)
        firsts, widths = _even_ranges(reduce_to, stacked)
        return firsts.repeat(per_column), widths.repeat(per_column)

    @classmethod
    def _sizes(cls, dim: int, reduce_to: int) -> tuple[int, int]:
        stacked = copies(reduce_to, dim)
        return stacked, cls._per_column(reduce_to // stacked)

    @classmethod
    def _draw(cls, dim: int, reduce_to: int, rng: np.random.Generator) -> Arrays:
        return {
            "key": rng.integers(0, 2**64, 1, dtype=np.uint64),
            "spans": np.stack(cls._output_ranges(dim, reduce_to)),
        }

    def _adopt(self) -> None:
        # The stored ranges vouch for reduce_to before anything of that size is made.
        self._key = self._array("key", np.uint64, 1)
        ranges = self._array("spans", np.int32, 2, math.prod(self._sizes(self.dim, self.reduce_to)))
        self._firsts, self._widths = self._output_ranges(self.dim, self.reduce_to)
        if not np.array_equal(ranges, [self._firsts, self._widths]):
            raise self._damaged("spans", f"does not divide {self.reduce_to} dimensions evenly")

    def _apply(self, rows: Any) -> np.ndarray:
        out = np.zeros((rows.shape[0], self.reduce_to), np.float32)
        taken_by = np.zeros(self.reduce_to if self._distinct else 0, np.int64)
        _add_hashed(*entries(rows), self._key, self._firsts, self._widths, taken_by, out)
        return out


class DKS(Hashed):
    """s entries anywhere, which may collide (Dasgupta, Kumar and Sarlós, 2010)."""

    name = "dks"


class SparseGraph(Hashed):
    """s entries in distinct places (Kane and Nelson, 2014)."""

    name = "sparse-graph"
    _distinct = True


class SparseBlock(Hashed):
    """One entry in each of s blocks of the output (Kane and Nelson, 2014)."""

    name = "sparse-block"

    @classmethod
    def _output_ranges(cls, dim: int, reduce_to: int) -> tuple[np.ndarray, np.ndarray]:
        return _even_ranges(reduce_to, math.prod(cls._sizes(dim, reduce_to)))


class FeatureHashing(Hashed):
    """One entry (Weinberger et al., 2009). It fails on a few equal non-zeros, where one collision is too many."""

    name = "feature-hashing"

    @staticmethod
    def _per_column(outputs: int) -> int:
        return 1


def _even_ranges(total: int, parts: int) -> tuple[np.ndarray, np.ndarray]:
    edges = (np.arange(parts + 1, dtype=np.int64) * total // parts).astype(np.int32)
    return edges[:-1], np.diff(edges)


@kernel
def _add_hashed(
    values: Floats,
    columns: Longs,
    row_starts: Longs,
    key: Words,
    firsts: Ints,
    widths: Ints,
    taken_by: Longs,
    out: FloatRows,
) -> None:
    """`taken_by` is empty if entries may collide. If not, it notes the last value that was added to each output."""
    scale = np.float32(1 / math.sqrt(len(firsts)))
    for row in range(len(out)):
        for at in range(row_starts[row], row_starts[row + 1]):
            value = values[at] * scale
            if value == 0:
                continue
            state = mix(key[0] + np.uint64(column_of(columns, at, row_starts[row])) * STEP)
            entry = 0
            while entry < len(firsts):
                state += STEP
                word = mix(state)
                target = firsts[entry] + (np.int64(word >> np.uint64(32)) * widths[entry] >> 32)
                if len(taken_by):
                    if taken_by[target] == at + 1:
                        continue
                    taken_by[target] = at + 1
                out[row, target] += _flipped(value, word)
                entry += 1


@inline
def _flipped(value: np.float32, word: Word) -> np.float32:
    """−value if the word is odd. A product with ±1 would compile to a branch, mispredicted half of the time."""
    return view(np.uint32(view(value, np.uint32) ^ np.uint32(word << np.uint64(31))), np.float32)
