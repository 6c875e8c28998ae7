"""Print the nearest neighbours of each query."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any

from jlann._cli import console, flags, ids, indexes, queries, results, sources
from jlann._cli.queries import Queries

EXAMPLES = [
    "jlann query docs.jlann queries.npy -k 5",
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
    results.add_argument(parser)
    flags.add_efforts(parser, several=False)
    flags.add_scheduler(parser, "none: this process searches them")
    flags.add_progress(parser)
    sources.add_arguments(parser, "QUERIES", required=False)


def run(args: Namespace) -> None:
    if bool(args.inputs) == (args.ids is not None or args.ids_from is not None):
        raise ValueError("give either QUERIES (a file, or - for standard input) or stored ids (--id or --ids-from)")
    if args.radius is not None and (args.probes or args.delta):
        raise flags.UsageError(f"--radius takes --recall, not --{'probes' if args.probes else 'delta'}")
    index = indexes.open_index(args)
    flags.check_efforts(index, args)
    if args.radius is not None:
        indexes.require(index, "within", "--radius", args)
    if args.inputs:
        asked = queries.from_source(sources.open_source(args, "test"), index, args)
    else:
        asked = queries.from_ids(ids.present(index, args), index)
    results.print_neighbours(_answers(index, asked, args), args.format)


def _answers(index: Any, asked: Queries, args: Namespace) -> Iterator[results.Answer]:
    most = (args.k or flags.DEFAULT_K) if args.radius is None else _ANSWERS_WITHIN
    with console.bar("searching", len(asked), console.beside_results(args.progress), unit=" queries") as bar:
        for start, stop in asked.spans(min(most, len(index))):
            hits = _search(index, asked.batch(start, stop), args)
            for label, (found, distances) in zip(asked.labels[start:stop], hits, strict=True):
                yield results.Answer(label, found[: args.k].tolist(), distances[: args.k].tolist())
            bar.update(stop - start)


def _search(index: Any, batch: Any, args: Namespace) -> Any:
    """The ids and distances for each query of a batch."""
    options = {name: value for name in flags.EFFORTS if (value := getattr(args, name)) is not None}
    if args.radius is not None:
        return index.within(batch, args.radius, **options)
    hits = index.search(batch, k=args.k or flags.DEFAULT_K, threads=args.threads, **options)
    return zip(*hits, strict=True)
