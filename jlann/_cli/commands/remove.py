"""Remove vectors from an index."""

from argparse import ArgumentParser, Namespace
from typing import Any

from jlann._cli import console, fields, flags, ids, indexes

EXAMPLES = [
    "jlann remove docs.jlann doc7 doc8",
    "jlann remove docs.jlann --ids-from ids.txt",
    "jlann remove docs.jlann --where 'year<2010' --dry-run",
]


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    parser.add_argument("ids", nargs="*", metavar="ID", help="ids to remove; put -- before any that starts with a dash")
    ids.add_argument(parser, "ids to remove")
    fields.add_where(parser)
    parser.add_argument("--dry-run", action="store_true", help="say how many rows would go, and change nothing")
    flags.add_scheduler(parser)
    flags.add_progress(parser)


def run(args: Namespace) -> None:
    if bool(args.where) == (bool(args.ids) or args.ids_from is not None):
        raise flags.UsageError("say what to remove: either ids (ID or --ids-from) or a filter (--where)")
    before = indexes.open_index(args)
    where, named = fields.where(before, args, removing=True), ids.named(args)

    def chosen(index: Any) -> Any:
        return index.select(where) if args.where else list(set(ids.present(named, index, args)))

    if args.dry_run:
        count = len(chosen(before))
        console.say(f"{args.index}: would remove {indexes.counted(count, before)}, leaving {len(before) - count:,}")
        return
    with indexes.changing(args, "removing", before) as index, index._writer.write_lock():
        index.remove(removed := chosen(index))
        console.say(f"{args.index}: removed {indexes.counted(len(removed), index)}; it now has {len(index):,}")
