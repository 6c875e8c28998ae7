"""Read numpy's .npy and .npz, and scipy's sparse .npz. Nothing is ever unpickled."""

import math
import os
import tokenize
import zipfile
import zlib
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from jlann._base import memory
from jlann._base.extras import require
from jlann._read.arrays.named import Entry, read_archive
from jlann._read.gathering import Gathering, Spool
from jlann._read.messages import excerpt, listing, reason
from jlann._read.options import Role
from jlann._read.origin import Reading
from jlann._read.rows import FileRows, are_hashes, matrix_shape, rows_per_chunk
from jlann._read.source import Source, by_row

_ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError, UnicodeError)


def read_npy(path: Path, name: str, packed: bool = False) -> Source:
    with path.open("rb") as file:
        shape, fortran, dtype = header_of(file, name)
        shape = (*shape, 1) if packed and are_hashes(shape, dtype) else shape
        vectors = FileRows(path, name, file.tell(), matrix_shape(shape, dtype, name), dtype, fortran)
        file.seek(math.prod(shape) * dtype.itemsize, os.SEEK_CUR)
        more = file.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX
    notes = [f"{name} holds several arrays, one after another, and only the first was read"] if more else []
    return Source(vectors, by_row(name), notes=notes)


def header_of(file: IO[bytes], name: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        return (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError(f"{name} has no valid .npy header: {excerpt(str(error))}") from None


def read_npz(path: Path, name: str, options: Reading, role: Role, spool: Spool) -> Source:
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            if not members:
                raise ValueError(_not_numpy(archive.namelist(), name))
            entries = {one.filename.removesuffix(".npy"): _entry(archive, one, name, spool) for one in members}
            if {"format", "shape", "data"} <= entries.keys():
                return Source(_sparse(path, name), by_row(name))
            return read_archive(entries, name, options, role)
    except _ZIP_DAMAGE as error:
        if memory.is_about_scratch(error):
            raise
        raise ValueError(f"{name} is a damaged or incomplete .npz file: {reason(error)}") from None


def _not_numpy(members: list[str], name: str) -> str:
    if "xl/workbook.xml" in members:
        return f"{name} is an Excel workbook: save the sheet as CSV"
    if any(member.endswith(".pkl") for member in members):
        return f"{name} is a PyTorch pickle, which jlann never loads: save the tensor as .safetensors or .npy"
    return f"{name} is a zip archive of {listing(members) or 'nothing'}, with no numpy array: unpack it first"


def _entry(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str, spool: Spool) -> Entry:
    label = f"{name}: {excerpt(member.filename.removesuffix('.npy'))}"
    with archive.open(member) as file:
        (shape, fortran, dtype), start = header_of(file, label), file.tell()
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > member.file_size:
        raise ValueError(f"{label} says that it has shape {shape}, but it has only {member.file_size:,} bytes")
    values = partial(_values, archive, member, dtype, label)

    def matrix() -> Any:
        rows, dim = matrix_shape(shape, dtype, label)
        if fortran:
            return values().reshape(rows, dim)
        spool.expect(rows * dim * dtype.itemsize)
        gathering, step = Gathering(spool, dtype), rows_per_chunk(dim)
        with archive.open(member) as file:
            file.read(start)
            for size in (min(step, rows - at) * dim * dtype.itemsize for at in range(0, rows, step)):
                if len(block := file.read(size)) < size:
                    raise ValueError(f"{label} is damaged: it is cut short")
                gathering.add_bytes(block, size // (dim * dtype.itemsize))
        return gathering.rows(dim)

    return Entry(shape, dtype.kind in "fiub", matrix, values)


def _values(archive: zipfile.ZipFile, member: zipfile.ZipInfo, dtype: np.dtype, label: str) -> np.ndarray:
    if dtype.hasobject:
        raise ValueError(f"{label} holds pickled objects, which jlann never loads: save it with .astype(str)")
    try:
        with archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)
    except ValueError as error:
        raise ValueError(f"{label} is damaged: {reason(error)}") from None


def _sparse(path: Path, name: str) -> Any:
    sparse = require("scipy.sparse", "sparse", f"Reading the sparse matrix in {name}")
    try:
        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # scipy's compiled code trusts the indices
        matrix_shape(matrix.shape, matrix.dtype, "it", sparse=True)
        with np.errstate(over="ignore"):
            return sparse.csr_matrix(matrix, dtype=np.float32)
    except (ValueError, KeyError, TypeError, AttributeError, MemoryError) as error:
        raise ValueError(f"{name} is not a usable sparse matrix: {reason(error)}") from None
