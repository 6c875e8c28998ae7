"""The tug-of-war sketch of Alon, Matias and Szegedy (1999)."""

import math

import numpy as np

from jlann._simd import Doubles, Words, kernel
from jlann.sketches._base import Sketch, row_failure
from jlann.sketches._hashes import cubes, sign
from jlann.sketches._updates import Updates

STEPS_PER_CALL = 2**25  # keys × counters between chances for Ctrl-C


class AMS(Sketch):
    """Estimates a stream's second moment within 1 ± eps, with probability 1 − delta.

    Every counter is the sum of all counts, each with a sign hashed from its key, so its square has the second moment
    as its mean. An update touches every counter; `CountSketch` gives the same guarantee and touches one in each row.

    >>> sketch = AMS(0.1, 0.01)
    >>> sketch.update([7, 7, 8], [2, 1, 5])
    >>> sketch.update(8, -5)
    >>> sketch.second_moment()
    9.0
    """

    def __init__(self, eps: float, delta: float, *, seed: int = 0) -> None:
        super().__init__(eps, delta, seed=seed)
        self._masks = self._random_words("signs", 2, self._counters.size)

    def second_moment(self) -> float:
        """The sum of the squared totals of all keys: within 1 ± eps, with probability 1 − delta."""
        return float(np.median(np.mean(self._counters**2, axis=1)))

    def _depth(self) -> int:
        """The depth that needs the fewest counters, which is about 2·ln(1/δ)."""
        around = math.ceil(-math.log(self.delta))
        depths = range(2 * max(around - 8, 0) + 1, 2 * around + 2, 2)
        return min(depths, key=lambda depth: depth / row_failure(depth, self.delta))

    def _add(self, updates: Updates) -> None:
        change = np.zeros(self._counters.size)
        step = max(1, STEPS_PER_CALL // len(change))
        for start in range(0, len(updates.words), step):
            words, totals = updates.words[start : start + step], updates.totals[start : start + step]
            _tug(words, cubes(words), totals, self._masks[0], self._masks[1], change)
        self._counters += change.reshape(self._counters.shape)


@kernel
def _tug(
    words: Words,
    cubed: Words,
    totals: Doubles,
    word_masks: Words,
    cube_masks: Words,
    counters: Doubles,
) -> None:
    """Add each key's total to every counter, with that counter's sign for the key."""
    for key in range(len(words)):
        word, cube, total = words[key], cubed[key], totals[key]
        for at in range(len(counters)):
            counters[at] += total * sign(word, cube, word_masks[at], cube_masks[at])
