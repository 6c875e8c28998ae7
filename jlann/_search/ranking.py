"""One question's rows in their order: by a vector, by words, or by both.

A deeper search may find a row that a shallower one missed, which would shift the later rows from page to page. So a
ranking is made of *tiers*, from searches of fixed depths, and each tier has only the rows that no earlier one has.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jlann._metadata.filters import Filter
from jlann._search.ranker import Ranker

SHALLOW, DEEP = 10, 100  # the first depth for a plain ranking, and for one that is fused, grouped or diversified
_GROWTH = 10  # of the depth from tier to tier


class Tier(NamedTuple):
    """Rows, best first."""

    keys: np.ndarray
    scores: np.ndarray
    distances: np.ndarray  # NaN where no search has measured it

    def taken(self, places: Any) -> "Tier":
        return Tier(self.keys[places], self.scores[places], self.distances[places])

    @staticmethod
    def joined(tiers: list["Tier"]) -> "Tier":
        return tiers[0] if len(tiers) == 1 else Tier(*map(np.concatenate, zip(*tiers, strict=True)))


class Ranking(NamedTuple):
    ranker: Ranker
    vector: Any
    text: str | None
    text_weight: float
    where: Filter | None

    @property
    def is_fused(self) -> bool:
        return self.vector is not None and self.text is not None

    def tiers(self, depth: int) -> Iterator[Tier]:
        """At least one, which may be empty."""
        tier, has_more = self.best(depth)
        yield tier
        while has_more:
            seen, depth = tier.keys, depth * _GROWTH
            deeper, has_more = self.best(depth)
            yield (deeper := self.following(deeper, seen))
            tier = Tier.joined([tier, deeper])

    def following(self, tier: Tier, seen: np.ndarray) -> Tier:
        """The rest of a tier that is not the first. Fused scores are scaled over the first, so they are 0 beyond it."""
        known = set(seen.tolist())
        rest = tier.taken(np.array([key not in known for key in tier.keys.tolist()], bool))
        return rest._replace(scores=np.zeros(len(rest.keys))) if self.is_fused else rest

    def best(self, depth: int) -> tuple[Tier, bool]:
        """The rows that searches of one depth find, and whether there may be more."""
        if self.text is None:
            keys, distances = self.ranker.nearest(self.vector, depth, self.where)
            return Tier(keys, 0 - distances, distances), len(keys) == depth
        matches, scores = self.ranker.matching(self.text, depth, self.where)
        if self.vector is None:
            return Tier(matches, scores, np.full(len(scores), np.nan, np.float32)), len(matches) == depth
        near, distances = self.ranker.nearest(self.vector, depth, self.where)
        return _fused(near, distances, matches, scores, self.text_weight), len(near) == depth


def _fused(near: np.ndarray, distances: np.ndarray, matches: np.ndarray, scores: np.ndarray, weight: float) -> Tier:
    """Each list gives up to its share: the vector's from its furthest row to its nearest, and the words' from 0.

    So a lone match keeps a high score. Ties go to the nearer row.
    """
    keys, wide = np.concatenate((near, matches)), distances.astype(np.float64)
    fused, measured = np.empty(len(keys)), np.empty(len(keys), np.float32)
    measured[: len(near)], measured[len(near) :] = distances, np.nan
    spread = float(wide[-1]) - float(wide[0]) if len(near) else 0.0
    fused[: len(near)] = ((wide[-1] - wide) / spread if 0 < spread < np.inf else 1) * (1 - weight)
    fused[len(near) :] = scores / scores[:1] * weight

    by_key = keys.argsort(kind="stable")  # which puts the two entries of a row that is in both lists side by side
    ordered = keys[by_key]
    pairs = (ordered[1:] == ordered[:-1]).nonzero()[0]
    fused[by_key[pairs]] += fused[seconds := by_key[pairs + 1]]
    fused[seconds] = -1
    return Tier(keys, fused, measured).taken((-fused).argsort(kind="stable")[: len(keys) - len(pairs)])
