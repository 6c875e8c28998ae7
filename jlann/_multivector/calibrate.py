"""Measuring how many candidates reach each recall, on sample queries whose true neighbours are known."""

import math
from typing import NamedTuple

import numpy as np

from jlann._file.container import Contents
from jlann._multivector.candidates import Candidates
from jlann._multivector.chamfer import search_exactly
from jlann._multivector.documents import Documents
from jlann._multivector.encoder import FixedDimEncoder

SAMPLE = 400
DEPTH = 100  # the largest k that is measured
_SHORTEST_SAMPLE = 100  # queries
_SAMPLE_WORK = 1e11  # queries times stored numbers, past which there are fewer queries
_QUERY_VECTORS = 32  # as in ColBERT
_KS = np.arange(1, DEPTH + 1)
_CAUTION = 1.5 + 1 / _KS  # standard errors taken off a measured recall
_ENOUGH = np.where(_KS <= 10, 0.002, 0.008)  # the shares of misses at which the ladder ends
_MOST_CANDIDATES = 20_000
WORTHWHILE = 0.4  # more candidates than this share of the documents cost about as much as exact search


class Sample(NamedTuple):
    """Queries, the row that each must skip (or −1), and the rows of its true neighbours."""

    queries: list[np.ndarray]
    skip: np.ndarray
    truth: np.ndarray

    @staticmethod
    def given(queries: list[np.ndarray], documents: Documents, live: np.ndarray, threads: int | None) -> "Sample":
        return Sample(queries, np.full(len(queries), -1), search_exactly(documents, live, queries, DEPTH, threads)[0])

    @staticmethod
    def held_out(documents: Documents, rng: np.random.Generator, threads: int | None) -> "Sample":
        """Documents, or parts of long ones, as queries that are left out of their own answers."""
        affordable = int(_SAMPLE_WORK / (len(documents.vectors) * documents.vectors.dim))
        skip = rng.choice(len(documents), min(max(affordable, _SHORTEST_SAMPLE), SAMPLE), replace=False)
        queries = [rng.permutation(documents.take(row)[0])[:_QUERY_VECTORS].copy() for row in skip[:, None]]
        found, _ = search_exactly(documents, np.arange(len(documents)), queries, DEPTH + 1, threads)
        return Sample(queries, skip, _skipping(found, skip))

    def encoded(self, encoder: FixedDimEncoder) -> np.ndarray:
        return np.array([encoder._encode_query(query) for query in self.queries])


def _skipping(found: np.ndarray, skip: np.ndarray) -> np.ndarray:
    """Each list of rows, less the one to skip or else its last."""
    order = np.argsort(found == skip[:, None], axis=1, kind="stable")
    return np.take_along_axis(found, order[:, :-1], axis=1)


def ladder(candidates: Candidates, sample: Sample, threads: int | None) -> np.ndarray:
    """Rungs of a number of candidates, then the recall that it reaches for each k up to DEPTH.

    The rerank is exact, so a true neighbour is returned if and only if it is a candidate.
    """
    encoded = sample.encoded(candidates.encoder)
    rungs, count = [], 1
    while count <= min(WORTHWHILE * len(candidates.encodings), _MOST_CANDIDATES):
        found = _skipping(candidates.find(encoded, count + 1, threads), sample.skip)
        lost = np.array([(true[:, None] != rows).all(axis=1) for true, rows in zip(sample.truth, found, strict=True)])
        missed = lost.cumsum(axis=1) / _KS
        margin = _CAUTION * missed.std(axis=0) / math.sqrt(len(lost)) + 0.5 / len(lost)
        rungs.append([count, *(1 - missed.mean(axis=0) - margin).clip(0)])
        if (missed.mean(axis=0) <= _ENOUGH).all():
            break
        count = math.ceil(1.5 * count)
    return np.maximum.accumulate(rungs).astype(np.float32)


def candidates_for(rungs: np.ndarray, k: int, recall: float) -> float:
    """How many candidates to rerank; infinity for a recall that no rung is known to reach.

    Between two rungs the count is taken as linear in the recall, and past DEPTH it grows faster than k.
    Both err towards too many.
    """
    counts, recalls = rungs[:, 0], rungs[:, min(k, DEPTH)].astype(np.float64)
    above = int(recalls.searchsorted(recall))
    if above == len(counts):
        return math.inf
    pair = slice(max(above - 1, 0), above + 1)
    return max(float(np.interp(recall, recalls[pair], counts[pair])) * max(k / DEPTH, 1) ** 1.25, k)


RecallTable = np.ndarray


def flatten_table(table: RecallTable) -> dict[str, np.ndarray]:
    return {"rungs": table}


def restore_table(file: Contents) -> RecallTable:
    table = file.array("rungs", np.float32, (None, 1 + DEPTH))
    in_range = len(table) and table.min() >= 0 and table[:, 1:].max() <= 1
    file.require(in_range and (table[1:] >= table[:-1]).all(), "its calibration makes no sense")
    return table
