"""The bits of a source, in the form that an index takes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jlann._base import bits
from jlann._base.inputs import RowError, is_sparse
from jlann._read.rows import DecodedRows, rows_per_chunk
from jlann._read.source import Source


def conform(source: Source, packed: bool) -> None:
    """For a packed index its rows become uint8, and for another they are unpacked if they are known to be packed."""
    rows, width = source.vectors, source.vectors.shape[1]
    if bool(source.packed) == packed or is_sparse(rows) or not width:
        return
    if source.packed:
        width, convert = 8 * width, _unpacked
    elif source.packed is False or rows.dtype == bool:
        width, convert = (width + 7) // 8, _packed
    else:
        if rows.dtype.kind == "f" and _are_signed_bytes(rows):  # tables give floats
            rows = DecodedRows(rows, width, np.dtype(np.int8), _as_signed)
        width, convert = bits.Unpacked(rows, None).shape[1] // 8, _as_bytes
    source.vectors = DecodedRows(rows, width, np.dtype(np.uint8), partial(_converted, convert, source.locate))
    source.packed = packed


def _are_signed_bytes(rows: Any) -> bool:
    step, least = rows_per_chunk(rows.shape[1]), 0
    for chunk in (rows[start : start + step] for start in range(0, len(rows), step)):
        if not ((chunk >= -128) & (chunk < 128) & (chunk == np.rint(chunk))).all():
            return False
        least = min(least, chunk.min())
    return least < 0


def _as_signed(rows: np.ndarray, first_row: int) -> np.ndarray:
    return rows.astype(np.int8)


def _converted(
    convert: Callable[[np.ndarray], np.ndarray], locate: Callable[[int], str], rows: np.ndarray, first_row: int
) -> np.ndarray:
    try:
        return convert(rows)
    except RowError as error:
        raise ValueError(f"{locate(first_row + error.row)}: {error.fault}") from None


def _packed(rows: np.ndarray) -> np.ndarray:
    return bits.pack(bits.check_bits(rows, "vectors"))


def _as_bytes(rows: np.ndarray) -> np.ndarray:
    return bits.Unpacked(rows, None).packed(0, None)


def _unpacked(rows: np.ndarray) -> np.ndarray:
    return np.unpackbits(_as_bytes(rows), axis=1)
