"""Build an index from files of vectors."""

import os
import time
from argparse import ArgumentParser, Namespace
from typing import Any

import jlann
from jlann._cli import console, files, flags, recipes, sources
from jlann._read import Source


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="INDEX", help="the file to write")
    flags.add_progress(parser)
    recipes.add_arguments(parser)
    sources.add_arguments(parser)


def run(args: Namespace) -> None:
    began = time.perf_counter()
    recipes.apply(args)
    files.check_output(args.output, [*args.inputs, args.recipe])
    source = sources.open_source(args, "train")
    with files.scratch_beside(args.output), sources.locating(source):
        index = _build(source, args)
        files.save_index(index, args.output, args.progress)
    console.say(
        f"{args.output}: {console.counted(len(index), 'vector')} of {console.counted(index.dim, 'dimension')}, "
        f"{index.metric}, {os.path.getsize(args.output) / 1e6:,.1f} MB, built in {time.perf_counter() - began:.1f} s"
    )


def _build(source: Source, args: Namespace) -> Any:
    if source.counts is not None:
        raise ValueError(f"{sources.name(args.inputs)} holds sets of vectors, which jlann build does not index")
    options: dict[str, Any] = {"metric": source.metric or "cosine"} | recipes.index_options(args)
    if source.metric not in (None, options["metric"]):
        console.note(
            f"{sources.name(args.inputs)} is meant for {source.metric}, but the index uses {options['metric']}"
        )
    progress = console.wants_progress(args.progress)
    return jlann.Index.build(source.vectors, ids=source.ids, progress=progress, **options)
