"""Measure an index's recall and latency on some queries."""

import os
from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

from jlann._cli import console, files, flags, queries, scoring, sources
from jlann._read import Source, open_vectors


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    flags.add_search(parser, several=True)
    flags.add_plot(parser)
    flags.add_scheduler(parser, "none: this process searches them")
    flags.add_progress(parser)
    sources.add_arguments(parser, "QUERIES")


def run(args: Namespace) -> None:
    files.check_plot(args.plot, [args.index, *args.inputs])
    index = files.open_index(args.index, args.scheduler)
    source = sources.open_source(args, "test")
    asked = queries.from_source(source, index, args)
    if not len(index) or not len(asked):
        raise ValueError(f"nothing to measure: {sources.name(args.inputs) if len(index) else args.index} is empty")
    k = min(args.k, len(index))
    trial = scoring.Trial(index, asked, k, args.threads, args.progress)
    listed = _listed_neighbours(source, index, k, args)
    truth = trial.exact_truth() if listed is None else trial.given_truth(listed)
    efforts = [{name: value} for name in flags.EFFORTS for value in getattr(args, name) or ()]
    scores = [trial.score(effort, truth) for effort in efforts or scoring.SWEEP]

    print(
        f"{console.counted(len(asked), 'query', 'queries')}, {console.counted(len(index), sources.noun(index))}, "
        f"{index.metric}; "
        f"true neighbours from {'exact search' if listed is None else 'the set'}"
    )
    print(scoring.table(scores, k))
    if args.plot:
        scoring.plot(scores, k, console.printable(os.path.basename(args.index)), args.plot)


def _listed_neighbours(source: Source, index: Any, k: int, args: Namespace) -> np.ndarray | None:
    """The ids of the true neighbours that a benchmark set brings, if they are true of this index."""
    if source.neighbors is None:
        return None
    rows = source.neighbors[:, :k].astype(np.int64)
    if source.metric not in (None, index.metric):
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
    train = open_vectors(args.inputs[0], role="train")
    if train.ids is not None:
        return train.ids
    return np.arange(train.vectors.shape[0] if train.counts is None else len(train.counts))
