"""Print the rows that can go as near-duplicates, and the kept row that stands for each."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from jlann._cli import console, fields, flags, indexes, results

EXAMPLES = ["jlann duplicates docs.jlann --radius 0.05 --show title"]
_BATCH = 10_000  # rows whose fields are in memory at once


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    flags.add_radius(parser, "the greatest distance from a row to the kept row that stands for it", required=True)
    flags.add_recall(parser)
    fields.add_show(parser)
    results.add_argument(parser)
    flags.add_threads(parser)
    flags.add_scheduler(parser)
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    index = indexes.open_index(args)
    shown = fields.shown(index, args)
    with console.waiting("searching", args.progress):
        columns = index.duplicates(args.radius, recall=args.recall)
    results.print_duplicates(_rows(index, columns, shown), args.format, shown)


def _rows(index: Any, columns: tuple[np.ndarray, ...], shown: list[str]) -> Iterator[Any]:
    for start in range(0, len(columns[0]), _BATCH):
        ids, kept, distances = (column[start : start + _BATCH] for column in columns)
        values: list[Any] = [index.metadata(some, fields=shown) if shown else [{}] * len(some) for some in (ids, kept)]
        yield from zip(ids.tolist(), kept.tolist(), distances.tolist(), *values, strict=True)
