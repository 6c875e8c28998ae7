"""Add vectors to an index."""

from argparse import ArgumentParser, Namespace

from jlann._cli import console, files, flags, ids, sources


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    flags.add_progress(parser)
    sources.add_arguments(parser)


def run(args: Namespace) -> None:
    files.open_index(args.index)  # a wrong name is refused before a long read,
    source = sources.open_source(args, "train")  # and nobody waits for the lock during one
    with files.changing(args.index, args.progress) as index:
        sources.check_fits(source, index, args)
        with sources.locating(source), console.waiting("adding", args.progress):
            added = index.add(sources.items(source), ids=ids.absent(source, index, args.index))
    numbered = f" as ids {added[0]} to {added[-1]}" if source.ids is None and len(added) else ""
    count = console.counted(len(added), sources.noun(index))
    console.say(f"{args.index}: added {count}{numbered}; it now has {len(index):,}")
