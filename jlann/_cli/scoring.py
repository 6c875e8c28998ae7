"""Measuring an index's recall and speed."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jlann._base import extras
from jlann._base.inputs import is_sparse
from jlann._cli import console
from jlann._cli.queries import Queries

Effort = dict[str, float]
"""One keyword of `search` that says how hard to look, such as ``{"recall": 0.9}``."""

SWEEP: list[Effort] = [{"recall": recall} for recall in (0.8, 0.9, 0.95, 0.99)]
TIMED_QUERIES = 1000
TIMED_SECONDS = 5.0
ROUNDING = 1e-6  # distances this close, relative to their size, are a tie


@dataclass(frozen=True)
class Truth:
    """Each query's k true neighbours, and how far the last of them is."""

    ids: np.ndarray
    reach: np.ndarray


@dataclass(frozen=True)
class Score:
    effort: Effort
    recall: float
    latencies: np.ndarray  # in seconds, one query at a time on one thread
    batch_rate: float  # queries a second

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

    def exact_truth(self) -> Truth:
        ids, distances, _ = self._search_all({"recall": 1.0}, "exact search")
        return Truth(ids, distances[:, -1])

    def given_truth(self, ids: np.ndarray) -> Truth:
        """Distances are computed afresh, since sets differ in how they define and round them."""
        reach = np.empty(len(ids))
        with console.bar("true distances", len(ids), self.progress, unit=" queries") as bar:
            for start, stop in self.queries.spans():
                batch = self.queries.batch(start, stop)
                for row in range(stop - start):
                    hits = self.index.search(batch[row : row + 1], k=1, recall=1.0, allow=ids[start + row, -1:])
                    reach[start + row] = hits.distances[0, 0]
                bar.update(stop - start)
        return Truth(ids, reach)

    def score(self, effort: Effort, truth: Truth) -> Score:
        self.index.search(self.queries.batch(0, 1), k=self.k, **effort)  # loads or compiles the kernels
        ids, distances, seconds = self._search_all(effort, "measuring")
        found = recall(ids, distances, truth, self.index.metric)
        return Score(effort, found, self._latencies(effort), len(ids) / seconds)

    def _search_all(self, effort: Effort, label: str) -> tuple[np.ndarray, np.ndarray, float]:
        answers, seconds = [], 0.0
        with console.bar(label, len(self.queries), self.progress, unit=" queries") as bar:
            for start, stop in self.queries.spans(self.k):
                batch, began = self.queries.batch(start, stop), time.perf_counter()
                answers.append(self.index.search(batch, k=self.k, threads=self.threads, **effort))
                seconds += time.perf_counter() - began
                bar.update(stop - start)
        ids, distances = map(np.concatenate, zip(*answers, strict=True))
        return ids, distances, seconds

    def _latencies(self, effort: Effort) -> np.ndarray:
        count = min(next(self.queries.spans())[1], TIMED_QUERIES)
        batch = self.queries.batch(0, count)
        latencies = []
        end = time.perf_counter() + TIMED_SECONDS
        for row in range(count):
            query = batch[row : row + 1] if is_sparse(batch) else batch[row]
            began = time.perf_counter()
            self.index.search(query, k=self.k, threads=1, **effort)
            latencies.append(time.perf_counter() - began)
            if began > end:
                break
        return np.array(latencies)


def recall(ids: np.ndarray, distances: np.ndarray, truth: Truth, metric: str) -> float:
    """The share of the answers that are true neighbours, or exactly as far away as the last true one.

    Being nearer than that one is not enough: an index that rounds its vectors would then be its own judge.
    """
    listed = np.array([np.isin(found, true) for found, true in zip(ids, truth.ids, strict=True)])
    tied = np.isclose(distances, truth.reach[:, None], rtol=ROUNDING, atol=ROUNDING if metric == "cosine" else 0)
    return float((listed | tied).mean())


def table(scores: Iterable[Score], k: int) -> str:
    lines = [f"{'asked for':14}{f'recall@{k}':>11}{'p50 ms':>10}{'p99 ms':>10}{'queries/s':>12}{'in batches':>12}"]
    for score in scores:
        p50, p99 = np.quantile(score.latencies, [0.5, 0.99]) * 1e3
        lines.append(
            f"{score.label:14}{score.recall:11.4f}{p50:10.3f}{p99:10.3f}{score.rate:12,.0f}{score.batch_rate:12,.0f}"
        )
    return "\n".join(lines)


def plot(scores: Iterable[Score], k: int, title: str, path: str) -> None:
    scores = sorted(scores, key=lambda score: score.recall)
    recalls = [score.recall for score in scores]
    figure = extras.require("matplotlib.figure", "plot", "--plot").Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(recalls, [score.batch_rate for score in scores], "s--", label="in batches")
    axes.plot(recalls, [score.rate for score in scores], "o-", label="one at a time, on one thread")
    for score in scores:
        below = {"xytext": (0, -14), "textcoords": "offset points", "ha": "center", "fontsize": 8}
        axes.annotate(score.label, (score.recall, score.rate), **below)
    axes.set(xlabel=f"measured recall@{k}", ylabel="queries a second", xmargin=0.1, ymargin=0.1)
    axes.set_ylim(bottom=0)
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=120)
