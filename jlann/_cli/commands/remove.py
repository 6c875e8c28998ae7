"""Remove vectors from an index."""

from argparse import ArgumentParser, Namespace

from jlann._cli import console, files, flags, ids


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    parser.add_argument("ids", nargs="+", metavar="ID", help="ids to remove; put -- before any that starts with a dash")
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    with files.changing(args.index, args.progress) as index:
        removed = list(dict.fromkeys(ids.present(args.ids, index, args.index)))
        index.remove(removed)
    console.say(f"{args.index}: removed {console.counted(len(removed), 'vector')}; it now has {len(index):,}")
