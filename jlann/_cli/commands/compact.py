"""Rebuild an index from the rows that it now has, and erase removed rows from its file."""

import os
from argparse import ArgumentParser, Namespace

from jlann._cli import console, flags, indexes

EXAMPLES = ["jlann compact docs.jlann"]


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    flags.add_scheduler(parser)
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    before = indexes.open_index(args)

    def size() -> str:
        return console.size(before.info()["file_bytes"] if os.path.isdir(args.index) else os.path.getsize(args.index))

    size_before = size()
    with indexes.changing(args, "compacting", before) as index:
        index.compact()
    console.say(f"{args.index}: {indexes.counted(len(index), index)}, {size()} (it was {size_before})")
