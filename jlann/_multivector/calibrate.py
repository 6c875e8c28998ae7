"""Measuring the fewest candidates with which a query may start, so that the stopping rule reaches each recall.

The rule sees when a query is hard. It cannot see a neighbour that stands alone far down the list, as a document with
one rare word does, and the table makes up for how often that happens.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jlann._file.container import Contents
from jlann._multivector.candidates import Candidates, outside
from jlann._multivector.sample import Sample
from jlann._multivector.stopping import FEWEST, GROWTH, WORTHWHILE, allowed_missing, missing

SAMPLE = 400  # queries of one kind: more need less of a margin, and slow the build
DEPTH = 100  # the largest k that is measured
_KS = np.array([1, 2, 3, 5, 10, 20, 50, DEPTH], np.int64)
_RECALLS = np.array([0.3, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998])
_CAUTION = 1.5  # standard errors taken off a measured recall
_MOST_CANDIDATES = 20_000  # that are followed: more spare the hardest data exact search, and slow the build
_EARLY = 0.25  # the share of queries that could have stopped before the start: more saves steps, for more reranks
_MOST_WORK = 0.85  # the mean share of the documents reranked, past which exact search is quicker
_ALL = 2.0**32  # candidates: more than any index has documents


class RecallTable(NamedTuple):
    lengths: np.ndarray  # of queries, ascending
    counts: np.ndarray  # of candidates to start with, by length, recall and k

    def fewest(self, length: int, k: int, recall: float) -> float:
        """How many candidates a query of this many vectors starts with. Past DEPTH, that grows faster than k."""
        by_length = [
            np.interp(recall, _RECALLS, [np.interp(k, _KS, by_k) for by_k in counts], right=_ALL)
            for counts in self.counts
        ]
        count = math.exp(np.interp(math.log(length), np.log(self.lengths), np.log(by_length)))
        return count * max(k / DEPTH, 1) ** 1.25


def measure(candidates: Candidates, samples: list[Sample], threads: int | None) -> RecallTable:
    counts = np.array([_counts(candidates, sample, threads) for sample in samples], np.float32)
    return RecallTable(np.array([sample.length for sample in samples], np.float32), counts)


def _counts(candidates: Candidates, sample: Sample, threads: int | None) -> np.ndarray:
    """By recall and k, enough for the hardest of the ways in which the sample is tried."""
    total = len(candidates.encodings)
    longest = min(WORTHWHILE * total, _MOST_CANDIDATES)
    steps = np.ceil(FEWEST * GROWTH ** np.arange(int(math.log(longest / FEWEST, GROWTH)) + 1)).astype(int)
    spare = max(len(rows) for hidden in sample.hidden for rows in hidden)
    found = candidates.find(candidates.encoder.encode_queries(sample.queries), int(steps[-1]) + spare, threads)
    counts: list[Any] = []
    for hidden in sample.hidden:
        early = 0 if counts else _EARLY  # going by the easiest way, which is the first
        recalls, estimates = _traces(sample, hidden, found, steps, total)
        counts.append([_least_start(steps, recalls, estimates, recall, total, early) for recall in _RECALLS])
    return np.maximum.accumulate(np.max(counts, axis=0))


def _traces(
    sample: Sample, hidden: list[np.ndarray], found: np.ndarray, steps: np.ndarray, total: int
) -> tuple[np.ndarray, np.ndarray]:
    """By step, query and k: the recall so far, and the query's estimate of its missing neighbours."""
    distances = np.empty((len(found), steps[-1]), np.float32)
    table = np.empty(max(found.max(), sample.rows.max()) + 1, np.float32)
    for i, (rows, known) in enumerate(zip(found, sample.distances, strict=True)):
        table[rows] = np.nextafter(known[-1], np.inf)  # for those beyond the known ones
        table[sample.rows[i]] = known
        distances[i] = table[rows[outside(rows, hidden[i])][: steps[-1]]]
    true_kth = sample.truth(hidden, DEPTH)[1][:, _KS - 1]
    recalls, estimates = [], []
    for step in steps.tolist():
        best = np.sort(distances[:, :step])[:, :DEPTH]
        recalls.append(np.minimum((best[:, None] <= true_kth[..., None]).sum(axis=2) / _KS, 1))
        kths = best.take(np.minimum(_KS, step) - 1, axis=1)
        estimates.append(np.where(step >= _KS, missing(distances, step, kths, _KS, total), np.inf))
    return np.array(recalls), np.array(estimates)


def _least_start(
    steps: np.ndarray, recalls: np.ndarray, estimates: np.ndarray, recall: float, total: int, early: float
) -> list[float]:
    """For each k, the first count from which the queries, each stopping by the rule, reach the recall."""
    stops = estimates <= allowed_missing(_KS, recall)
    if WORTHWHILE * total > _MOST_CANDIDATES:  # a query would go on past the last step: take the rule at its word
        reached, work = np.maximum(recalls[-1], recall), np.full(stops.shape[1:], steps[-1])
    else:
        reached, work = np.ones(stops.shape[1:]), np.full(stops.shape[1:], total)
    assured, mean_work = np.empty((2, len(steps), len(_KS)))
    for at in reversed(range(len(steps))):
        reached, work = np.where(stops[at], recalls[at], reached), np.where(stops[at], steps[at], work)
        margin = _CAUTION * reached.std(axis=0) / math.sqrt(len(reached)) + 0.5 / len(reached)
        assured[at], mean_work[at] = reached.mean(axis=0) - margin, work.mean(axis=0)
    needed = [_count_for(recall, steps, column, total) for column in assured.T]
    starts = np.maximum(needed, np.quantile(work, early, axis=0) if early else 0)
    costs = [np.interp(start, steps, column) for start, column in zip(starts, mean_work.T, strict=True)]
    return [start if cost <= _MOST_WORK * total else total for start, cost in zip(starts, costs, strict=True)]


def _count_for(recall: float, counts: np.ndarray, recalls: np.ndarray, total: float) -> float:
    """Between two measured counts, the count is taken as linear in the recall, which errs towards too many."""
    recalls = np.maximum.accumulate(recalls).astype(np.float64)
    above = int(recalls.searchsorted(recall))
    if above == len(counts):
        return total
    pair = slice(max(above - 1, 0), above + 1)
    return float(np.interp(recall, recalls[pair], counts[pair]))


def flatten_table(table: RecallTable) -> dict[str, np.ndarray]:
    return {"query_lengths": table.lengths, "candidate_counts": table.counts}


def restore_table(file: Contents) -> RecallTable:
    if "rungs" in file.names():
        return _from_format_1(file)
    lengths = file.array("query_lengths", np.float32, (None,))
    counts = file.array("candidate_counts", np.float32, (len(lengths), len(_RECALLS), len(_KS)))
    in_range = len(lengths) and all(1 <= array.min() <= array.max() <= _ALL for array in (lengths, counts))
    file.require(in_range and (lengths[1:] >= lengths[:-1]).all(), "its calibration makes no sense")
    return RecallTable(lengths, counts)


def _from_format_1(file: Contents) -> RecallTable:
    """Its rows hold a count, then the recall that this reaches unaided at each k. The rule can only add to that."""
    rows = file.array("rungs", np.float32, (None, 1 + DEPTH))
    in_range = len(rows) and rows.min() >= 0 and rows[:, 1:].max() <= 1 <= rows[0, 0] and rows.max() <= _ALL
    file.require(in_range and (rows[1:] >= rows[:-1]).all(), "its calibration makes no sense")
    counts = [[_count_for(recall, rows[:, 0], rows[:, k], _ALL) for k in _KS] for recall in _RECALLS]
    return RecallTable(np.ones(1, np.float32), np.array([counts], np.float32))
