"""Print the nearest other rows of every row."""

from argparse import ArgumentParser, Namespace

from jlann._cli import console, flags, indexes, results

EXAMPLES = ["jlann graph docs.jlann -k 15 --format csv"]


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    flags.add_k(parser, f"neighbours for each row ({flags.DEFAULT_K})")
    flags.add_recall(parser)
    results.add_argument(parser)
    flags.add_threads(parser)
    flags.add_scheduler(parser)
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    index = indexes.open_index(args)
    with console.waiting("searching", args.progress):
        hits = index.graph(args.k, recall=args.recall)
    rows = zip(index.ids.tolist(), *hits, strict=True)
    answers = (results.Answer(id, found.tolist(), distances.tolist()) for id, found, distances in rows)
    results.print_neighbours(answers, args.format)
