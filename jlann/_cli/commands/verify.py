"""Check every byte of an index against its checksums."""

import os
from argparse import ArgumentParser, Namespace

from jlann._cli import console, flags, indexes

EXAMPLES = ["jlann verify docs.jlann"]


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    from jlann._saved.load import verify

    with console.waiting(f"checking {args.index}", args.progress):
        if os.path.isdir(args.index):
            indexes.open_index(args)._verify_here()
        else:
            verify(args.index)
    print(console.printable(f"{args.index}: ok"))
