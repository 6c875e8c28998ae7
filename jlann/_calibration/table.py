"""The table that `recall=` looks its settings up in."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jlann._calibration.stages import SHORTEST_LIST, Effort
from jlann._stages.stop.rule import Rule, efforts

KS = (1, SHORTEST_LIST, 32, 100)
MISSES = (0.6, 0.35, 0.2, 0.1, 0.05, 0.025, 0.01, 0.005, 0.002)  # shares of the true neighbours
ESTIMATE_SHARE = 0.15  # of the misses allowed, the part that estimates may lose; the rest is lost by stopping early
LINK_EFFORT = 2500  # the furthest that links are followed; a query that needs more starts again with buckets alone
_FINEST = 1e-4  # a smaller share is left to exact search
_BEYOND = 1.5  # past the last of MISSES, the log-odds fall this much faster than the logarithm of the share
_MOST_MISSED = 2.5  # no query stops if it expects to miss this many times its share, however easy the others are
_COST_WEIGHT = 0.5  # 0 gives each query the same recall, and 1 gives the mean recall at the least cost
_WEIGHED_UP_TO = (
    60  # effort: if the very hardest queries were let off more, all the others would have to make up for it
)
_FIXED_COST = 10  # of any query, in units of effort

# A query that has done much work already stops at higher odds, since further neighbours cost it more.
ALLOWANCES = (_COST_WEIGHT * np.log(np.minimum(efforts(), _WEIGHED_UP_TO) + _FIXED_COST)).astype(np.float32)


class Setting(NamedTuple):
    effort: Effort
    work: np.ndarray  # what a query does on average, of the usual kind or without its nearest rows: see `Prices.cost`


@dataclass(frozen=True, eq=False)
class RecallTable:
    """For one way of searching: by the buckets alone, or with links."""

    rule: Rule
    thresholds: np.ndarray  # KS × MISSES; at −∞, the searches that were traced never got there
    work: np.ndarray  # KS × MISSES × 3
    error_scale: float = 1.0  # the estimates' errors, against those that they claim
    bucket_pace: float = 0.0  # see `Effort`
    _known: dict[tuple[int, float, float], Setting | None] = field(default_factory=dict, init=False)

    def setting(self, k: int, recall: float, share: float = 1.0) -> Setting | None:
        """For k of a `share` of the rows; None if nothing is known to reach the recall."""
        key = k, recall, 2 ** (math.floor(16 * math.log2(share)) / 16)  # every write changes the share a little
        if len(self._known) > 1024:
            self._known.clear()
        return self._known.get(key) or self._known.setdefault(key, self._look_up(*key))

    def _look_up(self, k: int, recall: float, share: float) -> Setting | None:
        miss = max(1 - recall, 1e-300)
        by_k = [_between(miss, row) for row in self.thresholds]
        threshold = float(np.interp(math.log(k), np.log(KS), by_k))
        if miss < _FINEST or not all(map(math.isfinite, by_k[: np.searchsorted(KS, k) + 1])):
            return None
        z = self.error_scale * -NormalDist().inv_cdf(ESTIMATE_SHARE * min(miss, 0.1))
        most = min(_MOST_MISSED * miss, 0.9)
        thresholds = np.minimum(threshold + ALLOWANCES, np.float32(math.log(most / (1 - most))))
        effort = Effort(z, self.rule, thresholds, max(k, SHORTEST_LIST))
        if self.bucket_pace:
            effort = effort._replace(most=LINK_EFFORT, bucket_pace=self.bucket_pace)
        return Setting(effort, self._work(k, miss, share))

    def _work(self, k: int, miss: float, share: float) -> np.ndarray:
        """The k nearest of a share lie about as far out as the k / share nearest of all, and work grows as a power."""
        few, many = (np.exp([_between(miss, row) for row in np.log(self.work[i].T + 1)]) for i in (1, -1))
        powers = np.clip(np.log(many / few) / math.log(KS[-1] / KS[1]), 0.3, 1)
        measured = k / share if self.bucket_pace else k  # links are followed through hidden rows too
        return few * np.maximum(np.array([k / share, k / share, measured]) / KS[1], 1) ** powers


def _between(miss: float, values: np.ndarray) -> float:
    """A value for each of MISSES, interpolated by the logarithm of the share, and continued past the last."""
    places, place = -np.log(MISSES), -math.log(miss)
    above = min(int(places.searchsorted(place - 1e-9)), len(places) - 1)
    if not math.isfinite(values[above]):
        return -math.inf
    if place <= places[-1]:
        return float(np.interp(place, places[: above + 1], values[: above + 1]))
    slope = (values[-1] - values[-3]) / (places[-1] - places[-3])
    return float(values[-1] + (min(slope, -_BEYOND) if slope <= 0 else slope) * (place - places[-1]))
