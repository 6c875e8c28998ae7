"""Read the two families of bare little-endian binary files.

.fvecs .ivecs .bvecs                 each row is an int32 dimension, then that many numbers
.fbin .f16bin .ibin .u8bin .i8bin    two uint32, the rows and the dimension, then all the numbers
"""

import struct
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from jlann._base.inputs import counted
from jlann._read.rows import DecodedRows, FileRows, check_width
from jlann._read.source import Source, by_row

VECS_TYPES = {"fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1"}
BIN_TYPES = {"fbin": "<f4", "f16bin": "<f2", "ibin": "<i4", "u8bin": "u1", "i8bin": "i1"}


def read_vecs(path: Path, name: str, form: str) -> Source:
    dtype, size = np.dtype(VECS_TYPES[form]), path.stat().st_size
    (dim,) = _header(path, name, "<i")
    row_bytes = 4 + dim * dtype.itemsize
    if dim < 1 or row_bytes > size:
        raise ValueError(f"{name} is not a .{form} file: it starts with the dimension {dim:,}, and has {size:,} bytes")
    check_width(dim, name)
    stored = FileRows(path, name, 0, (size // row_bytes, row_bytes), np.dtype("u1"))
    vectors = DecodedRows(stored, dim, dtype, partial(_without_dimensions, name, dim, dtype))
    if size % row_bytes:
        raise ValueError(
            f"{name}, row {len(stored)}: the file ends within a row of {counted(dim, 'number')}: "
            "it is cut short, or its rows differ in dimension"
        )
    return Source(vectors, by_row(name))


def _without_dimensions(name: str, dim: int, dtype: np.dtype, block: np.ndarray, first_row: int) -> np.ndarray:
    dims = block[:, :4].view("<i4")[:, 0]
    if (dims != dim).any():
        row = int(np.argmax(dims != dim))
        raise ValueError(f"{name}, row {first_row + row}: dimension {dims[row]}, but the first row has {dim}")
    return block[:, 4:].view(dtype)


def read_bin(path: Path, name: str, form: str) -> Source:
    dtype = np.dtype(BIN_TYPES[form])
    rows, dim = _header(path, name, "<II")
    size = path.stat().st_size
    if form in ("fbin", "ibin"):
        refuse_truth(name, rows, dim, size)
    vectors = FileRows(path, name, 8, (rows, dim), dtype)
    if dim == 0 or size - 8 != rows * dim * dtype.itemsize:
        raise ValueError(
            f"{name} says that it has {counted(rows, 'row')} of {counted(dim, f'{dtype.name} number')}, which does not "
            f"match its {size:,} bytes: if they are of another type, name the form with --input-format"
        )
    check_width(dim, name)
    return Source(vectors, by_row(name))


def refuse_truth(name: str, queries: int, k: int, size: int | None) -> None:
    """Big-ANN's truth files have the same header as its vectors, and then an id and a distance for each neighbour."""
    if queries and k and size == 8 + 8 * queries * k:
        raise ValueError(
            f"{name} has the size of a Big-ANN truth file, with {counted(k, 'neighbour')} for each query, and not of "
            "vectors: give the base or the query file, and jlann eval finds the true neighbours by itself"
        )


def _header(path: Path, name: str, layout: str) -> tuple[int, ...]:
    with path.open("rb") as file:
        return header_of(file, name, layout)


def header_of(file: IO[bytes], name: str, layout: str) -> tuple[int, ...]:
    header = file.read(struct.calcsize(layout))
    if len(header) < struct.calcsize(layout):
        raise ValueError(f"{name} ends within its header")
    return struct.unpack(layout, header)
