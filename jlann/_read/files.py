"""Open files of any form: hand each to its reader, and join what they give."""

import os
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jlann._read.arrays.numpy_files import read_npy, read_npz
from jlann._read.arrays.raw import BIN_TYPES, VECS_TYPES, read_bin, read_vecs
from jlann._read.arrays.safetensors import read_safetensors
from jlann._read.arrow.parquet import ParquetRows, ParquetTable, read_parquet
from jlann._read.csv.file import read_csv
from jlann._read.forms import form_of
from jlann._read.ids import refuse_repeats
from jlann._read.joining import join
from jlann._read.json.file import read_json
from jlann._read.options import ReadOptions, Role
from jlann._read.rows import Rows, rows_per_chunk
from jlann._read.source import Source
from jlann._read.streams import open_input, spooled
from jlann._read.text.words import read_binary_words, read_words

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_STREAM_READERS = {
    "csv": read_csv,
    "tsv": read_csv,
    "json": read_json,
    "jsonl": read_json,
    "glove": read_words,
    "word2vec": read_words,
    "word2vec-binary": read_binary_words,
}
_NO_OPTIONS = ReadOptions()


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

    Returns ``(vectors, ids)``. The vectors are a float32 array, or a scipy CSR matrix for a sparse .npz. The ids are
    int64 if all are plain integers, an object array of str otherwise, and None if the file has none. A bad row or an
    ambiguous file raises ValueError, and what was left out or guessed is told in a warning.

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
    source = open_vectors(path, options)
    vectors = _load(source)
    if source.counts is not None:
        source.notes.append(f"the vectors form {len(source.counts):,} sets, and are returned one set after another")
        source.ids = None if source.ids is None else np.repeat(source.ids, source.counts)
    for note in source.notes:
        warnings.warn(note, stacklevel=2)
    return vectors, source.ids


def open_vectors(paths: Paths, options: ReadOptions = _NO_OPTIONS, role: Role = "train") -> Source:
    """Open files as one source. `role` says which part of a benchmark set is meant."""
    names = _expand(paths)
    source = join([_open_one(name, options, role) for name in names], names)
    if source.ids is not None:
        starts = None if source.counts is None else np.cumsum(source.counts) - source.counts
        refuse_repeats(source.ids, source.locate if starts is None else lambda at: source.locate(int(starts[at])))
    return source


def open_parquet(paths: Paths, options: ReadOptions = _NO_OPTIONS) -> ParquetRows:
    """Open Parquet files without reading them."""
    return ParquetRows([ParquetTable(Path(name).resolve(strict=True), name, options) for name in _expand(paths)])


def _expand(paths: Paths) -> list[str]:
    """The files that are meant. A folder stands for the Parquet files in it, as Spark and Dask write them."""
    names = []
    for path in paths if isinstance(paths, Iterable) and not isinstance(paths, str | bytes) else [paths]:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"a path must be a string or a Path, not {type(path).__name__}")
        name = os.fspath(path)
        names += _parquet_parts(name) if name != "-" and os.path.isdir(name) else [name]
    if not names:
        raise ValueError("no file to read was given")
    if names.count("-") > 1:
        raise ValueError("standard input can be read only once")
    return names


def _parquet_parts(folder: str) -> list[str]:
    parts = [
        str(path)
        for path in Path(folder).rglob("*.[pP][aA][rR][qQ][uU][eE][tT]")
        if path.is_file() and not any(step.startswith((".", "_")) for step in path.relative_to(folder).parts)
    ]
    if not parts:
        raise ValueError(f"{folder} is a folder with no Parquet files: name the files to read")
    return sorted(parts, key=lambda part: re.sub(r"\d+", lambda digits: digits[0].zfill(20), part))


def _open_one(path: str, options: ReadOptions, role: Role) -> Source:
    with open_input(path) as file:
        form = form_of(file, options)
        if form in _STREAM_READERS:
            return _STREAM_READERS[form](file, options)
        if file.path:
            return _open_on_disk(form, file.path, file.name, options, role)
        with spooled(file) as copy:
            source = _open_on_disk(form, copy, file.name, options, role)
            if isinstance(source.vectors, Rows):
                source.vectors = np.asarray(source.vectors)
            return source


def _open_on_disk(form: str, path: Path, name: str, options: ReadOptions, role: Role) -> Source:
    if form in VECS_TYPES:
        return read_vecs(path, name, form)
    if form in BIN_TYPES:
        return read_bin(path, name, form)
    if form == "npy":
        return read_npy(path, name)
    if form == "parquet":
        return read_parquet(path, name, options)
    if form == "hdf5":
        from jlann._read.arrays.hdf5 import read_hdf5  # h5py is slow to import

        return read_hdf5(path, name, options, role)
    return (read_npz if form == "npz" else read_safetensors)(path, name, options, role)


def _load(source: Source) -> Any:
    """All the vectors in memory as float32, checked to be finite."""
    vectors = source.vectors
    if isinstance(vectors, Rows | np.ndarray):
        with np.errstate(over="ignore"):
            vectors = np.asarray(vectors, np.float32, order="C")
    if (row := _first_row_not_finite(vectors)) is not None:
        raise ValueError(f"{source.locate(row)}: a number is NaN, infinite or too large for float32")
    return vectors


def _first_row_not_finite(vectors: Any) -> int | None:
    """Of an array or a CSR matrix."""
    if not isinstance(vectors, np.ndarray):
        finite = np.isfinite(vectors.data)
        return None if finite.all() else int(np.searchsorted(vectors.indptr, finite.argmin(), side="right")) - 1
    step = rows_per_chunk(vectors.shape[1])
    for start in range(0, len(vectors), step):
        finite = np.isfinite(vectors[start : start + step]).all(axis=1)
        if not finite.all():
            return start + int(finite.argmin())
    return None
