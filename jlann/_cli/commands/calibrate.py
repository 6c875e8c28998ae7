"""Tune an index to real queries, so that --recall holds for queries unlike its rows."""

from argparse import ArgumentParser, Namespace

from jlann._cli import console, flags, indexes, queries, sources

EXAMPLES = ["jlann calibrate docs.jlann queries.npy"]


def add_arguments(parser: ArgumentParser) -> None:
    flags.add_index(parser)
    flags.add_progress(parser)
    sources.add_arguments(parser, "QUERIES")


def run(args: Namespace) -> None:
    before = indexes.open_index(args)
    if not hasattr(before, "calibrate"):
        raise ValueError(f"{args.index} is a folder of shards, which cannot be calibrated")
    asked = queries.from_source(sources.open_queries(args, before), before, args)
    with indexes.changing(args, "calibrating", before) as index:
        index.calibrate(asked.batch(0, len(asked)))
    console.say(f"{args.index}: calibrated to the queries in {sources.name(args.inputs)}")
