"""Setting a rule's thresholds on traces that it was not fitted to, by conformal risk control (Angelopoulos et al.).

A threshold is the highest at which n traced queries, and one more that finds nothing, miss no more than is allowed
between them. A new query that is drawn as they were then misses no more than that on average, however poor the rule.
docs/recall.md has the whole method.
"""

import math
from typing import NamedTuple

import numpy as np

from jlann._calibration.regression import learn_rule, scores
from jlann._calibration.table import ALLOWANCES, ESTIMATE_SHARE, KS, MISSES, RecallTable, highest_odds
from jlann._calibration.traces import Traces
from jlann._stages.stop.rule import FAR, HIDDEN_ROWS, USUAL, Rule, Stopping

_TEACHING = 3  # one query in so many teaches the rule, and the others set its thresholds
_FEWEST_COUNTED = 2  # neighbours of a query: the nearest alone makes too noisy a sample
_NEAR_SHARE = 0.85  # of the usual queries; the others are far
LEEWAY = 1.4  # how much queries that are picked for being hard may miss, against what was asked


class Group(NamedTuple):
    """Queries of one kind."""

    sets: int | None  # which threshold must give them the recall; None if they only teach
    leeway: float  # how much they may miss, against what was asked
    traces: list[Traces]  # with lists of each of KS[1:]


def calibrated(groups: list[Group], rng: np.random.Generator) -> RecallTable:
    """The first group is of the usual queries. The table's work is left at 0."""
    teaching = [(slice(None, None, 1 if sets is None else _TEACHING), traces) for sets, _, traces in groups]
    rule = learn_rule([some.part(which) for which, traces in teaching for some in traces], rng)
    thresholds, limits = np.empty((3, len(KS), len(MISSES))), np.empty((len(KS), 2))
    for i, k in enumerate(KS):
        held_out = [
            (sets, leeway, Replay.of(rule, _held_out(traces[max(i - 1, 0)])))
            for sets, leeway, traces in groups
            if sets is not None
        ]
        ends = held_out[0][2].traces.limits[:, -1]
        limits[i] = ends.min(), np.quantile(ends, _NEAR_SHARE)
        thresholds[:, i] = np.transpose(
            [_thresholds(held_out, limits[i], max(k, _FEWEST_COUNTED), miss) for miss in MISSES]
        )
    thresholds, work = np.minimum.accumulate(thresholds, axis=2), np.zeros((len(KS), len(MISSES), 3))
    return RecallTable(rule, thresholds, limits, ALLOWANCES, work)


def _held_out(traces: Traces) -> Traces:
    return traces.part(np.arange(len(traces.met)) % _TEACHING > 0)


def _thresholds(held_out: list[tuple[int, float, "Replay"]], limits: np.ndarray, k: int, miss: float) -> list[float]:
    """The far threshold comes first, since the usual one need only make up for what that leaves."""
    allowed, usual, found = (1 - ESTIMATE_SHARE) * miss, held_out[0][2], [0.0] * 3
    ceiling = highest_odds(miss)

    def lowest(which: int, far: float = math.inf) -> float:
        theirs = [(some, leeway * allowed) for sets, leeway, some in held_out if sets == which]
        found = [highest_threshold(some.losses(which, k, ceiling, limits, far), most) for some, most in theirs]
        return min([ceiling, *found])

    furthest = usual.losses(FAR, k, ceiling, limits)[np.argsort(usual.traces.limits[:, -1])[-len(usual.odds) // 10 :]]
    found[FAR] = min(lowest(FAR), highest_threshold(furthest, LEEWAY * allowed))
    found[USUAL] = lowest(USUAL, found[FAR])
    found[HIDDEN_ROWS] = min(lowest(HIDDEN_ROWS), found[USUAL])
    return found


def highest_threshold(losses: np.ndarray, allowed: float) -> float:
    """`losses` is queries × k: the threshold from which on each true neighbour is missed.

    n queries vouch for a share of 2 / (n + 1), half of which is the margin. Below that, the rule's odds are trusted.
    """
    count = len(losses)
    vouched = min(max(allowed, 2 / (count + 1)), 1)
    place = min(int((vouched * (count + 1) - 1) * losses.shape[1] + 1e-9), losses.size - 1)
    return float(np.partition(losses, place, axis=None)[place]) - 1e-3 - math.log(vouched / allowed)


class Replay(NamedTuple):
    """What traced queries would do at any threshold."""

    traces: Traces
    odds: np.ndarray  # queries × rounds

    @staticmethod
    def of(rule: Rule, traces: Traces) -> "Replay":
        return Replay(traces, scores(rule, traces))

    def losses(self, which: int, k: int, ceiling: float, limits: np.ndarray, far: float = math.inf) -> np.ndarray:
        """For `highest_threshold`, given the far threshold. A query that outlasts its trace goes on to a surer way."""
        net = self.odds - ALLOWANCES[which, : self.odds.shape[1]]
        net[self.odds > np.where(self._is_far(*limits), min(far, ceiling), ceiling)] = np.inf
        lowest = np.pad(np.minimum.accumulate(net, axis=1), ((0, 0), (1, 0)), constant_values=np.inf)
        return np.take_along_axis(lowest, np.minimum(self.traces.met[:, :k], net.shape[1]), axis=1)

    def last_rounds(self, stopping: Stopping) -> np.ndarray:
        """After which round each query stops, if no rows are hidden from it."""
        usual, far = stopping.thresholds[[USUAL, FAR], : self.odds.shape[1]]
        stops = self.odds <= np.where(self._is_far(stopping.low, stopping.high), np.minimum(usual, far), usual)
        stops[:, -1] = True
        return stops.argmax(axis=1)

    def _is_far(self, low: float, high: float) -> np.ndarray:
        return (self.traces.limits < low) | (self.traces.limits > high)
