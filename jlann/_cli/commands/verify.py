"""Check every byte of an index against its checksums."""

from argparse import ArgumentParser, Namespace

from jlann._cli import console, flags, indexes

EXAMPLES = ["jlann verify docs.jlann"]


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    indexes.open_verified(args)
    print(console.printable(f"{args.index}: ok"))
