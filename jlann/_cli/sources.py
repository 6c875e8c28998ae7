"""The INPUT and QUERIES of a command."""

from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import fields, replace
from typing import Any

from jlann import _read
from jlann._base.inputs import FieldError, RowError, counted
from jlann._cli import console
from jlann._cli.indexes import holds_sets, load
from jlann._read import ReadOptions, Source
from jlann._read.origin import Origin, plain_name
from jlann._read.packing import conform

_OF_TABLE = ("id_column", "decimal", "encoding")  # the flags that are for --fields-from, where that is given


def add_arguments(parser: ArgumentParser, metavar: str = "INPUT", *, required: bool = True) -> None:
    about = "files of vectors: HDF5, .npy, CSV, JSON Lines, Parquet, an index and more; - is standard input"
    parser.add_argument("inputs", nargs="+" if required else "*", default=[], metavar=metavar, help=about)
    add_read_options(parser, metavar)


def add_read_options(parser: ArgumentParser, metavar: str) -> None:
    group = parser.add_argument_group(f"reading {metavar}", "Needed only where a file leaves the matter open.")
    for option in fields(ReadOptions):
        group.add_argument(f"--{option.name.replace('_', '-')}", default=SUPPRESS, **option.metadata)


def read_options(args: Namespace) -> ReadOptions:
    return ReadOptions(**{option.name: getattr(args, option.name, None) for option in fields(ReadOptions)})


def open_rows(args: Namespace, index: Any = None, *, offers_keep: bool = True) -> Source:
    """INPUT, with the fields that --keep names. For an existing index, it is read as that index's first rows were."""
    kinds = dict.fromkeys(getattr(args, "keywords", ()), "text") if index is None else index.info()["fields"]
    origin = None if index is None else _keeping(kinds, Origin.of(index._origin))
    keep, options = getattr(args, "keep", None), read_options(args)
    if getattr(args, "fields_from", None) is not None:
        keep, options = None, replace(options, **dict.fromkeys(_OF_TABLE))
        origin, offers_keep = origin and origin | {"keep": None}, False
    source = _read.open_vectors(
        args.inputs,
        options,
        origin=origin,
        keep=keep,
        kinds=kinds,
        offers_keep=offers_keep,
        keep_is_implied=not _asked_to_keep(args),
        packed=bool(getattr(args, "packed", False)) if index is None else index._options.packed,
        progress=console.wants_progress(args.progress),
        load=load,
    )
    return noted(source)


def join_fields(source: Source, args: Namespace, index: Any = None) -> None:
    """Those of --fields-from, once the source has its ids."""
    if args.fields_from is None:
        return
    from jlann._read.beside import join_table

    if args.fields_from == "-" and "-" in (*args.inputs, args.ids_from):
        raise ValueError("standard input can be read only once")
    options = ReadOptions(**{name: getattr(args, name, None) for name in _OF_TABLE})
    kinds = {} if index is None else index.info()["fields"]
    with console.waiting(f"reading {name([args.fields_from])}", args.progress):
        notes = join_table(source, args.fields_from, options, _asked_to_keep(args), kinds)
    for note in notes:
        console.note(note)


def _asked_to_keep(args: Namespace) -> str | None:
    """--keywords implies a --keep, which must not cost an index or a table of fields all its other fields."""
    return None if getattr(args, "keep_is_implied", False) else getattr(args, "keep", None)


def _keeping(fields: Iterable[str], origin: Origin) -> dict[str, Any] | None:
    """Columns that are named like the index's fields are kept, also if those fields did not come from --keep."""
    names = [name for name in fields if "," not in name and not name.isdigit()]  # which --keep could not name
    return replace(origin, keep=origin.keep if plain_name(origin.keep or "") == "all" else ",".join(names)).to_dict()


def open_queries(args: Namespace, index: Any) -> Source:
    with reading(args):
        source = _read.open_vectors(
            args.inputs,
            read_options(args),
            "test",
            origin=index._origin,
            queries=True,
            packed=index._options.packed,
            load=load,
        )
    return noted(source)


def reading(args: Namespace) -> AbstractContextManager[None]:
    return console.waiting(f"reading {name(args.inputs)}", args.progress)


def noted(source: Any) -> Any:
    """Tell the user what a reader guessed or left out."""
    for note in source.notes:
        console.note(note)
    return source


def name(paths: Sequence[str]) -> str:
    """What messages call these files."""
    first = "standard input" if paths[0] == "-" else paths[0]
    return first if len(paths) == 1 else f"{first} (and {counted(len(paths) - 1, 'other file')})"


def items(source: Source, what: str = "document") -> Any:
    """A source as an index takes it: whole, so that the index can keep its columns' names, or else as sets."""
    if source.counts is None:
        return source
    from jlann._multivector.sets import Sets

    return Sets(source.vectors, source.counts, what)


def check_fits(source: Source, index: Any, args: Namespace) -> None:
    """Refuse vectors that this index can neither hold nor be searched with."""
    if source.counts is not None and not holds_sets(index):
        raise ValueError(f"{name(args.inputs)} holds sets of vectors, but {args.index} holds single ones")
    if source.counts is None and holds_sets(index):
        raise ValueError(f"{args.index} holds sets of vectors, but {name(args.inputs)} has no array of counts")
    conform(source, packed := index._options.packed)
    if (dim := source.vectors.shape[1]) != index._options.width:
        numbers = counted(dim, "byte" if packed else "number")
        raise ValueError(f"{name(args.inputs)} has vectors of {numbers}, but {args.index} has {index._options.width:,}")


@contextmanager
def locating(source: Source, first_row: int = 0) -> Iterator[None]:
    """Report a bad row by its file and line. Rows inside the block are counted from `first_row`."""
    try:
        yield
    except RowError as error:
        field = f", {error.what}" if isinstance(error, FieldError) else ""
        raise ValueError(f"{source.locate(first_row + error.row)}{field}: {error.fault}") from None
