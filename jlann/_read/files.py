"""Open files of any form: hand each to its reader, and join what they give."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from jlann._base import bits
from jlann._base.inputs import counted
from jlann._base.progress import progress_bar
from jlann._read.arrays.numpy_files import read_npy, read_npz
from jlann._read.arrays.raw import BIN_TYPES, VECS_TYPES, read_bin, read_vecs
from jlann._read.arrays.safetensors import read_safetensors
from jlann._read.arrow.parts import ParquetRows
from jlann._read.arrow.table import ArrowTable
from jlann._read.csv.file import read_csv
from jlann._read.folders import Part, Paths, expand, is_sharded
from jlann._read.forms import TABLES, arrow_form, form_of, with_encoding
from jlann._read.gathering import Spool, gathered
from jlann._read.ids import NO_IDS, OTHER_IDS, refuse_repeats
from jlann._read.indexes.exported import read_exported
from jlann._read.indexes.faiss import read_faiss
from jlann._read.joining import align, join
from jlann._read.json.file import read_json
from jlann._read.messages import listing
from jlann._read.options import ReadOptions, Role
from jlann._read.origin import Origin, Reading, plain_name
from jlann._read.packing import conform
from jlann._read.rows import Rows
from jlann._read.source import Source
from jlann._read.spooling import spooled
from jlann._read.streams import Input, Reached, open_input
from jlann._read.tables.choice import keeps_all, names_to_keep
from jlann._read.tables.columns import Column, find, look_up, within
from jlann._read.tables.fields import check_fields, join_fields
from jlann._read.text.hexadecimal import read_hex
from jlann._read.text.words import read_binary_words, read_words
from jlann._read.unpacking import open_index

_STREAM_READERS = {
    "csv": read_csv,
    "tsv": read_csv,
    "json": read_json,
    "jsonl": read_json,
    "hex": read_hex,
    "glove": read_words,
    "word2vec": read_words,
    "word2vec-binary": read_binary_words,
}
_NO_OPTIONS = ReadOptions()

Load = Callable[[str], Any]


def read_vectors(
    path: Paths,
    *,
    id_column: str | int | None = None,
    vector_column: str | int | None = None,
    skip_columns: str | Iterable[str | int] | None = None,
    dataset: str | None = None,
    input_format: str | None = None,
    header: bool | str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> tuple[Any, np.ndarray | None]:
    """Read vectors from a file, a list of files, or standard input ("-"). docs/formats.md lists the forms.

    Returns ``(vectors, ids)``. The vectors are a float32 array, or a scipy CSR matrix for a sparse .npz, or uint8 for
    packed bits. The ids are int64 if all are plain integers, an object array of str otherwise, and None if the file
    has none. A bad row or an ambiguous file raises ValueError, and what was left out or guessed is told in a warning.

    Args:
        id_column: the column or array of ids: its name, its position from 1, or "none".
        vector_column: the column that holds a whole vector in each cell.
        skip_columns: columns that are not dimensions, or "none" to keep every column of numbers.
        dataset: the array to read from an HDF5, .npz or .safetensors file.
        input_format: the form, such as "csv" or "fvecs", where neither the name nor the content tells.
        header: whether the first row of a text file is a header.
        decimal: the decimal mark, "." or ",".
        encoding: the encoding of a text file, such as "cp1251".
    """
    if skip_columns is not None and not isinstance(skip_columns, str):
        skip_columns = ",".join(map(str, skip_columns))
    options = ReadOptions(
        id_column=str(id_column) if isinstance(id_column, int) else id_column,
        vector_column=str(vector_column) if isinstance(vector_column, int) else vector_column,
        skip_columns=skip_columns,
        dataset=dataset,
        input_format=input_format,
        header=("yes" if header else "no") if isinstance(header, bool) else header,
        decimal=decimal,
        encoding=encoding,
    )
    source = open_vectors(path, options, in_memory=True)
    vectors = bits.Unpacked(source.vectors, None).packed(0, None) if source.packed else _load(source)
    if source.counts is not None:
        source.notes.append(
            f"the vectors form {counted(len(source.counts), 'set')}, and are returned one set after another"
        )
        source.ids = None if source.ids is None else np.repeat(source.ids, source.counts)
    for note in source.notes:
        warnings.warn(note, stacklevel=2)
    return vectors, source.ids


def open_vectors(
    paths: Paths,
    options: ReadOptions = _NO_OPTIONS,
    role: Role = "train",
    *,
    origin: Mapping[str, Any] | None = None,
    keep: str | None = None,
    kinds: Mapping[str, str] | None = None,
    keep_is_implied: bool = False,
    offers_keep: bool = False,
    queries: bool = False,
    packed: bool = False,
    in_memory: bool = False,
    progress: bool = False,
    load: Load | None = None,
) -> Source:
    """Open files as one source.

    Args:
        role: which part of a benchmark set is meant.
        origin: that of the index which the rows are for. They are read as its first rows were, and aligned by name.
        keep: the columns to read as fields: names between commas, "all" or "none". Left out, those of the origin.
        kinds: those of the index's fields, as which the columns of the same names are read.
        keep_is_implied: whether `keep` is only what other options need, so that an index still brings all its fields.
        offers_keep: whether the user could have given `keep`, so that a note on columns left out may advise it.
        queries: whether the rows will be searched for, and not stored. The role "test" implies it.
        packed: whether the rows are for a packed index.
        in_memory: whether rows that cannot be left in their file are kept in memory however many they are, as queries
            are. Otherwise they go to a scratch file.
        load: opens a jlann index. The readers lie below the indexes, and cannot do that themselves.
    """
    saved = Origin.of(origin)
    reading = Reading(
        **asdict(options),
        origin=saved,
        queries=queries or role == "test",
        keep=saved.keep if keep is None else None if plain_name(keep) == "none" else keep,
        kinds=kinds or {},
        keep_required=keep is not None,
        asked_to_keep=None if keep_is_implied else keep,
        offers_keep=offers_keep,
        packed=packed,
    )
    files, notes = expand(paths)
    names, spool = [file.name for file in files], Spool(spills=not (in_memory or reading.queries))
    sizes = [os.path.getsize(file.path) if os.path.isfile(file.path) else 0 for file in files]  # 0 for a pipe
    parts: list[Source] = []
    step = "reading standard input" if files[0].path == "-" else "reading input"
    with progress_bar(progress, step, sum(sizes) if all(sizes) else None, "B") as advance:
        for file, size in zip(files, sizes, strict=True):
            options_now = replace(reading, keep_required=False) if parts else reading
            parts.append(_open_one(file, options_now, role, load, spool, reached := _reaching(advance)))
            reached(size)
    for part, name in zip(parts, names, strict=True):
        align(part, name, reading.origin, "the index")
        part.notes += _fields_lacking(part, name, reading)
    if packed or len({bool(part.packed) for part in parts}) > 1:  # several forms are joined as the index takes them
        for part in parts:
            conform(part, packed)
    fields = join_fields(parts, names, reading)

    source = join(parts, names)
    source.notes[:0], source.fields = notes, fields or None
    by_position = any(name.isdigit() for name in names_to_keep(reading))  # which a later file may not share
    source.layout = replace(source.layout, keep=",".join(fields) if by_position else reading.keep)
    if source.ids is not None:
        starts = None if source.counts is None else np.cumsum(source.counts) - source.counts
        locate = source.locate if starts is None else lambda at: source.locate(int(starts[at]))
        has_columns = (source.layout.vector or source.layout.dimensions) and source.settings is None
        refuse_repeats(source.ids, locate, OTHER_IDS if has_columns else NO_IDS)
    return source


def open_parquet(paths: Paths, options: ReadOptions = _NO_OPTIONS) -> ParquetRows:
    """Open Parquet or Arrow files without reading them."""
    reading, (files, notes) = Reading(**asdict(options)), expand(paths)
    places = [(Path(file.path).resolve(strict=True), file) for file in files]
    rows = ParquetRows([ArrowTable(at, file, arrow_form(at) or "parquet", reading) for at, file in places], notes)
    rows.origin = _with_options(Origin.of(rows.origin), options, None).to_dict()
    return rows


def _with_options(layout: Origin, options: ReadOptions, suffix: str | None) -> Origin:
    """The options that name columns are in the layout already, as the columns that they chose."""
    names = ("id_column", "dataset", "input_format", "header", "decimal", "encoding")
    return replace(layout, suffix=options.input_format and suffix, **{name: getattr(options, name) for name in names})


def _fields_lacking(source: Source, name: str, options: Reading) -> list[str]:
    if options.queries or not options.keep or not source.vectors.shape[0]:
        return []
    if source.fields is None:
        return [f"{name} has no columns to keep as fields"]
    found = [f".{plain_name(field)}." for field in source.fields]
    names = [name for name in names_to_keep(options) if not name.isdigit()]
    lacking = [name for name in names if not any(f".{plain_name(name)}." in field for field in found)]
    return [f"{name} has no {listing(lacking)} to keep"] if lacking else []


def _reaching(advance: Callable[[int], Any]) -> Reached:
    done = 0

    def reached(size: int) -> None:
        nonlocal done
        advance(max(size - done, 0))
        done = max(size, done)

    return reached


def _open_one(part: Part, options: Reading, role: Role, load: Load | None, spool: Spool, reached: Reached) -> Source:
    if is_sharded(part.path):
        return _narrowed(_open_index(part.path, load), part.name, options)
    with open_input(part.path, spool, reached) as file:
        reading = with_encoding(file, options)
        form = form_of(file, reading)
        if form == "jlann" and not file.path:
            raise ValueError(f"{file.name} is a jlann index, which cannot be read compressed or from a pipe")
        if form == "jlann":
            return _narrowed(_open_index(part.path, load), file.name, options)
        if not part.partition and (exported := read_exported(file, form, reading)):
            return _narrowed(exported, file.name, options)
        if form not in TABLES and options.keep and options.keep_required and not keeps_all(options):
            raise ValueError(f"{file.name} has no columns for --keep: they are in CSV, JSON, Parquet and Arrow files")
        if form == "faiss":
            source = _narrowed(read_faiss(file), file.name, options)
        elif form in _STREAM_READERS:
            source = _STREAM_READERS[form](file, reading)
        else:
            with nullcontext(file.path) if file.path else spooled(file, form) as path:
                source = _open_on_disk(form, path, part, reading, role, file)
                if not file.path and isinstance(source.vectors, Rows) and source.vectors.pickles:  # as a path
                    source.vectors = gathered(source.vectors, spool)
        source.layout = _with_options(source.layout, options, file.suffix)
        check_fields(source, file.name, drop=keeps_all(options))
        return source


def _open_index(path: str, load: Load | None) -> Source:
    if not load:
        raise ValueError(f"{path} is a jlann index: open it as one, and index.get(index.ids) gives its rows")
    return open_index(load(path), path)


def narrowed(source: Source, keep: str | None) -> Source:
    """The rows of an open index, with just these of its fields."""
    options = Reading(keep=keep, asked_to_keep=keep, keep_required=True)
    return _narrowed(source, "the other index", options) if keep else source


def _narrowed(source: Source, name: str, options: Reading) -> Source:
    """The rows of an index, without the ids and fields that the user does not want."""
    if not options.wants_ids:
        source.ids = None
    elif options.id_column or options.vector_column or options.skip_columns or options.dataset:
        raise ValueError(f"{name} is an index, and has no columns to choose from: only --id-column none applies")
    if options.queries or plain_name(options.asked_to_keep or "") == "none":
        source.fields = None
    elif options.asked_to_keep and source.fields is not None and not keeps_all(options):
        columns = [Column(at, field, "text", [], "." in field) for at, field in enumerate(source.fields)]
        look = find if options.keep_required else look_up
        kept: list[Any] = []
        for wanted in names_to_keep(options):
            kept += within(columns, wanted) or [look(columns, wanted, "--keep")]
        source.fields = {str(column.name): source.fields[str(column.name)] for column in kept if column}
    if settings := source.settings:
        if keywords := tuple(field for field in settings.pop("keywords", ()) if field in (source.fields or {})):
            settings["keywords"] = keywords
        else:
            settings.pop("language", None)
    return source


def _open_on_disk(form: str, path: Path, part: Part, options: Reading, role: Role, file: Input) -> Source:
    name = part.name
    if form in VECS_TYPES:
        return read_vecs(path, name, form)
    if form in BIN_TYPES:
        return read_bin(path, name, form)
    if form == "npy":
        return read_npy(path, name, options.packed)
    if form in ("parquet", "arrow"):
        return ArrowTable(path, part, form, options).read(file)
    if form == "hdf5":
        from jlann._read.arrays.hdf5 import read_hdf5  # h5py is slow to import

        return read_hdf5(path, name, options, role)
    return (
        read_npz(path, name, options, role, file.spool)
        if form == "npz"
        else read_safetensors(path, name, options, role)
    )


def _load(source: Source) -> Any:
    """All the vectors in memory as float32, checked to be finite."""
    vectors = source.vectors
    if isinstance(vectors, Rows | np.ndarray):
        with np.errstate(over="ignore"):
            vectors = np.asarray(vectors, np.float32, order="C")
    with np.errstate(invalid="ignore"):
        if isinstance(vectors, np.ndarray):  # a sum in float64 is finite if all its terms are, and takes no memory
            bad = np.flatnonzero(~np.isfinite(vectors.sum(axis=1, dtype=np.float64)))
        else:
            bad = np.searchsorted(vectors.indptr, np.flatnonzero(~np.isfinite(vectors.data)), side="right") - 1
    if len(bad):
        raise ValueError(f"{source.locate(int(bad[0]))}: a number is NaN, infinite or too large for float32")
    return vectors
