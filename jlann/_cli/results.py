"""What a command found, on standard output: neighbours as a table, CSV or JSON Lines."""

import sys
from argparse import ArgumentParser
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

from jlann._cli import tables
from jlann._cli.tables import Distance
from jlann._cli.values import flag_type, one_of

FORMATS = ("table", "csv", "jsonl")


class Answer(NamedTuple):
    query: int | str
    ids: list[int | str]
    distances: list[float]


def add_argument(parser: ArgumentParser, default: str | None = "table", meaning: str = "table") -> None:
    read, help = flag_type(one_of("format", FORMATS)), f"how to print the results ({meaning})"
    parser.add_argument("--format", type=read, default=default, metavar="|".join(FORMATS), help=help)


def print_neighbours(answers: Iterable[Answer], form: str) -> None:
    """A line of JSON for each query, or a row of a table for each neighbour."""
    if form == "jsonl":
        tables.write_jsonl((answer._asdict() for answer in answers), sys.stdout)
    else:
        _print_rows(("query", "rank", "id", "distance"), _neighbour_rows(answers), form)


def _neighbour_rows(answers: Iterable[Answer]) -> Iterator[tuple[Any, ...]]:
    for query, ids, distances in answers:
        for rank, (id, distance) in enumerate(zip(ids, distances, strict=True), 1):
            yield query, rank, id, Distance(distance)


def _print_rows(columns: tables.Row, rows: Iterator[tables.Row], form: str) -> None:
    first = list(islice(rows, 1))  # if the index refuses the search, not even a header is printed
    write = tables.write_csv if form == "csv" else tables.write_table
    write(chain([columns], first, rows), sys.stdout)
