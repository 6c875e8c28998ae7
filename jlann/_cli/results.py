"""What a command found, on standard output: neighbours, rows or pairs, as a table, CSV or JSON Lines."""

import sys
from argparse import ArgumentParser
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from jlann._cli import tables
from jlann._cli.tables import Distance
from jlann._cli.values import flag_type, one_of

FORMATS = ("table", "csv", "jsonl")

Id = int | str
Values = dict[str, Any]
"""The fields of one row that are to be shown."""


class Answer(NamedTuple):
    query: Id
    ids: list[Id]
    distances: list[float]
    metadata: Sequence[Values] = ()


def add_argument(parser: ArgumentParser, default: str | None = "table", meaning: str = "table") -> None:
    read, help = flag_type(one_of("format", FORMATS)), f"how to print the results ({meaning})"
    parser.add_argument("--format", type=read, default=default, metavar="|".join(FORMATS), help=help)


def print_neighbours(answers: Iterable[Answer], form: str, shown: Sequence[str] = ()) -> None:
    """A line of JSON for each query, or a row of a table for each neighbour."""
    if form == "jsonl":
        _print_records(Answer._fields if shown else Answer._fields[:-1], answers)
    else:
        _print_table(("query", "rank", "id", "distance"), _neighbour_rows(answers, shown), form, shown)


def print_ranked(answers: Iterable[tuple[Id, list[Any]]], form: str, shown: Sequence[str], offset: int) -> None:
    """As `print_neighbours`, for each query's list of `jlann.Row`."""
    if form == "jsonl":
        parts = ("id", "score", "distance", "fields")
        records = ((query, *([getattr(row, part) for row in rows] for part in parts)) for query, rows in answers)
        _print_records(("query", "ids", "scores", "distances", "metadata")[: 5 if shown else 4], records)
        return
    lines = (
        (
            query,
            rank,
            row.id,
            Distance(row.score),
            None if row.distance is None else Distance(row.distance),
            *row.fields.values(),
        )
        for query, rows in answers
        for rank, row in enumerate(rows, offset + 1)
    )
    _print_table(("query", "rank", "id", "score", "distance"), lines, form, shown)


def print_rows(rows: Iterable[tuple[Id, Values]], form: str | None, shown: Sequence[str]) -> None:
    if form == "jsonl":
        _print_records(("id", "metadata") if shown else ("id",), rows)
    else:
        _print_table(("id",), ((id, *map(values.get, shown)) for id, values in rows), form, shown)


def print_pairs(pairs: Iterable[tuple[Id, Id, float]], form: str) -> None:
    columns = ("first", "second", "distance")
    if form == "jsonl":
        _print_records(columns, pairs)
    else:
        _print_table(columns, ((first, second, Distance(distance)) for first, second, distance in pairs), form)


def print_duplicates(rows: Iterable[tuple[Id, Id, float, Values, Values]], form: str, shown: Sequence[str]) -> None:
    """Each has the fields of the row that can go, and then those of the kept one."""
    columns = ("id", "kept", "distance")
    if form == "jsonl":
        _print_records((*columns, "metadata", "kept_metadata") if shown else columns, rows)
        return
    lines = (
        (id, kept, Distance(distance), *(values[name] for name in shown for values in both))
        for id, kept, distance, *both in rows
    )
    _print_table(columns, lines, form, [column for name in shown for column in (name, f"kept.{name}")])


def print_records(records: Iterable[dict[str, Any]], form: str) -> None:
    """Each has the same keys, which head the columns."""
    records = iter(records)
    if first := next(records, None):
        rows = (list(record.values()) for record in chain([first], records))
        _print_records(list(first), rows) if form == "jsonl" else _print_table(list(first), rows, form)


def _neighbour_rows(answers: Iterable[Answer], shown: Sequence[str]) -> Iterator[tables.Row]:
    for query, ids, distances, metadata in answers:
        for at, id in enumerate(ids):
            yield query, at + 1, id, Distance(distances[at]), *(metadata[at][name] for name in shown)


def _print_records(keys: Sequence[str], rows: Iterable[tables.Row]) -> None:
    tables.write_jsonl((dict(zip(keys, row, strict=False)) for row in rows), sys.stdout)


def _print_table(
    columns: Sequence[str], rows: Iterator[tables.Row], form: str | None, shown: Sequence[str] = ()
) -> None:
    header = [*columns, *(f"metadata.{name}" if name in columns else name for name in shown)]
    first = list(islice(rows, 1))  # if the index refuses the search, not even a header is printed
    write = tables.write_csv if form == "csv" else tables.write_table
    write(chain([header], first, rows), sys.stdout)
