"""Remove vectors from an index."""

from argparse import ArgumentParser, Namespace

from jlann._cli import console, files, flags, ids, sources


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    parser.add_argument("ids", nargs="+", metavar="ID", help="ids to remove; put -- before any that starts with a dash")
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    with files.changing(args.index, args.progress) as index:
        removed = list(dict.fromkeys(ids.present(args.ids, index, args.index)))
        index.remove(removed)
    count = console.counted(len(removed), sources.noun(index))
    console.say(f"{args.index}: removed {count}; it now has {len(index):,}")
