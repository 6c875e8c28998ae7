"""The table that `recall=` looks its settings up in."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import numpy as np

from jlann._calibration.stages import SHORTEST_LIST, Effort
from jlann._stages.stop.rule import HIDDEN_ROWS, USUAL, Rule, Stopping, efforts

KS = (1, SHORTEST_LIST, 32, 100)
MISSES = (0.6, 0.35, 0.2, 0.1, 0.05, 0.025, 0.01, 0.005, 0.002)  # shares of the true neighbours
ESTIMATE_SHARE = 0.05  # of the misses allowed, the part that estimates may lose; the rest is lost by stopping early
_AT_THE_BOUND = 0.15  # the same for a neighbour that ties with the k-th; most lie well inside it
LINK_EFFORT = 2500  # the furthest that links are followed; a query that needs more starts again with buckets alone
UNREACHED = -1e30  # as a threshold, since a file holds finite numbers only
_FINEST = 1e-4  # a smaller share is left to exact search
_BEYOND = 1.5  # past the last of MISSES, the log-odds fall this much faster than the logarithm of the share
_MOST_MISSED = 1.5  # no query stops if it expects to miss this many times its share, however easy the others are
HIDING_SHARE = 0.7  # a filter that keeps no more may get marks or codes of its own, and its scan meets no hidden row
_FIXED_COST = 10  # of any query, in units of effort

# By round, what is added to each threshold. The next round costs in proportion to the work so far, and the mean recall
# is cheapest if every query stops at the same odds for that cost. The far threshold gets nothing: the queries that set
# it take many rounds, and it would have to lie so low for them that it held up the others.
ALLOWANCES = np.outer([1, 1, 0], np.log(efforts() + _FIXED_COST)).astype(np.float32)


class Setting(NamedTuple):
    effort: Effort
    work: np.ndarray  # what a query does on average, of the usual kind or without its nearest rows: see `Prices.cost`


class Settings(Protocol):
    """A `RecallTable`, or what an old file has in its place."""

    def setting(self, k: int, recall: float, share: float = 1.0) -> Setting | None: ...

    def flatten(self, way: str, facts: dict[str, Any], arrays: dict[str, Any]) -> None: ...


@dataclass(frozen=True, eq=False)
class RecallTable:
    """For one way of searching: by the buckets alone, or with links."""

    rule: Rule
    thresholds: np.ndarray  # 3 × KS × MISSES; at UNREACHED, no search but an exact one is known to get there
    limits: np.ndarray  # KS × 2: see `Stopping`
    allowances: np.ndarray  # those that the thresholds were set with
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

    def flatten(self, way: str, facts: dict[str, Any], arrays: dict[str, Any]) -> None:
        own = {"rule": self.rule.table, "thresholds": self.thresholds, "limits": self.limits}
        own |= {"allowances": self.allowances, "work": self.work}
        numbers = {"bias": self.rule.bias, "error_scale": self.error_scale, "bucket_pace": self.bucket_pace}
        arrays.update({f"{way}.{name}": array for name, array in own.items()})
        facts.update({f"{way}.{name}": number for name, number in numbers.items()})

    def stopping(self, k: int, miss: float, share: float = 1.0) -> Stopping:
        levels = [np.interp(math.log(k), np.log(KS), [_between(miss, row) for row in by_k]) for by_k in self.thresholds]
        if share <= HIDING_SHARE:
            levels[USUAL] = levels[HIDDEN_ROWS]
        thresholds = np.minimum(np.array(levels)[:, None] + self.allowances, highest_odds(miss)).astype(np.float32)
        return Stopping(self.rule, thresholds, *(_at(k / share, limits) for limits in self.limits.T))

    def _look_up(self, k: int, recall: float, share: float) -> Setting | None:
        miss = max(1 - recall, 1e-300)
        if miss < _FINEST or self.thresholds.min() <= UNREACHED:
            return None
        z = self.error_scale * -NormalDist().inv_cdf(_AT_THE_BOUND * min(miss, 0.1))
        effort = Effort(z, self.stopping(k, miss, share), max(k, SHORTEST_LIST))
        if self.bucket_pace:
            effort = effort._replace(most=LINK_EFFORT, bucket_pace=self.bucket_pace)
        return Setting(effort, self._work(k, miss, share))

    def _work(self, k: int, miss: float, share: float) -> np.ndarray:
        """The k nearest of a share lie about as far out as the k / share nearest of all, and work grows as a power."""
        few, many = (np.exp([_between(miss, row) for row in np.log(self.work[i].T + 1)]) for i in (1, -1))
        powers = np.clip(np.log(many / few) / math.log(KS[-1] / KS[1]), 0.3, 1)
        measured = k / share if self.bucket_pace else k  # links are followed through hidden rows too
        return few * np.maximum(np.array([k / share, k / share, measured]) / KS[1], 1) ** powers


def highest_odds(miss: float) -> float:
    """The log-odds above which no query stops, whatever the thresholds."""
    most = min(_MOST_MISSED * miss, 0.9)
    return math.log(most / (1 - most))


def _at(k: float, limits: np.ndarray) -> float:
    """A limit for each of KS, interpolated by the logarithm of k, and continued past the last."""
    slope = max(limits[-1] - limits[-2], 0) / math.log(KS[-1] / KS[-2])
    return float(np.interp(math.log(k), np.log(KS), limits) + slope * max(math.log(k / KS[-1]), 0))


def _between(miss: float, values: np.ndarray) -> float:
    """A value for each of MISSES, interpolated by the logarithm of the share, and continued past the last."""
    places, place = -np.log(MISSES), -math.log(miss)
    if place <= places[-1]:
        return float(np.interp(place, places, values))
    slope = (values[-1] - values[-3]) / (places[-1] - places[-3])
    return float(values[-1] + (min(slope, -_BEYOND) if slope <= 0 else slope) * (place - places[-1]))
