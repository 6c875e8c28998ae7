"""Whether `recall=` is delivered, and at what cost: `python -m bench.studies.recall [SET...]`.

A cell has the recall that was reached, and in brackets its time against that of a measured recall of what was asked.
Without `calibrate`, all of a set's queries are measured. With it, each split gives half of them to `calibrate` and
measures the others, and a cell is the mean of the splits. Rows are printed as they come, and a summary at the end.
"""

import argparse
import math
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

import jlann
from bench import sets
from bench.dataset import ROUNDING, Dataset
from bench.report import describe, machine, table
from bench.results import RECALLS
from bench.studies.structured import MADE, QUERIES

KS = (1, 10, 100)
UNUSUAL = 300  # queries of each unusual kind
LOWEST = 0.2  # that is asked for, in the search for a measured recall
PASSES = 2  # over the queries; each turn counts at its quickest
TURN = 50  # queries that are timed at one setting, before the other has its turn


class Trial(NamedTuple):
    """Queries, and the distances of their true neighbours by the index's own exact search."""

    index: jlann.Index
    queries: np.ndarray
    truth: np.ndarray

    @staticmethod
    def of(index: jlann.Index, queries: np.ndarray, k: int = max(KS)) -> "Trial":
        queries = np.ascontiguousarray(queries, np.float32)
        return Trial(index, queries, index.search(queries, k, recall=1.0).distances)

    def recalls(self, k: int = 10, asked: float = 0.95) -> np.ndarray:
        return _recalls(self.index.search(self.queries, k, recall=asked).distances, self.truth)

    def hardest_tenth(self, k: int) -> float:
        """The recall, at 0.95, of the queries whose k-th neighbour is furthest."""
        return float(self.recalls(k)[np.argsort(self.truth[:, k - 1])[-len(self.truth) // 10 :]].mean())

    def asked_for(self, k: int, measured: float) -> float:
        """What must be asked to get this recall, by bisection on the logarithm of the share that may be missed."""
        low, high = math.log((1 - measured) / 8), math.log(min(16 * (1 - measured), 1 - LOWEST))
        for _ in range(6):
            middle = (low + high) / 2
            low, high = (middle, high) if self.recalls(k, 1 - math.exp(middle)).mean() >= measured else (low, middle)
        return 1 - math.exp((low + high) / 2)

    def microseconds(self, k: int, *settings: float) -> np.ndarray:
        """For each recall, a query's processor time, one a call. They take turns, at different queries."""
        turns = np.array_split(self.queries, -(-len(self.queries) // TURN))
        least = np.full((len(settings), len(turns)), math.inf)
        for step in range(PASSES * len(turns)):
            for i, asked in enumerate(settings):
                turn, start = (step + i * len(turns) // len(settings)) % len(turns), time.thread_time()
                for query in turns[turn]:
                    self.index.search(query, k, recall=asked)
                least[i, turn] = min(least[i, turn], time.thread_time() - start)
        return 1e6 * least.sum(axis=1) / len(self.queries)

    def figures(self, k: int) -> list[float]:
        """For each of RECALLS the recall and the ratio of times; then at 0.95 the hardest tenth, and the time."""
        times = {asked: self.microseconds(k, asked, self.asked_for(k, asked)) for asked in RECALLS}
        pairs = [(self.recalls(k, asked).mean(), ours / least) for asked, (ours, least) in times.items()]
        return [*np.ravel(pairs), self.hardest_tenth(k), times[0.95][0]]


def _recalls(found: np.ndarray, truth: np.ndarray) -> np.ndarray:
    kth = truth[:, found.shape[1] - 1, None]
    return (found <= kth + ROUNDING * np.abs(kth)).mean(axis=1)


def calibrated(plain: Trial, splits: int, ks: list[int]) -> np.ndarray:
    """The mean figures for each k. This calibrates the trial's index."""
    found = []
    for seed in range(splits):
        given, others = np.array_split(np.random.default_rng(seed).permutation(len(plain.queries)), 2)
        plain.index.calibrate(plain.queries[given])
        found.append([Trial(plain.index, plain.queries[others], plain.truth[others]).figures(k) for k in ks])
    return np.mean(found, axis=0)


def unusual(index: jlann.Index, data: Dataset) -> Iterator[tuple[str, float]]:
    """The recall at 0.95 of queries that owe nothing to the rows; and of square images, with half of each blank."""
    rng, some = np.random.default_rng(0), data.train[:: -(-len(data.train) // 10_000)]
    noise = rng.normal(size=(UNUSUAL, some.shape[1]))
    for queries in (noise * some.std(), noise * some.std(axis=0) + some.mean(axis=0)):
        yield "random", Trial.of(index, queries, 10).recalls().mean()
    side = math.isqrt(some.shape[1])
    if data.of_bytes and side**2 == some.shape[1]:
        left = np.arange(side**2) % side < side // 2
        yield "blank", Trial.of(jlann.Index.build(data.train, "cosine"), data.test * left, 10).recalls().mean()


def among_other_documents() -> tuple[float, float]:
    """The recall at 0.95 of chunks whose own document is filtered out, and of chunks of removed documents."""
    rng, document = np.random.default_rng(1), np.arange(30_000) // 200
    points = rng.normal(size=(150, 24))[document] + 0.35 * rng.normal(size=(len(document), 24))
    rows = rng.normal(points @ rng.normal(size=(24, 64)) / 24**0.5, 0.05).astype(np.float32)
    index = jlann.Index.build(rows, metadata={"document": document})
    chunks = [(rows[i], {"document": {"$ne": int(document[i])}}) for i in range(0, len(rows), 50)]
    found, truth = (
        np.array([index.search(chunk, recall=asked, where=others).distances for chunk, others in chunks])
        for asked in (0.95, 1.0)
    )
    index.remove(range(4200))
    return _recalls(found, truth).mean(), Trial.of(index, rows[:4200:7], 10).recalls().mean()


def summary(figures: dict[tuple[bool, int], list[np.ndarray]], odd: dict[str, list[float]]) -> str:
    """Over all the sets."""
    rows = []
    for (is_calibrated, k), of_sets in figures.items():
        columns = np.transpose(of_sets)
        cells = [
            f"{recalls.min():.3f} to {recalls.max():.3f} ({geometric_mean(times):.2f}×, at most {times.max():.2f}×)"
            for recalls, times in zip(columns[:-2:2], columns[1:-2:2], strict=True)
        ]
        rows.append(["yes" if is_calibrated else "no", k, *cells, f"{columns[-2].min():.3f}"])
    filtered, removed = among_other_documents()
    kinds = {
        "random queries, on the worst set": odd["random"],
        "images with their right half blank, under cosine": odd["blank"],
        "a chunk that searches all other documents": [filtered],
        "chunks of removed documents": [removed],
    }
    others = [(kind, f"{min(recalls):.3f}") for kind, recalls in kinds.items() if recalls]
    header = ["`calibrate`", "k", *(f"asked {asked}" for asked in RECALLS), "hardest tenth, on the worst set"]
    return table(header, rows) + "\n" + table(["queries, with no `calibrate`", "recall at k = 10, asked 0.95"], others)


def _loaded(name: str, rows: int | None) -> tuple[Dataset, int]:
    """A set, and how many of its last rows are added after the build."""
    if name in MADE:
        case = MADE[name](np.random.default_rng(0), rows or 50_000)
        return case.data, case.added
    data = sets.load(name, QUERIES)
    return replace(data, train=data.train[: rows or sys.maxsize]), 0


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.recall", description=__doc__)
    about = f"real sets (the documented ones); `made` for all the made ones; or any of {', '.join(MADE)}"
    parser.add_argument("sets", nargs="*", default=sets.DENSE, metavar="SET", help=about)
    parser.add_argument("--splits", type=int, default=5, help="each takes a build; 0 leaves `calibrate` out (5)")
    parser.add_argument("-k", type=int, nargs="+", default=list(KS), choices=KS, help="(all)")
    parser.add_argument("--rows", type=int, help="how many rows to make (50,000), and to take of each real set (all)")
    parser.add_argument("--buckets", choices=("fitted", "simhash"), default="fitted", help="(fitted)")
    args = parser.parse_args(argv)

    header = ["set", "links", "`calibrate`", "k", *(f"asked {asked}" for asked in RECALLS), "hardest tenth", "µs"]
    print(f"{describe(machine())}\n\n{table(header, [])}", end="", flush=True)
    figures: dict[tuple[bool, int], list[np.ndarray]] = {}
    odd: dict[str, list[float]] = {"random": [], "blank": []}

    def report(name: str, index: jlann.Index, is_calibrated: bool, by_k: np.ndarray) -> None:
        for k, row in zip(args.k, by_k, strict=True):
            figures.setdefault((is_calibrated, k), []).append(row)
            cells = [f"{recall:.3f} ({times:.2f}×)" for recall, times in row[:-2].reshape(-1, 2)]
            flags = ["yes" if flag else "no" for flag in (index.info()["linked"], is_calibrated)]
            print("|", " | ".join([name, *flags, str(k), *cells, f"{row[-2]:.3f}", f"{row[-1]:.0f}"]), "|", flush=True)

    for name in [each for word in args.sets for each in (MADE if word == "made" else [word])]:
        data, added = _loaded(name, args.rows)
        built, later = np.split(data.train, [len(data.train) - added])
        index = jlann.Index.build(built, data.metric, buckets=args.buckets)
        if added:
            index.add(later)
        plain = Trial.of(index, data.test)
        report(data.name, index, False, np.array([plain.figures(k) for k in args.k]))
        for kind, recall in unusual(index, data):
            odd[kind].append(recall)
        if args.splits:
            report(data.name, index, True, calibrated(plain, args.splits, args.k))
    print(f"\n{summary(figures, odd)}")


if __name__ == "__main__":
    sets.run(main)
