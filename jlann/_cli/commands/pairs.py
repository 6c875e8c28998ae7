"""Print each pair of rows that are close together."""

from argparse import ArgumentParser, Namespace

from jlann._cli import console, flags, indexes, results

EXAMPLES = ["jlann pairs docs.jlann --radius 0.05"]


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    flags.add_radius(parser, "the greatest distance between the rows of a pair", required=True)
    flags.add_recall(parser)
    results.add_argument(parser)
    flags.add_threads(parser)
    flags.add_scheduler(parser)
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    index = indexes.open_index(args)
    with console.waiting("searching", args.progress):
        columns = index.pairs(args.radius, recall=args.recall)
    results.print_pairs(zip(*(map(column.item, range(len(column))) for column in columns), strict=True), args.format)
