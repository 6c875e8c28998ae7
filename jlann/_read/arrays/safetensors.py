"""Read .safetensors: a uint64 length, that much JSON which describes the tensors, and then their bytes.

The safetensors package cannot hand bfloat16 to numpy, and the layout is simple enough to read in place.
"""

import json
import math
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from jlann._read.arrays.named import Entry, read_archive
from jlann._read.messages import excerpt
from jlann._read.options import Role
from jlann._read.origin import Reading
from jlann._read.rows import DecodedRows, FileRows, Rows, matrix_shape
from jlann._read.source import Source

_LONGEST_HEADER = 100_000_000
_TYPES = {
    **{f"{kind}{bits}": f"<{kind.lower()}{bits // 8}" for kind in "IU" for bits in (8, 16, 32, 64)},
    **{"F16": "<f2", "F32": "<f4", "F64": "<f8", "BF16": "<u2", "BOOL": "?"},
}


class Tensor(NamedTuple):
    kind: str
    shape: tuple[int, ...]
    begin: int
    end: int


def read_safetensors(path: Path, name: str, options: Reading, role: Role) -> Source:
    with path.open("rb") as file:
        tensors, start = header_of(file, name)
    entries = {key: _entry(path, f"{name}: {excerpt(key)}", start, tensor) for key, tensor in tensors.items()}
    return read_archive(entries, name, options, role)


def header_of(file: IO[bytes], name: str, copy: IO[bytes] | None = None) -> tuple[dict[str, Tensor], int]:
    """The tensors, and the offset from which theirs count. The bytes that are read go to `copy` too."""
    length = int.from_bytes(start := file.read(8), "little")
    header = file.read(length) if length <= _LONGEST_HEADER else b""
    if len(header) < length:
        raise ValueError(f"{name} is not a safetensors file, or is cut short: its header claims {length:,} bytes")
    if copy:
        copy.write(start + header)
    try:
        described = {key: tensor for key, tensor in json.loads(header).items() if key != "__metadata__"}
        tensors = {key: Tensor(str(t["dtype"]), tuple(t["shape"]), *t["data_offsets"]) for key, t in described.items()}
        if not all(type(size) is int and size >= 0 for t in tensors.values() for size in (*t.shape, t.begin, t.end)):
            raise TypeError("sizes and offsets are whole numbers")
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError(f"{name} has a damaged safetensors header") from None
    return tensors, 8 + length


def _entry(path: Path, label: str, base: int, tensor: Tensor) -> Entry:
    kind, shape, begin, end = tensor

    def matrix() -> Rows:
        if kind not in _TYPES:
            raise ValueError(f"{label} has the type {excerpt(kind)}: save it as F32, F16 or BF16")
        dtype = np.dtype(_TYPES[kind])
        if math.prod(shape) * dtype.itemsize != end - begin:
            raise ValueError(f"{label} says that it has shape {shape}, but it has {end - begin:,} bytes")
        rows = FileRows(path, label, base + begin, matrix_shape(shape, dtype, label), dtype)
        return DecodedRows(rows, rows.shape[1], np.dtype(np.float32), _from_bfloat16) if kind == "BF16" else rows

    return Entry(shape, True, matrix, lambda: np.asarray(matrix()).reshape(shape))


def _from_bfloat16(block: np.ndarray, first_row: int) -> np.ndarray:
    """A bfloat16 is the upper half of a float32."""
    return (block.astype(np.uint32) << 16).view(np.float32)
