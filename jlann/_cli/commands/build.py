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
        f"{args.output}: {console.counted(len(index), sources.noun(index))} "
        f"of {console.counted(index.dim, 'dimension')}, "
        f"{index.metric}, {os.path.getsize(args.output) / 1e6:,.1f} MB, built in {time.perf_counter() - began:.1f} s"
    )


def _build(source: Source, args: Namespace) -> Any:
    if source.counts is not None:
        return _build_sets(source, args)
    options: dict[str, Any] = {"metric": source.metric or "cosine"} | recipes.index_options(args)
    if source.metric not in (None, options["metric"]):
        console.note(
            f"{sources.name(args.inputs)} is meant for {source.metric}, but the index uses {options['metric']}"
        )
    progress = console.wants_progress(args.progress)
    return jlann.Index.build(source.vectors, ids=source.ids, progress=progress, **options)


def _build_sets(source: Source, args: Namespace) -> Any:
    options, name = recipes.index_options(args), sources.name(args.inputs)
    for option in options:
        if option not in ("storage", "seed", "threads"):
            raise ValueError(f"{name} holds sets of vectors, to which --{option.replace('_', '-')} does not apply")
    if source.metric not in (None, "chamfer"):
        console.note(f"{name} is meant for {source.metric}, but sets of vectors are searched by the Chamfer sum")
    progress = console.wants_progress(args.progress)
    return jlann.MultiVectorIndex.build(sources.items(source), ids=source.ids, progress=progress, **options)
