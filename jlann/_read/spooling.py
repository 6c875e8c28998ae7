"""Copy a compressed or piped file to disk for the readers that must seek, and no further than its header declares."""

import io
import math
import shutil
import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jlann._base import memory
from jlann._read.arrays import numpy_files, raw, safetensors
from jlann._read.forms import SIGNATURES
from jlann._read.rows import CHUNK_BYTES, check_width, matrix_shape
from jlann._read.streams import Input

_LOOK_PAST = 1 << 16  # bytes read past the declared end: enough to reach gzip's checksum, and to see that more follows


@contextmanager
def spooled(file: Input, form: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="jlann-", dir=memory.scratch_place()) as folder:
        path = Path(folder, "input")
        with path.open("wb") as copy:
            if form in raw.VECS_TYPES:
                _copy_rows(file, form, copy)
            elif (size := _declared_size(file, form, copy)) is None:
                shutil.copyfileobj(file.stream, copy)
            elif size > (free := shutil.disk_usage(folder).free):
                raise ValueError(
                    f"{file.name} says that it has {size:,} bytes, but there is room for {free:,} in "
                    f"{Path(folder).parent}: unpack it elsewhere"
                )
            else:
                _copy(file.stream, copy, size + _LOOK_PAST - copy.tell())
                if file.stream.read(1):
                    raise ValueError(f"{file.name} goes on past the {size:,} bytes that its header declares")
        yield path


def _copy(stream: BinaryIO, copy: BinaryIO, size: int) -> None:
    while size > 0 and (chunk := stream.read(min(size, CHUNK_BYTES))):
        size -= copy.write(chunk)


def _declared_size(file: Input, form: str, copy: BinaryIO) -> int | None:
    """None for Parquet, Arrow and .npz, which are described at their ends. What is read here goes to `copy`."""
    head = io.BytesIO(file.head)
    if form == "npy":
        shape, _, dtype = numpy_files.header_of(head, file.name)
        return head.tell() + math.prod(matrix_shape(shape, dtype, file.name)) * dtype.itemsize
    if form in raw.BIN_TYPES:
        rows, dim = raw.header_of(head, file.name, "<II")
        check_width(dim, file.name)
        return 8 + rows * dim * np.dtype(raw.BIN_TYPES[form]).itemsize
    if form == "safetensors":
        tensors, start = safetensors.header_of(file.stream, file.name, copy)
        return start + max((tensor.end for tensor in tensors.values()), default=0)
    if form == "hdf5":
        return _hdf5_size(file)
    if not any(file.head.startswith(signature) for signature, signed in SIGNATURES.items() if signed == form):
        return 0 if len(file.head) < _LOOK_PAST else _refuse_unsigned(file, form)
    return None


def _refuse_unsigned(file: Input, form: str) -> int:
    raise ValueError(f"{file.name} does not start as a file of the form {form} does: name its form with --input-format")


def _hdf5_size(file: Input) -> int:
    """The superblock's end-of-file address. The superblock is at 0, 512, 1024, ..., after what MATLAB puts there."""
    for at in (0, *(512 << power for power in range(9))):
        if file.head.startswith(b"\x89HDF\r\n\x1a\n", at) and len(block := file.head[at : at + 128]) == 128:
            version = block[8]
            width, addresses = (block[13], 24 + 4 * version) if version < 2 else (block[9], 12)
            return at + int.from_bytes(block[addresses + 2 * width : addresses + 3 * width], "little")
    return _refuse_unsigned(file, "hdf5")


def _copy_rows(file: Input, form: str, copy: BinaryIO) -> None:
    """These files declare each row by itself. The copy ends soon after a bad one, which the reader then reports."""
    (dim,) = raw.header_of(io.BytesIO(file.head), file.name, "<i")
    check_width(dim, file.name)
    row_bytes = 4 + max(dim, 0) * np.dtype(raw.VECS_TYPES[form]).itemsize
    while chunk := file.stream.read(row_bytes * (CHUNK_BYTES // row_bytes + 1)):
        copy.write(chunk)
        if dim < 1 or not chunk.startswith(struct.pack("<i", dim), (len(chunk) - 1) // row_bytes * row_bytes):
            return
