"""Build an index from files of vectors."""

import os
import time
from argparse import ArgumentParser, Namespace
from typing import Any

import jlann
from jlann._base import inputs
from jlann._cli import console, fields, files, flags, ids, indexes, recipes, sources
from jlann._cli.values import flag_type, whole_number
from jlann._read import Source

EXAMPLES = [
    "jlann build docs.csv -o docs.jlann --keep title,year",
    "jlann build docs.csv -o docs.jlann --keywords title --keep year",
    "jlann build rows.npy -o rows.jlann --ids-from ids.txt --metric l2",
]


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="INDEX", help="the file to write")
    parser.add_argument(
        "--shards", type=flag_type(whole_number(1)), metavar="N", help="make INDEX a folder of N shards, using Dask"
    )
    fields.add_keep(parser, "none of a table, and all of an index")
    fields.add_fields_from(parser)
    ids.add_argument(parser, "the ids of INPUT's rows")
    flags.add_scheduler(parser, "a cluster on this machine")
    flags.add_progress(parser)
    recipes.add_arguments(parser)
    sources.add_arguments(parser)


def run(args: Namespace) -> None:
    began = time.perf_counter()
    recipes.apply(args)
    fields.keep_keywords(args)
    index, size = _write_file(args) if args.shards is None else _write_shards(args)
    console.say(
        f"{args.output}: {indexes.counted(len(index), index)} "
        f"of {inputs.counted(index.dim, 'bit' if index._options.is_binary else 'dimension')}, "
        f"{index.metric}, {console.size(size)}, built in {console.duration(time.perf_counter() - began)}"
    )


def _open_rows(args: Namespace) -> Source:
    source = sources.open_rows(args)
    if args.ids_from is not None:
        source.ids = ids.listed(source.count, args)
    sources.join_fields(source, args)
    return source


def _write_file(args: Namespace) -> tuple[Any, int]:
    if args.scheduler is not None:
        raise ValueError("--scheduler needs --shards")
    files.check_output(args.output, [*args.inputs, args.recipe, args.ids_from, args.fields_from])
    files.check_replaceable(args.output)
    with files.scratch_beside(args.output), sources.locating(source := _open_rows(args)):
        index = _build(source, args)
        with console.waiting(f"saving {args.output}", args.progress):
            index.save(args.output)
    return index, os.path.getsize(args.output)


def _write_shards(args: Namespace) -> tuple[Any, int]:
    from jlann.distributed import ShardedIndex
    from jlann.distributed._sources import Input, open_input

    ids_given = None
    if args.fields_from is not None or "keep" in args:
        source = Input.of(_open_rows(args), sources.name(args.inputs))
    else:
        with sources.reading(args):
            source = open_input(
                args.inputs, sources.read_options(args), load=indexes.load, packed=bool(getattr(args, "packed", False))
            )
        sources.noted(source)
        if args.ids_from is not None:
            ids_given = ids.listed(source.vectors.shape[0], args)
    options: dict[str, Any] = _options(source, args) | {"ids": ids_given}
    with ShardedIndex.build(source, args.output, client=args.scheduler, shards=args.shards, **options) as index:
        return index, index.info()["file_bytes"]


def _build(source: Source, args: Namespace) -> Any:
    if source.counts is None:
        return jlann.Index.build(source, **_options(source, args))
    return jlann.MultiVectorIndex.build(source, **_options_for_sets(source, args))


def _options(source: Any, args: Namespace) -> dict[str, Any]:
    from jlann._index.sources import metric_of

    file_metric = source.metric
    options: dict[str, Any] = recipes.index_options(args) | {"metric": metric_of(source, getattr(args, "metric", None))}
    if "keywords" in options:
        options["keywords"] = [fields.field_name(name, source.fields or {}) for name in options["keywords"]]
    if file_metric not in (None, options["metric"]):
        console.note(f"{sources.name(args.inputs)} is meant for {file_metric}, but the index uses {options['metric']}")
    return options | {"progress": console.wants_progress(args.progress)}


def _options_for_sets(source: Source, args: Namespace) -> dict[str, Any]:
    options, name = recipes.index_options(args), sources.name(args.inputs)
    for option in options:
        if option not in ("storage", "keywords", "language", "seed", "description", "threads"):
            raise ValueError(f"{name} holds sets of vectors, to which {recipes.flag(option)} does not apply")
    if source.metric not in (None, "chamfer"):
        console.note(f"{name} is meant for {source.metric}, but sets of vectors are searched by the Chamfer sum")
    return options | {"progress": console.wants_progress(args.progress)}
