"""The Count sketch of Charikar, Chen and Farach-Colton (2004)."""

import math
import warnings
from typing import Any, Self

import numpy as np

from jlann._base import inputs
from jlann._simd import DoubleRows, Doubles, WordRows, Words, inline, kernel, load, maximum, minimum, store
from jlann._simd.splitmix import Word
from jlann.sketches._base import Sketch
from jlann.sketches._hashes import LANES, bucket, cubes, sign
from jlann.sketches._updates import Updates, read_keys


class CountSketch(Sketch):
    """Estimates a stream's second moment F₂, each key's total, and the keys with the largest totals.

    Each row adds a key's count to one hashed counter, with a hashed sign. With probability 1 − delta, F₂ is within
    1 ± eps, and any one key's total within eps·√F₂.

    >>> sketch = CountSketch(0.1, 0.01)
    >>> sketch.update([7, 7, 8], [2, 1, 5])
    >>> sketch.estimate([7, 8, 9]).tolist()
    [3.0, 5.0, 0.0]
    """

    def __init__(self, eps: float, delta: float, *, seed: int = 0) -> None:
        super().__init__(eps, delta, seed=seed)
        self._hashes = self._random_words("rows", len(self._counters), 5)
        # Counters cannot be turned back into keys, so the heaviest keys are remembered, by their words.
        self._candidates: dict[int, int | str] = {}
        self._capacity = max(self._counters.shape[1], 1024)
        self._heaviest_forgotten = 0.0

    def second_moment(self) -> float:
        """The sum of the squared totals of all keys: within 1 ± eps, with probability 1 − delta."""
        return float(np.median(np.sum(self._counters**2, axis=1)))

    def estimate(self, keys: Any) -> Any:
        """The total of one key (a float) or of many (an array), each within eps·√F₂ with probability 1 − delta."""
        read = read_keys(keys, self._salt)
        totals = self._estimate(read.words)
        return float(totals[0]) if read.single else totals

    def heavy_hitters(self, k: int) -> list[tuple[int | str, float]]:
        """Up to `k` pairs (key, estimated total), the largest in magnitude first. Totals of zero are left out.

        They come from the keys that were heaviest when last weighed. Deleting most of a stream can leave a forgotten
        key on top: then this warns, and `estimate` is still right for every key.
        """
        k = inputs.integer("k", k, 1)
        words = self._candidate_words()
        totals = self._estimate(words)
        heaviest = np.lexsort((words, -np.abs(totals)))[:k]
        hitters = [(self._candidates[int(words[at])], float(totals[at])) for at in heaviest if totals[at]]
        lightest = abs(hitters[-1][1]) if len(hitters) == k else 0.0
        moment = self.second_moment()
        if moment and self._heaviest_forgotten > max(lightest, self.eps * math.sqrt(moment)):
            warnings.warn(
                f"heavy hitters may be missing: keys with totals up to {self._heaviest_forgotten:g} were forgotten "
                "while heavier ones were in the stream; pass the keys that may matter to estimate()",
                RuntimeWarning,
                stacklevel=2,
            )
        return hitters

    def merge(self, other: Self) -> Self:
        """Add the stream that `other` has seen to this sketch, and return this sketch."""
        super().merge(other)
        self._heaviest_forgotten += other._heaviest_forgotten
        self._candidates.update(other._candidates)
        self._trim_candidates()
        return self

    def _depth(self) -> int:
        """At least seven rows: with fewer, some of a million light keys would share a heavy key's median."""
        return max(7, 2 * math.ceil(-math.log(self.delta)) + 1)

    def _add(self, updates: Updates) -> None:
        words = updates.words
        _scatter(words, cubes(words), updates.totals, self._hashes, self._counters)
        kept = self._heaviest(words)
        self._candidates.update(zip(words[kept].tolist(), updates.keys[kept].tolist(), strict=True))
        self._trim_candidates()

    def _estimate(self, words: np.ndarray) -> np.ndarray:
        totals = np.empty(len(words))
        votes = np.zeros((len(self._counters), LANES))
        _medians(words, cubes(words), self._hashes, self._counters, votes, totals)
        return totals

    def _candidate_words(self) -> np.ndarray:
        return np.fromiter(self._candidates, np.uint64, len(self._candidates))

    def _trim_candidates(self) -> None:
        if len(self._candidates) > 2 * self._capacity:
            words = self._candidate_words()
            kept = words[self._heaviest(words)].tolist()
            self._candidates = dict(zip(kept, map(self._candidates.__getitem__, kept), strict=True))

    def _heaviest(self, words: np.ndarray) -> np.ndarray:
        """The positions of as many of the heaviest `words` as there is room for. The others count as forgotten."""
        if len(words) <= self._capacity:
            return np.arange(len(words))
        weights = np.abs(self._estimate(words))
        order = np.argpartition(-weights, self._capacity)
        self._heaviest_forgotten = max(self._heaviest_forgotten, float(weights[order[self._capacity]]))
        return order[: self._capacity]


@inline
def _place(word: Word, cube: Word, hashes: WordRows, row: int, width: int) -> tuple[int, float]:
    """A key's counter and sign in one row."""
    at = bucket(word, hashes[row, 2], hashes[row, 3], hashes[row, 4], width)
    return at, sign(word, cube, hashes[row, 0], hashes[row, 1])


@kernel
def _scatter(words: Words, cubed: Words, totals: Doubles, hashes: WordRows, counters: DoubleRows) -> None:
    depth, width = counters.shape
    for row in range(depth):
        for key in range(len(words)):
            at, flip = _place(words[key], cubed[key], hashes, row, width)
            counters[row, at] += flip * totals[key]


@kernel
def _medians(
    words: Words, cubed: Words, hashes: WordRows, counters: DoubleRows, votes: DoubleRows, out: Doubles
) -> None:
    """The median of each key's signed counters. `votes` has a row for each row of counters and a lane for each key."""
    depth, width = counters.shape
    for start in range(0, len(words), LANES):
        lanes = min(LANES, len(words) - start)
        for row in range(depth):
            for lane in range(lanes):
                at, flip = _place(words[start + lane], cubed[start + lane], hashes, row, width)
                votes[row, lane] = flip * counters[row, at]
            vote = load(votes[row], 0, LANES)
            for earlier in range(row):  # an insertion sort, without branches
                other = load(votes[earlier], 0, LANES)
                store(votes[earlier], 0, minimum(other, vote))
                vote = maximum(other, vote)
            store(votes[row], 0, vote)
        for lane in range(lanes):
            out[start + lane] = votes[depth // 2, lane] + 0.0  # never −0.0
