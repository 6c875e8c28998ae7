"""Print the ids of the rows that pass a filter, and their fields."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from jlann._cli import fields, flags, ids, indexes, results

EXAMPLES = ["jlann select docs.jlann", "jlann select docs.jlann --where 'year>=2020' --show title,year --format csv"]
_BATCH = 10_000  # rows whose fields are in memory at once


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    fields.add_where(parser)
    fields.add_show(parser)
    results.add_argument(parser, None, "a table with --show, else one id on each line")


def run(args: Namespace) -> None:
    index = indexes.open_index(args)
    shown = fields.shown(index, args)
    selected = index.select(fields.where(index, args))
    if args.format or shown:
        results.print_rows(_rows(index, selected, shown), args.format, shown)
    else:
        ids.print_lines(selected)


def _rows(index: Any, selected: np.ndarray, shown: list[str]) -> Iterator[tuple[results.Id, results.Values]]:
    for start in range(0, len(selected), _BATCH):
        batch = selected[start : start + _BATCH]
        yield from zip(batch.tolist(), index.metadata(batch, fields=shown), strict=True)
