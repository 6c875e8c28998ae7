"""The stopping rule. A search goes in rounds, each about a quarter longer than all before it. After each, it predicts
the log-odds that a true neighbour is still missing, as a quadratic function of the logarithms of what it has seen.
It stops once those fall to a threshold.
"""

import numpy as np

from jlann._simd import (
    FloatRows,
    Floats,
    Struct,
    inline,
    load,
    magnitudes,
    maximum,
    minimum,
    store,
    subroutine,
    total,
)

ROUNDS = 64
PAGED_STRIDE = 7  # rounds of buckets from one reading of paged vectors to the next, which is about five times the work
FEATURES = 16
LONGEST_TAUGHT = 100  # list; a longer one is judged as if it were this long
_UNFAMILIAR, _MOST_UNFAMILIAR = 1.0, 4.0  # log-odds for each doubling past the taught range, and in all
USUAL, HIDDEN_ROWS, FAR = range(3)  # the thresholds


class Rule(Struct):
    """log-odds = bias + Σ xᵢ · (linearᵢ + Σ quadraticᵢⱼ · xⱼ), for features x kept from `low` to `high`."""

    low: Floats
    high: Floats
    linear: Floats
    quadratic: FloatRows
    bias: float

    @staticmethod
    def of(table: np.ndarray, bias: float = 0.0) -> "Rule":
        return Rule(table[0], table[1], table[2], table[3:], bias)

    @property
    def table(self) -> np.ndarray:
        return np.vstack([self.low, self.high, self.linear, self.quadratic])


class Stopping(Struct):
    """A rule, with its thresholds for one k and recall."""

    rule: Rule
    thresholds: FloatRows  # USUAL, HIDDEN_ROWS and FAR, by round
    low: float  # a query is far from the usual ones while the last key of its list is not between these
    high: float


NO_RULE = Rule.of(np.zeros((3 + FEATURES, FEATURES), np.float32))
NEVER_STOP = Stopping(NO_RULE, np.full((3, ROUNDS), -np.inf, np.float32), 0.0, 0.0)


@inline
def next_effort(effort: int) -> int:
    return effort + max(effort >> 2, 1)


def efforts() -> np.ndarray:
    """The effort by the end of each round: for a search without links, the number of buckets."""
    found = [1]
    while len(found) < ROUNDS:
        found.append(next_effort(found[-1]))
    return np.array(found)


@inline
def is_enough(stopping: Stopping, features: Floats, round: int, limit: float, rows_are_hidden: bool) -> bool:
    threshold = stopping.thresholds[HIDDEN_ROWS if rows_are_hidden else USUAL, round]
    if not stopping.low <= limit <= stopping.high:
        threshold = min(threshold, stopping.thresholds[FAR, round])
    return log_odds(stopping.rule, features) <= threshold


@subroutine
def log_odds(rule: Rule, features: Floats) -> float:
    """Features past all that the rule was taught on raise the odds. This clips them in place."""
    seen = load(features, 0, FEATURES)
    x = minimum(maximum(seen, load(rule.low, 0, FEATURES)), load(rule.high, 0, FEATURES))
    store(features, 0, x)
    weights = load(rule.linear, 0, FEATURES)
    for i in range(FEATURES):
        weights += load(rule.quadratic[i], 0, FEATURES) * features[i]
    return rule.bias + total(weights * x) + min(_UNFAMILIAR * total(magnitudes(seen - x)), _MOST_UNFAMILIAR)
