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
    with indexes.changing(args) as index, console.waiting("compacting", args.progress):
        index.compact()
        held = indexes.counted(len(index), index)
    console.say(f"{args.index}: {held}, {console.size(os.path.getsize(args.index))} (it was {size_before})")
