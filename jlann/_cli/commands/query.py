"""Print the nearest neighbours of each query."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from jlann._cli import console, files, flags, ids, queries, sources
from jlann._cli.queries import Queries
from jlann._cli.results import WRITERS, Answer
from jlann._cli.values import flag_type, one_of


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    parser.add_argument(
        "--id", action="append", dest="ids", metavar="ID", help="in place of QUERIES: a stored vector; may be repeated"
    )
    parser.add_argument(
        "--format",
        type=flag_type(one_of("format", WRITERS)),
        default="table",
        metavar="|".join(WRITERS),
        help="how to print the results (table)",
    )
    flags.add_search(parser, several=False)
    flags.add_scheduler(parser, "none: this process searches them")
    flags.add_progress(parser)
    sources.add_arguments(parser, "QUERIES", required=False)


def run(args: Namespace) -> None:
    if bool(args.inputs) == bool(args.ids):
        raise ValueError("give either QUERIES (a file, or - for standard input) or --id")
    index = files.open_index(args.index, args.scheduler)
    if args.ids:
        asked = queries.from_ids(ids.present(args.ids, index, args.index), index, args)
    else:
        asked = queries.from_source(sources.open_source(args, "test"), index, args)
    answers = _answers(index, asked, args)
    first = list(islice(answers, 1))  # if the index refuses the search, not even a header is printed
    WRITERS[args.format](chain(first, answers), sys.stdout)


def _answers(index: Any, asked: Queries, args: Namespace) -> Iterator[Answer]:
    effort = {name: value for name in flags.EFFORTS if (value := getattr(args, name)) is not None}
    progress = False if sys.stdout.isatty() else args.progress  # a bar would run through the results
    with console.bar("searching", len(asked), progress, unit=" queries") as bar:
        for start, stop in asked.spans(min(args.k, len(index))):
            hits = index.search(asked.batch(start, stop), k=args.k, threads=args.threads, **effort)
            yield from map(Answer, asked.labels[start:stop], hits.ids.tolist(), hits.distances.tolist())
            bar.update(stop - start)
