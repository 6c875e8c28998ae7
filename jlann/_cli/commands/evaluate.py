"""Measure an index's recall and speed, on your queries or on some that it makes."""

import os
from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

from jlann import _read
from jlann._cli import chart, console, fields, files, flags, indexes, queries, results, scoring, sources
from jlann._cli.scoring import Effort, Score, Trial
from jlann._read import Source

EXAMPLES = [
    "jlann eval docs.jlann",
    "jlann eval docs.jlann queries.npy --recall 0.9 --recall 0.99 --plot speed.png",
    "jlann eval docs.jlann queries.npy --against docs.csv",
]

Measured = tuple[Trial, list[Score], tuple[str, str]]
"""With where the queries and the true neighbours came from."""


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    flags.add_k(parser, f"neighbours for each query ({flags.DEFAULT_K})")
    flags.add_efforts(parser, several=True)
    parser.add_argument(
        "--against", metavar="ORIGINALS", help="find the true neighbours in the file that the index was built from"
    )
    fields.add_where(parser)
    results.add_argument(parser)
    flags.add_plot(parser)
    flags.add_threads(parser)
    flags.add_scheduler(parser)
    flags.add_progress(parser)
    sources.add_arguments(parser, "QUERIES", required=False)


def run(args: Namespace) -> None:
    files.check_plot(args.plot, [args.index, *args.inputs, args.against])
    index = indexes.open_index(args)
    flags.check_efforts(index, args)
    if not len(index):
        raise ValueError(f"nothing to measure: {args.index} is empty")
    efforts = [{name: value} for name in flags.EFFORTS for value in getattr(args, name) or ()] or scoring.SWEEP
    where = fields.where(index, args)
    if not (rows := len(index) if where is None else len(index.select(where))):
        raise ValueError(f"nothing to measure: no row of {args.index} passes --where")
    measure = _against_originals if args.against else _on_given_queries if args.inputs else _on_made_queries
    trial, scores, (asked, truth) = measure(index, efforts, where, rows, args)
    if args.format == "table":
        passing = "" if where is None else " that pass the filter"
        print(f"{asked}, {indexes.counted(rows, index)}{passing}, {index.metric}; true neighbours from {truth}")
        print(scoring.table(scores, trial.k))
    else:
        results.print_records([scoring.record(score, trial.k) for score in scores], args.format)
    if args.plot:
        chart.plot(scores, trial.exact_score(), trial.k, console.printable(os.path.basename(args.index)), args.plot)


def _on_made_queries(index: Any, efforts: list[Effort], where: Any, rows: int, args: Namespace) -> Measured:
    picks = np.random.default_rng(0).choice(len(index), min(len(index), scoring.TIMED_QUERIES), replace=False)
    stored = queries.from_ids(index.ids[picks].tolist(), index)
    trial = Trial(index, stored, min(args.k, max(rows - 1, 1)), args.threads, args.progress, where)
    scores = [trial.own_score(effort) for effort in efforts]
    return trial, scores, ("queries made from the rows", "exact search")


def _on_given_queries(index: Any, efforts: list[Effort], where: Any, rows: int, args: Namespace) -> Measured:
    source, asked = _given_queries(index, args)
    trial = Trial(index, asked, min(args.k, rows), args.threads, args.progress, where)
    for effort in efforts:
        trial.warm_up(effort)
    listed = _listed_neighbours(source, index, trial.k, args)
    truth = trial.exact_truth() if listed is None else trial.given_truth(listed)
    scores = [trial.score(effort, truth) for effort in efforts]
    return trial, scores, (_how_many(asked), "exact search" if listed is None else "the set")


def _against_originals(index: Any, efforts: list[Effort], where: Any, rows: int, args: Namespace) -> Measured:
    from jlann._cli.originals import Originals

    originals, own = Originals(index, args), None
    if args.inputs:
        asked = _given_queries(index, args)[1]
    elif rows < 2:
        raise ValueError("nothing to measure: a row's neighbours need another row, or else give QUERIES")
    else:
        own, vectors = originals.sample(scoring.TIMED_QUERIES)
        asked = queries.from_rows(vectors, index)
    trial = Trial(index, asked, min(args.k, rows - (own is not None)), args.threads, args.progress, where, own)
    for effort in efforts:
        trial.warm_up(effort)
    truth = originals.truth(trial)
    scores = [trial.score(effort, truth) for effort in efforts]
    return (
        trial,
        scores,
        (_how_many(asked) if args.inputs else "original rows as queries", console.printable(args.against)),
    )


def _given_queries(index: Any, args: Namespace) -> tuple[Source, queries.Queries]:
    source = sources.open_queries(args, index)
    asked = queries.from_source(source, index, args)
    if not len(asked):
        raise ValueError(f"nothing to measure: {sources.name(args.inputs)} is empty")
    return source, asked


def _how_many(asked: queries.Queries) -> str:
    return "1 query" if len(asked) == 1 else f"{len(asked):,} queries"


def _listed_neighbours(source: Source, index: Any, k: int, args: Namespace) -> np.ndarray | None:
    """The ids of the true neighbours that a benchmark set brings, if they are true of this index."""
    if source.neighbors is None:
        return None
    rows = source.neighbors[:, :k].astype(np.int64)
    if args.where:
        reason = "they are for all the rows, without --where"
    elif source.metric not in (None, index.metric):
        reason = f"they are for {source.metric}, and the index uses {index.metric}"
    elif rows.shape[1] < k:
        reason = f"it lists {rows.shape[1]} for each query, fewer than k"
    elif not os.path.isfile(args.inputs[0]):
        reason = "a set in a pipe cannot be compared with the index"
    elif not np.array_equal(np.sort(train_ids := _train_ids(args)), np.sort(index.ids)):
        reason = "the index does not hold exactly the set's train rows"
    elif rows.min() < 0 or rows.max() >= len(train_ids):
        reason = "some are not among its train rows"
    else:
        return train_ids[rows]
    console.note(f"the true neighbours in {sources.name(args.inputs)} are not used: {reason}")
    return None


def _train_ids(args: Namespace) -> np.ndarray:
    train = _read.open_vectors(args.inputs[0], role="train")
    return np.arange(train.count) if train.ids is None else train.ids
