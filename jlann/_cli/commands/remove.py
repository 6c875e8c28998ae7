"""Remove vectors from an index."""

from argparse import ArgumentParser, Namespace

from jlann._cli import console, flags, ids, indexes

EXAMPLES = ["jlann remove docs.jlann doc7 doc8", "jlann remove docs.jlann --ids-from ids.txt"]


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    parser.add_argument("ids", nargs="*", metavar="ID", help="ids to remove; put -- before any that starts with a dash")
    ids.add_argument(parser, "ids to remove")
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    if not args.ids and args.ids_from is None:
        raise flags.UsageError("say what to remove: give an ID or --ids-from")
    before = indexes.open_changeable(args)
    removed = list(dict.fromkeys(ids.present(before, args)))
    with indexes.changing(args) as index:
        index.remove(removed)
        total = len(index)
    console.say(f"{args.index}: removed {indexes.counted(len(removed), before)}; it now has {total:,}")
