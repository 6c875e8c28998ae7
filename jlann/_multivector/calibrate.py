"""Calibrating an index of sets: its rule and thresholds are learnt as an `Index`'s are, from traces of reranking."""

import math
from typing import Any, NamedTuple

import numpy as np

from jlann._calibration.conformal import Group, Replay, calibrated
from jlann._calibration.persist import restore_table
from jlann._calibration.table import KS, RecallTable
from jlann._calibration.traces import Traces
from jlann._file.container import Contents
from jlann._multivector.candidates import Candidates, outside
from jlann._multivector.sample import SetSample
from jlann._multivector.stopping import WORTHWHILE, features_of, rounds
from jlann._stages.stop.rule import FEATURES, USUAL, efforts

SAMPLE = 400  # queries of one kind: more need less of a margin, and slow the build
_KS = (1, 2, 3, 5, 10, 20, 50, 100)
_RECALLS = (0.3, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998)
_MOST_CANDIDATES = 20_000  # that are traced: more spare the hardest data exact search, and slow the build
_STAND_IN = 0.8  # how much queries that are cut from documents may miss, against what was asked: real ones are harder
_EARLY = 0.25  # the share of queries that could have stopped before the start: more saves rounds, for more reranks
_ALL = 2.0**32  # candidates: more than any index has documents


class Calibration(NamedTuple):
    thresholds: RecallTable
    lengths: np.ndarray  # of queries, ascending
    counts: np.ndarray  # of candidates to start with, by length, recall and k

    def fewest(self, length: int, k: int, recall: float) -> float:
        """How many candidates a query of this many vectors starts with. Past the last of _KS, that outgrows k."""
        by_length = [
            np.interp(recall, _RECALLS, [np.interp(k, _KS, by_k) for by_k in counts], right=_ALL)
            for counts in self.counts
        ]
        count = math.exp(np.interp(math.log(length), np.log(self.lengths), np.log(by_length)))
        return count * max(k / _KS[-1], 1) ** 1.25

    def flatten(self, facts: dict[str, Any], arrays: dict[str, Any]) -> None:
        self.thresholds.flatten("sets", facts, arrays)
        arrays.update(query_lengths=self.lengths, candidate_counts=self.counts)

    @staticmethod
    def restore(file: Contents) -> "Calibration":
        lengths = file.array("query_lengths", np.float32, (None,))
        counts = file.array("candidate_counts", np.float32, (len(lengths), len(_RECALLS), len(_KS)))
        in_range = len(lengths) and all(1 <= array.min() <= array.max() <= _ALL for array in (lengths, counts))
        file.require(in_range and (lengths[1:] >= lengths[:-1]).all(), "its calibration makes no sense")
        return Calibration(restore_table(file, "sets"), lengths, counts)


def measure(
    candidates: Candidates, samples: list[SetSample], rng: np.random.Generator, threads: int | None
) -> Calibration:
    by_sample = [_groups(candidates, sample, threads) for sample in samples]
    table = calibrated([group for groups in by_sample for group in groups], rng)
    counts = np.array([_starts(table, groups[0].traces) for groups in by_sample], np.float32)
    return Calibration(table, np.array([sample.length for sample in samples], np.float32), counts)


def _groups(candidates: Candidates, sample: SetSample, threads: int | None) -> list[Group]:
    """One for each way in which the sample is tried, the easiest first."""
    total, groups = len(candidates.encodings), []
    longest = rounds(0, min(WORTHWHILE * total, _MOST_CANDIDATES))[-1][1]
    spare = max(len(rows) for hidden in sample.hidden for rows in hidden)
    found = candidates.find(candidates.encoder.encode_queries(sample.queries), longest + spare, threads)
    leeway = 1 if spare == 0 else _STAND_IN
    for hidden in sample.hidden:
        distances = _distances(sample, hidden, found, longest)
        places = _places(sample.truth(hidden, KS[-1])[1], distances)
        groups.append(Group(USUAL, leeway, [_traces(distances, places[:, :size], total) for size in KS[1:]]))
    return groups


def _distances(sample: SetSample, hidden: list[np.ndarray], found: np.ndarray, count: int) -> np.ndarray:
    """Of each query's first candidates that are not hidden."""
    distances = np.empty((len(found), count), np.float32)
    table = np.empty(max(found.max(), sample.rows.max()) + 1, np.float32)
    for i, (rows, known) in enumerate(zip(found, sample.distances, strict=True)):
        table[rows] = np.nextafter(known[-1], np.inf)  # for those beyond the known ones
        table[sample.rows[i]] = known
        distances[i] = table[rows[outside(rows, hidden[i])][:count]]
    return distances


def _places(true: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Where among its candidates each query has each of its sorted true distances, or else past their end."""
    places = np.full(true.shape, distances.shape[1])
    for i, (wanted, order) in enumerate(zip(true, np.argsort(distances, kind="stable"), strict=True)):
        ties = np.arange(len(wanted)) - wanted.searchsorted(wanted)
        at = order.take(distances[i, order].searchsorted(wanted) + ties, mode="clip")
        places[i] = np.where(distances[i, at] == wanted, at, places[i])
    return places


def _traces(distances: np.ndarray, places: np.ndarray, total: int) -> Traces:
    """A last round stands for exact search."""
    (count, size), asked = places.shape, rounds(places.shape[1], distances.shape[1])
    last = asked[-1][0] + 1 if asked else 0
    features = np.full((count, last + 1, FEATURES), np.nan, np.float32)
    for at, effort in asked:
        so_far = distances[:, :effort].copy()
        features[:, at] = features_of(so_far, np.partition(so_far, size - 1)[:, size - 1].copy(), size, total)
    reranked = np.append(efforts()[:last], total)
    work = np.broadcast_to(reranked[:, None], (count, last + 1, 3))
    return Traces(size, features, np.zeros(work.shape[:2], np.float32), work, reranked.searchsorted(places + 1))


def _starts(table: RecallTable, traces: list[Traces]) -> np.ndarray:
    """By recall and k, the candidates that most of the traced queries need at least."""
    replays = [Replay.of(table.rule, some) for some in traces]
    starts = np.empty((len(_RECALLS), len(_KS)))
    for j, k in enumerate(_KS):
        replay = [replay for replay in replays if replay.traces.size <= max(k, KS[1])][-1]
        for i, recall in enumerate(_RECALLS):
            last = replay.last_rounds(table.stopping(k, 1 - recall))
            starts[i, j] = np.quantile(replay.traces.work[0, last, 2], _EARLY)
    return starts
