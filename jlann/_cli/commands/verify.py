"""Check every byte of an index against its checksums."""

from argparse import ArgumentParser, Namespace

from jlann._cli import console, files, flags


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    files.open_verified(args.index, args.progress)
    print(console.printable(f"{args.index}: ok"))
