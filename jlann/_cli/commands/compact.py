"""Rebuild an index from the rows that it now has, and erase removed rows from its file."""

import os
from argparse import ArgumentParser, Namespace

from jlann._cli import console, flags, indexes

EXAMPLES = ["jlann compact docs.jlann"]


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    indexes.open_changeable(args)
    size_before = console.size(os.path.getsize(args.index))
    with indexes.changing(args, "compacting") as index:
        index.compact()
    size = console.size(os.path.getsize(args.index))
    console.say(f"{args.index}: {indexes.counted(len(index), index)}, {size} (it was {size_before})")
