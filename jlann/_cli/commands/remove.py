"""Remove vectors from an index."""

from argparse import ArgumentParser, Namespace

from jlann._cli import console, fields, flags, ids, indexes

EXAMPLES = [
    "jlann remove docs.jlann doc7 doc8",
    "jlann remove docs.jlann --ids-from ids.txt",
    "jlann remove docs.jlann --where 'year<2010'",
]


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    parser.add_argument("ids", nargs="*", metavar="ID", help="ids to remove; put -- before any that starts with a dash")
    ids.add_argument(parser, "ids to remove")
    fields.add_where(parser)
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    if bool(args.where) == (bool(args.ids) or args.ids_from is not None):
        raise flags.UsageError("say what to remove: either ids (ID or --ids-from) or a filter (--where)")
    before = indexes.open_changeable(args)
    where, named = fields.where(before, args), ids.named(args)
    with indexes.changing(args, "removing") as index, index._turn():
        removed = index.select(where) if args.where else list(set(ids.present(named, index, args)))
        index.remove(removed)
        console.say(f"{args.index}: removed {indexes.counted(len(removed), index)}; it now has {len(index):,}")
