"""Whether `recall=` is delivered, and at what cost: `python -m bench.recall [PART...]`.

The parts are `made` (rows that are related or unlike their queries), `real` (the named sets) and `speed` (the named
sets, against an index calibrated on real queries or against another checkout).
"""

import argparse
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

import jlann
from bench import sets
from bench.dataset import ROUNDING, Dataset, distances, unit
from bench.report import describe, figure, machine, ratio, say, section, share
from bench.results import RECALLS
from bench.studies.structured import MADE, QUERIES, Case
from bench.studies.variants import Variant, measured

Rows = Iterator[dict[str, Any]]  # of a table, keyed by column
PARTS = ("made", "real", "speed")
HARD_SETS = ("mpnet", "attention", "gcide-angular", "gcide-lookup")
SLACK, UNLIKE_SLACK, WORST_TENTH = 0.01, 0.02, 0.92
SELF_QUERIES, RADIUS_QUERIES = 20_000, 2000


def _marked(reached: float, least: float) -> str:
    return f"{reached:.3f}" if reached >= least - 1e-9 else f"**{reached:.3f}**"


def asked(index: jlann.Index, data: Dataset, slack: float) -> Rows:
    """Recall reached, for each recall asked. Bold: over 0.01 short, or 0.02 for unlike queries before `calibrate`."""
    row = {}
    for k in (k for k in (1, 10, 100) if k <= data.neighbours.shape[1]):
        for recall in RECALLS:
            reached = data.recall(index.search(data.test, k, recall=recall).ids, k)
            row[f"k = {k}, {recall:.2f}"] = _marked(reached, recall - slack)
    yield row


def tenths(index: jlann.Index, data: Dataset) -> Rows:
    """Recall@10 of tenths of the queries at recall=0.95 (bold: under 0.92), and the work of the mean query."""
    recalls = data.recalls(index.search(data.test, 10, recall=0.95).ids, 10)
    kth = [
        distances(data.train[ids[9:10]], query, data.metric)[0]
        for ids, query in zip(data.neighbours, data.test, strict=True)
    ]
    by_distance = [part.mean() for part in np.array_split(recalls[np.argsort(kth)], 10)]
    points = (data.test if data.metric == "l2" else unit(data.test)).astype(float)
    centres, _ = kmeans2(points, 10, minit="++", seed=0)
    by_cluster = recalls[np.argsort(cdist(centres, points))[:, : len(points) // 10]].mean(axis=1)
    works = [index.explain(query, k=10, recall=0.95) for query in data.test[:200]]
    yield {
        "all": f"{recalls.mean():.3f}",
        "furthest 10th neighbours": _marked(by_distance[-1], WORST_TENTH),
        "worst by that distance": _marked(min(by_distance), WORST_TENTH),
        "worst around a cluster's centre": _marked(by_cluster.min(), WORST_TENTH),
        "codes scanned, of the rows": share(np.mean([work["codes_scanned"] for work in works]), len(data.train)),
        "rows measured": share(np.mean([work["vectors_reranked"] for work in works]), len(data.train)),
        "by exact search": share(np.mean([work["exact"] for work in works])),
    }


def stored(index: jlann.Index, data: Dataset) -> Rows:
    """Stored rows as queries: how many find nothing at distance 0."""
    if data.metric == "ip":
        return
    rows = data.train[np.random.default_rng(0).permutation(len(data.train))[:SELF_QUERIES]]
    zero = ROUNDING if data.metric == "cosine" else 0.0
    row = {f"k = {k}": int((index.search(rows, k).distances[:, 0] > zero).sum()) for k in (1, 10)}
    found = index.within(rows[:RADIUS_QUERIES], zero)
    yield {
        **{name: f"{lost} of {len(rows):,}" for name, lost in row.items()},
        "`within`": f"{sum(len(hits.ids) == 0 for hits in found)} of {len(found):,}",
    }


def check(case: Case, buckets: str) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each measure, with one of its rows."""
    data = case.data
    say(f"{data.name}: building")
    index = jlann.Index.build(data.train[: len(data.train) - case.added], metric=data.metric, buckets=buckets)
    if case.added:
        index.add(data.train[-case.added :])

    def labelled(label: str, measure: Any, *more: float) -> list[tuple[Any, dict[str, Any]]]:
        return [(measure, {"data": label, **row}) for row in measure(index, data, *more)]

    yield from labelled(data.name, asked, UNLIKE_SLACK if case.unlike else SLACK)
    yield from labelled(data.name, tenths) + labelled(data.name, stored)
    if data.learn is not None:
        index.calibrate(data.learn)
        label = f"{data.name}, after `calibrate`"
        yield from labelled(label, asked, SLACK) + labelled(label, tenths)


def speed(paths: list[Path], rows: int, variants: dict[str, Variant]) -> Rows:
    """One query a call at a measured recall@10 of 0.95, in turns. A ratio is the default's time over the other's."""
    ratios: dict[str, list[float]] = {}
    for path in paths:
        (_, (our_build, our_qps)), *others = measured(path, rows, variants).items()
        row: dict[str, Any] = {"set": path.stem, "default, QPS": our_qps, "default, build s": our_build}
        for name, (build, qps) in others:
            column, times = f"{name}, ratio", ratio(qps, our_qps)
            row |= {f"{name}, QPS": qps, column: figure(times, "×"), f"{name}, build s": build}
            ratios.setdefault(column, []).extend([times] if times else [])
        yield row
    means = {column: statistics.geometric_mean(each) for column, each in ratios.items() if len(each) == len(paths)}
    yield {"set": "geometric mean", **{column: figure(mean, "×") for column, mean in means.items()}}


def _arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.recall", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (all)")
    parser.add_argument("--made", nargs="+", choices=MADE, default=list(MADE), metavar="KIND", help=", ".join(MADE))
    parser.add_argument("--sets", nargs="+", default=HARD_SETS, metavar="SET", help=f"({', '.join(HARD_SETS)})")
    parser.add_argument("--rows", type=int, help="how many rows to make (50,000), and to take of each set (all)")
    parser.add_argument("--buckets", choices=("fitted", "simhash"), default="fitted", help="(fitted)")
    parser.add_argument("--against", type=Path, metavar="DIR", help="speed: a checkout, in place of a calibrated index")
    parser.add_argument("--no-links", action="store_true", help="speed: also an index with links=False")
    args = parser.parse_args(argv)
    if unknown := [part for part in args.parts if part not in PARTS]:
        parser.error(f"unknown part {unknown[0]!r}: choose from {', '.join(PARTS)}")
    args.parts = args.parts or PARTS
    return args


def _cases(args: argparse.Namespace) -> Iterator[Case]:
    if "made" in args.parts:
        yield from (MADE[kind](np.random.default_rng(0), args.rows or 50_000) for kind in args.made)
    if "real" in args.parts:
        for name in args.sets:
            data = sets.load(name, QUERIES).first_rows(args.rows or sys.maxsize)
            yield Case(data, unlike=data.learn is not None)


def _variants(args: argparse.Namespace) -> dict[str, Variant]:
    options = {"buckets": args.buckets}
    variants = {"default": Variant(options)}
    if args.against:
        variants["other checkout"] = Variant(options, checkout=args.against)
    else:
        variants["calibrated"] = Variant(options, calibrated=True)
    if args.no_links:
        variants["no links"] = Variant({**options, "links": False})
    return variants


def main(argv: list[str] | None = None) -> None:
    args = _arguments(argv)
    tables: dict[Any, list[dict[str, Any]]] = {measure: [] for measure in (asked, tenths, stored, speed)}
    try:
        for case in _cases(args):
            for measure, row in check(case, args.buckets):
                tables[measure].append(row)
        if "speed" in args.parts:
            for row in speed([sets.fetch(name) for name in args.sets], args.rows or sys.maxsize, _variants(args)):
                tables[speed].append(row)
    finally:  # an interrupted run still shows what it has measured
        print(f'buckets="{args.buckets}". {describe(machine())}\n')
        print("\n".join(section(measure, rows) for measure, rows in tables.items() if rows))


if __name__ == "__main__":
    sets.run(main)
