"""Add vectors to an index, or replace some."""

from argparse import ArgumentParser, Namespace

from jlann._cli import console, fields, files, flags, ids, indexes, sources

EXAMPLES = ["jlann add docs.jlann more.csv", "jlann add docs.jlann changed.csv --upsert"]


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    parser.add_argument("--upsert", action="store_true", help="replace the rows whose ids are in the index already")
    ids.add_argument(parser, "the ids of INPUT's rows")
    fields.add_keep(parser, "the fields that the index has")
    fields.add_fields_from(parser)
    flags.add_scheduler(parser)
    flags.add_progress(parser)
    sources.add_arguments(parser)


def run(args: Namespace) -> None:
    from jlann._read.joining import admit

    before = indexes.open_index(args)
    with files.scratch_beside(args.index):
        source = sources.open_rows(args, before)  # before the lock is taken, so that nobody waits for a long read
    sources.check_fits(source, before, args)
    for note in admit(source, sources.name(args.inputs), before.info(), args.index):
        console.note(note)
    if args.ids_from is not None:
        source.ids = ids.listed(source.count, args)
    sources.join_fields(source, args, before)
    with indexes.changing(args, "adding", before) as index, index._writer.write_lock(), sources.locating(source):
        source.ids = ids.of_source(source, index, args)
        replaced = ids.count_taken(source.ids, source, index, args)
        write = index.upsert if args.upsert else index.add
        written = write(sources.items(source), source.ids, metadata=source.checked_fields())
        done = f"added {indexes.counted(len(written) - replaced, index)}"
        if args.upsert:
            done += f" and replaced {replaced:,}"
        elif source.ids is None and len(written):
            done += f" as id {written[0]}" if len(written) == 1 else f" as ids {written[0]} to {written[-1]}"
        console.say(f"{args.index}: {done}; it now has {len(index):,}")
