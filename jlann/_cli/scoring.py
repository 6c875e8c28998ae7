"""Measuring an index's recall and speed."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jlann._base.inputs import is_sparse
from jlann._cli import console
from jlann._cli.queries import Queries

Effort = dict[str, float]
"""One keyword of `search` that says how hard to look, such as ``{"recall": 0.9}``."""

SWEEP: list[Effort] = [{"recall": recall} for recall in (0.8, 0.9, 0.95, 0.99)]
EXACT: Effort = {"recall": 1.0}
TIMED_QUERIES = 1000
TIMED_SECONDS = 5.0
TIMED_EXACTLY = 200  # queries: more make exact search's rate steadier, and the wait for a plot longer
ROUNDING = 1e-6  # distances this close, relative to their size, are a tie


@dataclass(frozen=True)
class Truth:
    """Each query's k true neighbours, and how far the last of them is."""

    ids: np.ndarray
    kth_distances: np.ndarray
    measure: Callable[[np.ndarray], np.ndarray] | None = None  # the distances of answers, in place of the index's own


@dataclass(frozen=True)
class Score:
    effort: Effort
    recalls: np.ndarray  # of each query
    latencies: np.ndarray  # in seconds, one query at a time on one thread
    batch_rate: float  # queries a second
    standard_error: float | None = None
    hardest_tenth: float | None = None

    @property
    def recall(self) -> float:
        return float(self.recalls.mean())

    @property
    def worst_hundredth(self) -> float:
        return float(np.sort(self.recalls)[: math.ceil(len(self.recalls) / 100)].mean())

    @property
    def label(self) -> str:
        return " ".join(f"{name}={value:g}" for name, value in self.effort.items())

    @property
    def rate(self) -> float:
        return float(1 / self.latencies.mean())


@dataclass(frozen=True)
class Trial:
    """An index, and the queries that it is measured on."""

    index: Any
    queries: Queries
    k: int
    threads: int | None = None
    progress: bool | None = None
    where: Any = None
    own: np.ndarray | None = None  # the id of the row that each query is, which is not to count as its neighbour

    def exact_truth(self) -> Truth:
        ids, distances, _ = self._search_all(EXACT, "exact search")
        return Truth(ids, distances[:, -1])

    def given_truth(self, ids: np.ndarray) -> Truth:
        """Distances are computed afresh, since sets differ in how they define and round them."""
        kth_distances = np.empty(len(ids))
        with console.bar("true distances", len(ids), self.progress, unit=" queries") as bar:
            for start, stop in self.queries.batch_bounds():
                batch = self.queries.batch(start, stop)
                for row in range(stop - start):
                    hits = self.index.search(batch[row : row + 1], k=1, recall=1.0, allow=ids[start + row, -1:])
                    kth_distances[start + row] = hits.distances[0, 0]
                bar.update(stop - start)
        return Truth(ids, kth_distances)

    def warm_up(self, effort: Effort) -> None:
        """Load or compile the kernels. An effort that the index cannot take is refused here."""
        self.index.search(self.queries.batch(0, 1), k=self.k, where=self.where, **effort)

    def score(self, effort: Effort, truth: Truth) -> Score:
        self.warm_up(effort)
        ids, distances, seconds = self._search_all(effort, "measuring")
        found = recalls(ids, truth.measure(ids) if truth.measure else distances, truth, self.index.metric)
        return Score(effort, found, self._latencies(effort), len(ids) / seconds)

    def own_score(self, effort: Effort) -> Score:
        """The recall on queries that the index makes for itself. This trial's queries are only timed."""
        with console.waiting("comparing with exact search", self.progress):
            report = self.index.evaluate(k=self.k, where=self.where, **effort)
        timed = self._timed(effort, report["per_query"])
        return replace(timed, standard_error=report["standard_error"], hardest_tenth=report["hardest_tenth"])

    def exact_score(self) -> Score:
        return replace(self, queries=self.queries.first(TIMED_EXACTLY))._timed(EXACT, [1.0])

    def _timed(self, effort: Effort, recalls: list[float]) -> Score:
        self.warm_up(effort)
        seconds = self._search_all(effort, "timing")[2]
        return Score(effort, np.array(recalls), self._latencies(effort), len(self.queries) / seconds)

    def _search_all(self, effort: Effort, label: str) -> tuple[np.ndarray, np.ndarray, float]:
        answers, seconds, k = [], 0.0, self.k + (self.own is not None)
        with console.bar(label, len(self.queries), self.progress, unit=" queries") as bar:
            for start, stop in self.queries.batch_bounds(self.k):
                batch, began = self.queries.batch(start, stop), time.perf_counter()
                answers.append(self.index.search(batch, k=k, where=self.where, threads=self.threads, **effort))
                seconds += time.perf_counter() - began
                bar.update(stop - start)
        ids, distances = map(np.concatenate, zip(*answers, strict=True))
        if self.own is not None:
            from jlann._search.graph import without_own  # which is too slow to import for --help

            ids, distances = without_own(self.own[: len(ids)], ids, distances)
        return ids, distances, seconds

    def _latencies(self, effort: Effort) -> np.ndarray:
        count = min(next(self.queries.batch_bounds())[1], TIMED_QUERIES)
        batch = self.queries.batch(0, count)
        latencies = []
        end = time.perf_counter() + TIMED_SECONDS
        for row in range(count):
            query = batch[row : row + 1] if is_sparse(batch) else batch[row]
            began = time.perf_counter()
            self.index.search(query, k=self.k, where=self.where, threads=1, **effort)
            latencies.append(time.perf_counter() - began)
            if began > end:
                break
        return np.array(latencies)


def recalls(ids: np.ndarray, distances: np.ndarray, truth: Truth, metric: str) -> np.ndarray:
    """The share of each query's answers that are true neighbours, or exactly as far away as the last true one.

    Being nearer than that one is not enough: an index that rounds its vectors would then be its own judge.
    """
    listed = np.array([np.isin(found, true) for found, true in zip(ids, truth.ids, strict=True)])
    tied = np.isclose(
        distances, truth.kth_distances[:, None], rtol=ROUNDING, atol=ROUNDING if metric == "cosine" else 0
    )
    return (listed | tied).mean(axis=1)


def record(score: Score, k: int) -> dict[str, Any]:
    """A line of the table, for programs."""
    p50, p99 = (np.quantile(score.latencies, [0.5, 0.99]) * 1e3).tolist()
    return {
        **{"asked_for": score.label, "k": k, "recall": score.recall, "p50_ms": p50, "p99_ms": p99},
        **{"queries_per_second": score.rate, "in_batches": score.batch_rate, "worst_hundredth": score.worst_hundredth},
        **{"standard_error": score.standard_error, "hardest_tenth": score.hardest_tenth},
    }


def table(scores: Sequence[Score], k: int) -> str:
    header = f"{'asked for':14}{f'recall@{k}':>11}{'p50 ms':>10}{'p99 ms':>10}{'queries/s':>12}{'in batches':>12}"
    header += f"{'worst hundredth':>17}"
    if scores[0].hardest_tenth is not None:
        header += f"{'std. error':>12}{'hardest tenth':>15}"
    return "\n".join([header, *map(_row, scores)])


def _row(score: Score) -> str:
    p50, p99 = np.quantile(score.latencies, [0.5, 0.99]) * 1e3
    row = f"{score.label:14}{score.recall:11.4f}{p50:10.3f}{p99:10.3f}{score.rate:12,.0f}{score.batch_rate:12,.0f}"
    row += f"{score.worst_hundredth:17.4f}"
    return row if score.hardest_tenth is None else f"{row}{score.standard_error:12.4f}{score.hardest_tenth:15.4f}"
