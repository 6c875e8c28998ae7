"""Read .safetensors: a uint64 length, that much JSON which describes the tensors, and then their bytes.

The safetensors package cannot hand bfloat16 to numpy, and the layout is simple enough to read in place.
"""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from jlann._read.arrays.named import Entry, read_archive
from jlann._read.options import ReadOptions, Role
from jlann._read.rows import DecodedRows, FileRows, Rows, matrix_shape
from jlann._read.source import Source, excerpt

_LONGEST_HEADER = 100_000_000
_TYPES = {
    **{f"{kind}{bits}": f"<{kind.lower()}{bits // 8}" for kind in "IU" for bits in (8, 16, 32, 64)},
    **{"F16": "<f2", "F32": "<f4", "F64": "<f8", "BF16": "<u2", "BOOL": "?"},
}


def read_safetensors(path: Path, name: str, options: ReadOptions, role: Role) -> Source:
    with path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        if length > min(path.stat().st_size - 8, _LONGEST_HEADER):
            raise ValueError(f"{name} is not a safetensors file, or is cut short: its header claims {length:,} bytes")
        header = file.read(length)
    try:
        tensors = {key: tensor for key, tensor in json.loads(header).items() if key != "__metadata__"}
        entries = {key: _entry(path, f"{name}: {excerpt(key)}", 8 + length, tensor) for key, tensor in tensors.items()}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise ValueError(f"{name} has a damaged safetensors header") from None
    return read_archive(entries, name, options, role)


def _entry(path: Path, label: str, base: int, tensor: dict[str, Any]) -> Entry:
    kind, shape = str(tensor["dtype"]), tuple(tensor["shape"])
    begin, end = tensor["data_offsets"]
    if not all(type(number) is int and number >= 0 for number in (*shape, begin, end)):
        raise TypeError("sizes and offsets are whole numbers")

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
