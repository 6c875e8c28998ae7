"""Print the nearest neighbours of each query, or the rows that best match some words."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from jlann._cli import console, fields, flags, ids, indexes, queries, results, sources
from jlann._cli.queries import Queries
from jlann._cli.results import Answer
from jlann._cli.values import flag_type, share, whole_number

Search = Callable[[Any], Iterable[tuple[np.ndarray, np.ndarray]]]
"""From a batch of queries to each one's ids and distances."""

EXAMPLES = [
    "jlann query docs.jlann queries.npy -k 5",
    "jlann query docs.jlann queries.npy --where 'year>=2020' --show title",
    "jlann query docs.jlann --id doc7 --explain doc9",
    "jlann query docs.jlann --id doc7 --radius 0.2 --format jsonl",
    "jlann query docs.jlann --text 'Title 7' --offset 10",
]
_UNEXPLAINED = ("radius", "text", "offset", "diversity", "show")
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
    parser.add_argument("--text", metavar="WORDS", help="rank by these words, alone or together with each query")
    parser.add_argument(
        "--offset", type=flag_type(whole_number(0)), metavar="N", help="skip so many rows; give 0 for the first page"
    )
    read, help = flag_type(share(or_one=True, or_zero=True)), "from 0 to 1: prefer rows unlike those before them (0)"
    parser.add_argument("--diversity", type=read, metavar="D", help=help)
    about = "print the work that each query takes in place of its results, and why the row ID is or is not among them"
    parser.add_argument("--explain", nargs="?", const=True, metavar="ID", help=about)
    fields.add_show(parser)
    results.add_argument(parser)
    flags.add_efforts(parser, several=False)
    flags.add_threads(parser)
    flags.add_scheduler(parser)
    flags.add_progress(parser)
    sources.add_arguments(parser, "QUERIES", required=False)


def run(args: Namespace) -> None:
    has_ids = args.ids is not None or args.ids_from is not None
    if bool(args.inputs) == has_ids and (has_ids or args.text is None):
        raise ValueError("give either QUERIES (a file, or - for standard input) or stored ids (--id or --ids-from)")
    for flag, value in (("--probes", args.probes), ("--delta", args.delta), ("--group-by", args.group_by)):
        if args.radius is not None and value is not None:
            raise flags.UsageError(f"--radius does not go with {flag}")
    ranking = {name: value for name in ("text", "offset", "diversity") if (value := getattr(args, name)) is not None}
    for name in ("radius", "probes", "delta"):
        if ranking and getattr(args, name) is not None:
            raise flags.UsageError(f"--{name} does not go with --{next(iter(ranking))}")
    if args.explain is not None and (
        other := next((name for name in _UNEXPLAINED if vars(args)[name] is not None), None)
    ):
        raise flags.UsageError(f"--explain does not go with --{other}")
    index = indexes.open_index(args)
    options, shown = _options(index, args), fields.shown(index, args)
    if args.inputs:
        asked = queries.from_source(sources.open_queries(args, index), index, args)
    elif has_ids:
        asked = queries.from_ids(ids.present(ids.named(args), index, args), index)
    else:
        asked = Queries([args.text], lambda start, stop: [None], 1)
    if args.explain is not None:
        results.print_records(_explained(index, asked, options, args), args.format)
    elif ranking:
        answers = _ranked(index, asked, options | ranking | {"fields": shown}, args)
        results.print_ranked(answers, args.format, shown, args.offset or 0)
    else:
        results.print_neighbours(_answers(index, asked, _search(index, options, args), shown, args), args.format, shown)


def _options(index: Any, args: Namespace) -> dict[str, Any]:
    flags.check_efforts(index, args)
    options = {name: value for name in flags.EFFORTS if (value := getattr(args, name)) is not None}
    options["where"] = fields.where(index, args)
    if args.group_by is not None:
        options["group_by"] = fields.field_name(args.group_by, fields.kinds_of(index, "--group-by", args))
    return options


def _explained(index: Any, asked: Queries, options: dict[str, Any], args: Namespace) -> Iterator[dict[str, Any]]:
    if not hasattr(index, "explain"):
        raise ValueError(f"--explain is for a single index, such as one of the files in {args.index}")
    id = None if args.explain is True else ids.typed(args.explain, index)
    for at, label in enumerate(asked.labels):
        yield {"query": label, **index.explain(asked.batch(at, at + 1), args.k or flags.DEFAULT_K, id=id, **options)}


def _ranked(index: Any, asked: Queries, options: dict[str, Any], args: Namespace) -> Iterator[tuple[Any, list[Any]]]:
    with console.bar("searching", len(asked), console.beside_results(args.progress), unit=" queries") as bar:
        for at, label in enumerate(asked.labels):
            batch = asked.batch(at, at + 1)
            yield (
                label,
                index.query(batch[0] if isinstance(batch, list) else batch, args.k or flags.DEFAULT_K, **options),
            )
            bar.update()


def _search(index: Any, options: dict[str, Any], args: Namespace) -> Search:
    if args.radius is not None:
        return lambda batch: index.within(batch, args.radius, **options)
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
