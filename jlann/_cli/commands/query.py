"""Print the nearest neighbours of each query."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from jlann._cli import console, fields, flags, ids, indexes, queries, results, sources
from jlann._cli.queries import Queries
from jlann._cli.results import Answer

Search = Callable[[Any], Iterable[tuple[np.ndarray, np.ndarray]]]
"""From a batch of queries to each one's ids and distances."""

EXAMPLES = [
    "jlann query docs.jlann queries.npy -k 5",
    "jlann query docs.jlann queries.npy --where 'year>=2020' --show title",
    "jlann query docs.jlann --id doc7 --radius 0.2 --format jsonl",
]
_ANSWERS_WITHIN = 4096  # for each query, as a guess that sets a batch's size: more costs speed, and fewer memory


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    parser.add_argument(
        "--id", action="append", dest="ids", metavar="ID", help="in place of QUERIES: a stored vector; may be repeated"
    )
    ids.add_argument(parser, "in place of QUERIES: the ids of stored vectors")
    flags.add_k(parser, f"neighbours for each query ({flags.DEFAULT_K}, or with --radius all)", default=None)
    flags.add_radius(parser, "find the rows that are at most this far from the query")
    fields.add_where(parser)
    parser.add_argument("--group-by", metavar="FIELD", help="only the nearest row for each value of this field")
    fields.add_show(parser)
    results.add_argument(parser)
    flags.add_efforts(parser, several=False)
    flags.add_threads(parser)
    flags.add_scheduler(parser)
    flags.add_progress(parser)
    sources.add_arguments(parser, "QUERIES", required=False)


def run(args: Namespace) -> None:
    if bool(args.inputs) == (args.ids is not None or args.ids_from is not None):
        raise ValueError("give either QUERIES (a file, or - for standard input) or stored ids (--id or --ids-from)")
    for flag, value in (("--probes", args.probes), ("--delta", args.delta), ("--group-by", args.group_by)):
        if args.radius is not None and value is not None:
            raise flags.UsageError(f"--radius does not go with {flag}")
    index = indexes.open_index(args)
    search, shown = _search(index, args), fields.shown(index, args)
    if args.inputs:
        asked = queries.from_source(sources.open_queries(args, index), index, args)
    else:
        asked = queries.from_ids(ids.present(ids.named(args), index, args), index)
    results.print_neighbours(_answers(index, asked, search, shown, args), args.format, shown)


def _search(index: Any, args: Namespace) -> Search:
    flags.check_efforts(index, args)
    options = {name: value for name in flags.EFFORTS if (value := getattr(args, name)) is not None}
    options["where"] = fields.where(index, args)
    if args.radius is not None:
        return lambda batch: index.within(batch, args.radius, **options)
    if args.group_by is not None:
        options["group_by"] = fields.field_name(args.group_by, fields.kinds_of(index, "--group-by", args))
    options |= {"k": args.k or flags.DEFAULT_K, "threads": args.threads}
    return lambda batch: zip(*index.search(batch, **options), strict=True)


def _answers(index: Any, asked: Queries, search: Search, shown: list[str], args: Namespace) -> Iterator[Answer]:
    most = (args.k or flags.DEFAULT_K) if args.radius is None else _ANSWERS_WITHIN
    with console.bar("searching", len(asked), console.beside_results(args.progress), unit=" queries") as bar:
        for start, stop in asked.batch_bounds(min(most, len(index))):
            hits = [(found[: args.k], distances[: args.k]) for found, distances in search(asked.batch(start, stop))]
            values = iter(index.metadata(np.concatenate([found for found, _ in hits]), fields=shown) if shown else ())
            for label, (found, distances) in zip(asked.labels[start:stop], hits, strict=True):
                yield Answer(label, found.tolist(), distances.tolist(), list(islice(values, len(found))))
            bar.update(stop - start)
