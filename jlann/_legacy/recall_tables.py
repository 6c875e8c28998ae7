"""The calibration of older files: format 2 has one threshold for all queries, and sets of vectors had a fixed rule."""

import numpy as np

from jlann._calibration.table import KS, MISSES
from jlann._file.container import Contents
from jlann._stages.stop.rule import FEATURES, HIDDEN_ROWS, ROUNDS, efforts

_CAUTION = 1.0  # in log-odds: that threshold falls short where all the rows around a query are hidden
_MISSING = 5  # the place, among the features of sets, of the estimate that the fixed rule went by
# What `candidate_counts` is laid out by, and the count in it that stands for exact search.
_KS, _ALL = (1, 2, 3, 5, 10, 20, 50, 100), 2.0**32
_RECALLS = (0.3, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998)


def upgrade_table(file: Contents, way: str) -> None:
    """A search from which no rows are hidden stops no sooner than in the release that wrote the file."""
    thresholds = np.tile(file.array(f"{way}.thresholds", np.float64, (len(KS), len(MISSES))), (3, 1, 1))
    thresholds[HIDDEN_ROWS] -= _CAUTION
    file.supply(f"{way}.thresholds", thresholds)
    file.supply(f"{way}.limits", np.zeros((len(KS), 2)))
    file.supply(f"{way}.allowances", np.tile(np.log(np.minimum(efforts(), 60) + 10) / 2, (3, 1)).astype(np.float32))


def upgrade_sets(file: Contents) -> None:
    """A query starts with the file's count of candidates, and stops once few neighbours are estimated to be missing."""
    rule, misses = np.zeros((3 + FEATURES, FEATURES), np.float32), np.array(MISSES)
    rule[0], rule[1], rule[2, _MISSING] = -128, 128, np.log(2)
    file.supply("sets.rule", rule)
    file.supply("sets.thresholds", np.tile(np.log(misses * (1 - misses)), (3, len(KS), 1)))
    file.supply("sets.limits", np.zeros((len(KS), 2)))
    file.supply("sets.allowances", np.zeros((3, ROUNDS), np.float32))
    file.supply("sets.work", np.zeros((len(KS), len(MISSES), 3)))
    file.facts |= {"sets.bias": 0.0, "sets.error_scale": 1.0, "sets.bucket_pace": 0.0}
    if "rungs" in file.names():
        _upgrade_counts(file)


def _upgrade_counts(file: Contents) -> None:
    """Format 1 has rows of a count, then the recall that this reaches unaided at each k. The rule only adds to that."""
    rows = file.array("rungs", np.float32, (None, 1 + _KS[-1]))
    in_range = len(rows) and rows.min() >= 0 and rows[:, 1:].max() <= 1 <= rows[0, 0] and rows.max() <= _ALL
    file.require(in_range and (rows[1:] >= rows[:-1]).all(), "its calibration makes no sense")
    counts = [[_count_for(recall, rows[:, 0], rows[:, k].astype(np.float64)) for k in _KS] for recall in _RECALLS]
    file.supply("query_lengths", np.ones(1, np.float32))
    file.supply("candidate_counts", np.array([counts], np.float32))


def _count_for(recall: float, counts: np.ndarray, recalls: np.ndarray) -> float:
    """Between two measured counts, the count is taken as linear in the recall, which errs towards too many."""
    above = int(recalls.searchsorted(recall))
    pair = slice(max(above - 1, 0), above + 1)
    return float(np.interp(recall, recalls[pair], counts[pair])) if above < len(counts) else _ALL
