"""The vectors that an index keeps for reranking: dense in the narrowest type allowed, rounded, packed, or sparse."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from jlann._base import memory
from jlann._base.inputs import RowError
from jlann._simd import (
    ByteRows,
    Bytes,
    FloatRows,
    Floats,
    Ints,
    Struct,
    inline,
    kernel,
    shuffle,
    splat,
    subroutine,
    to_float,
    view,
    where,
)
from jlann._simd import store as store_lanes
from jlann._stages.common.quantization import NO_COLUMNS, quantized
from jlann._stages.common.rounded import LOOSE, NO_CODEBOOK, Codebook, Rounded, decode_rounded, rounded_at
from jlann._stages.scan.blocks import BLOCK, place_of

# How a row's bytes are read. SCALED is a byte a number, then two float32s: see `quantization`.
# A SPARSE row is two int64s, the start and end of its entries; an entry is an int32 column and a float32 value.
# BITS are packed as by `np.packbits`, and padded with zeros to whole 64-bit words.
# ROUNDED rows have a few bits a number: see `rounded`.
FLOAT32, FLOAT16, UINT8, INT8, SCALED, SPARSE, BITS, ROUNDED = range(8)
FORMATS = ("float32", "float16", "uint8", "int8", "scaled", "sparse", "bits", "rounded")
LOSSLESS = (UINT8, INT8, FLOAT16, FLOAT32)  # narrowest first
_MOST_ROOM = 1 << 30  # bytes of address space that a tail reserves


class AppendBuffer(Struct):
    """Rows of bytes that only ever grow: a `base`, which may be mapped from a file, and a `tail` with room to spare.

    Appending writes past the `count` of every earlier AppendBuffer, so those go on reading what they always did.
    """

    base: ByteRows
    tail: ByteRows
    count: int

    @staticmethod
    def of(rows: np.ndarray) -> "AppendBuffer":
        return AppendBuffer(rows, np.zeros((0, rows.shape[1]), np.uint8), len(rows))

    def appended(self, rows: np.ndarray) -> "AppendBuffer":
        tail, used = self.tail, self.count - len(self.base)
        if used + len(rows) > len(tail):
            needed, width = max(used + len(rows), 2 * used, 16), tail.shape[1]
            try:  # room to grow until the next merge without being copied, which takes memory only as it is filled
                tail = memory.zeros((max(needed, min(len(self.base), _MOST_ROOM // width)), width), np.uint8)
            except MemoryError:
                tail = memory.zeros((needed, width), np.uint8)
            tail[:used] = self.tail[:used]
        tail[used : used + len(rows)] = rows
        return AppendBuffer(self.base, tail, self.count + len(rows))

    def parts(self) -> list[np.ndarray]:
        return [self.base, self.tail[: self.count - len(self.base)]]

    def take(self, rows: np.ndarray) -> np.ndarray:
        if self.count == len(self.base):
            return self.base.take(rows, axis=0)
        taken, old = np.empty((len(rows), self.base.shape[1]), np.uint8), rows < len(self.base)
        taken[old], taken[~old] = self.base[rows[old]], self.tail[rows[~old] - len(self.base)]
        return taken


class Shared(Struct):
    """A segment's blocks, where they hold the first planes of ROUNDED rows."""

    blocks: ByteRows
    owners: Ints  # by block: its centre

    @staticmethod
    def of(blocks: np.ndarray, starts: np.ndarray) -> "Shared":
        return Shared(blocks, np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts)))


NOTHING_SHARED = Shared(np.zeros((0, 0), np.uint8), np.zeros(0, np.int32))


class Store(Struct):
    format: int
    dim: int
    rows: AppendBuffer
    entries: AppendBuffer  # of SPARSE rows, or the loose ones of ROUNDED rows
    columns: FloatRows  # the centres and scales that SCALED rows may refer to, or empty
    mapped: bool = False  # whether the vectors are on disk, and should stay there when they are copied
    codebook: Codebook = NO_CODEBOOK
    shared: Shared = NOTHING_SHARED

    @staticmethod
    def of(
        format: int, dim: int, rows: np.ndarray | None = None, mapped: bool = False, columns: np.ndarray = NO_COLUMNS
    ) -> "Store":
        rows = np.zeros((0, row_bytes(format, dim)), np.uint8) if rows is None else rows
        return Store(format, dim, AppendBuffer.of(rows), AppendBuffer.of(np.zeros((0, 8), np.uint8)), columns, mapped)

    def __len__(self) -> int:
        return self.rows.count

    @property
    def nbytes(self) -> int:
        return len(self) * self.rows.base.shape[1] + self.entries.count * self.entries.base.shape[1]

    @property
    def stored_as(self) -> str:
        return {SCALED: "int8", ROUNDED: f"{self.codebook.planes}bit"}.get(self.format, FORMATS[self.format])

    @property
    def room(self) -> int:
        return room_to_decode(self)

    def appended(self, rows: Any) -> "Store":
        """With these checked float32 rows too: CSR for a sparse store, else dense ones that its format can hold."""
        if self.format != SPARSE:
            added = self.rows.appended(encode(rows, self.format, self.columns))
            return Store(self.format, self.dim, added, self.entries, self.columns, self.mapped)
        ends = rows.indptr.astype(np.int64) + self.entries.count
        return replace(
            self,
            rows=self.rows.appended(np.stack([ends[:-1], ends[1:]], axis=1).view(np.uint8)),
            entries=self.entries.appended(sparse_entries(rows).view(np.uint8)),
        )

    def take(self, rows: np.ndarray) -> Any:
        """Rows as float32: a new array, or CSR from a sparse store."""
        if self.format != SPARSE:
            taken = np.empty((len(rows), self.dim), np.float32)
            _decode_rows(self, np.ascontiguousarray(rows, np.int32), np.empty(self.room, np.float32), taken)
            return taken
        starts, ends = self.rows.take(rows).view(np.int64).T
        indptr = np.concatenate([[0], np.cumsum(ends - starts)])
        entries = self.entries.take(np.repeat(starts - indptr[:-1], ends - starts) + np.arange(indptr[-1]))
        columns, values = entries.view(np.int32)[:, 0].copy(), entries.view(np.float32)[:, 1].copy()
        return sys.modules["scipy.sparse"].csr_array((values, columns, indptr), shape=(len(rows), self.dim))


def row_bytes(format: int, dim: int) -> int:
    return {FLOAT32: 4 * dim, FLOAT16: 2 * dim, SCALED: dim + 8, SPARSE: 16, BITS: (dim + 63) // 64 * 8}.get(
        format, dim
    )


def sparse_entries(rows: Any) -> np.ndarray:
    return np.stack([rows.indices.astype(np.int32), rows.data.view(np.int32)], axis=1)


def holds(format: int, rows: np.ndarray) -> bool:
    """Whether a format keeps every bit of these float32 rows, the sign of a zero included."""
    if format == FLOAT32:
        return True
    with np.errstate(over="ignore", invalid="ignore"):
        return bool((rows.astype(FORMATS[format]).astype(np.float32).view(np.int32) == rows.view(np.int32)).all())


def encode(rows: np.ndarray, format: int, columns: np.ndarray = NO_COLUMNS, first_row: int = 0) -> np.ndarray:
    """Dense float32 rows as rows of bytes."""
    if format == SCALED:
        return quantized(rows, columns, first_row)
    if format == FLOAT16 and (beyond := np.abs(rows) > 65504).any():
        row, column = np.argwhere(beyond)[0]
        fault = f'{rows[row, column]} in column {column} is too large for storage="float16"'
        raise RowError("vectors", first_row + int(row), fault)
    return rows.astype(FORMATS[format], copy=False).view(np.uint8)


@inline
def row_of(buffer: AppendBuffer, row: int) -> Bytes:
    return buffer.base[row] if row < len(buffer.base) else buffer.tail[row - len(buffer.base)]


@inline
def entries_of(store: Store, row: int) -> Ints:
    """A sparse row: column, bits of the value, column, ..."""
    extent, buffer = view(row_of(store.rows, row), np.int64), store.entries
    old = len(buffer.base)
    run = buffer.base[extent[0] : extent[1]] if extent[0] < old else buffer.tail[extent[0] - old : extent[1] - old]
    return view(run, np.int32)


@inline
def rounded_row(store: Store, row: int) -> Rounded:
    """A row's place is the slot of its first plane, or the complement of its entry's number. Neither is trusted."""
    raw, shared = row_of(store.rows, row), store.shared
    place = view(raw, np.int32)[0]
    if store.entries.count and (place < 0 or not len(shared.owners)):
        entry = row_of(store.entries, min(max(~place, 0), store.entries.count - 1))
        centre = min(view(entry, np.int32)[0] & 0xFFFFFFFF, len(store.codebook.anchors) - 1)
        return rounded_at(raw, centre, entry[4:], LOOSE)
    block = min(max(place, 0) // BLOCK, len(shared.owners) - 1)
    at, shift = place_of(place & BLOCK - 1)
    return rounded_at(raw, shared.owners[block], shared.blocks[block][at:], shift)


@inline
def room_to_decode(store: Store) -> int:
    return 2 * store.codebook.rotation.bits if store.format == ROUNDED else 1 if store.format == SPARSE else store.dim


@inline
def _widen(numbers: Any, low: Any, step: Any, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = to_float(numbers[i]) * step + low


@inline
def _unpack(raw: Bytes, out: Floats) -> None:
    for i in range(len(out) // 8):
        eight = where(np.int64(raw[i]), splat(np.float32(1), 8), splat(np.float32(0), 8))
        store_lanes(out, 8 * i, shuffle(eight, eight, (7, 6, 5, 4, 3, 2, 1, 0)))
    for i in range(len(out) & -8, len(out)):
        out[i] = raw[i // 8] >> 7 - i % 8 & 1


@inline
def is_relative(store: Store, raw: Bytes) -> bool:
    """Whether a SCALED row is relative to the store's `columns`."""
    return len(store.columns) > 0 and view(raw[store.dim :], np.float32)[1] < 0


@subroutine
def decode(store: Store, row: int, out: Floats) -> None:
    """Write a dense row's `dim` numbers at the start of `room_to_decode` floats."""
    if store.format == ROUNDED:
        decode_rounded(store.codebook, rounded_row(store, row), out)
        return
    raw, out = row_of(store.rows, row), out[: store.dim]
    if store.format == FLOAT32:
        out[:] = view(raw, np.float32)
    elif store.format == FLOAT16:
        _widen(view(raw, np.uint16), np.float32(-0.0), np.float32(1), out)
    elif store.format == UINT8:
        out[:] = raw
    elif store.format == INT8:
        out[:] = view(raw, np.int8)
    elif store.format == BITS:
        _unpack(raw, out)
    else:
        factors = view(raw[store.dim :], np.float32)
        _widen(raw, factors[0], factors[1], out)
        if is_relative(store, raw):
            centres, scales = store.columns[0], store.columns[1]
            for i in range(len(out)):
                out[i] = out[i] * scales[i] + centres[i]


@kernel
def _decode_rows(store: Store, rows: Ints, spare: Floats, out: FloatRows) -> None:
    for i in range(len(rows)):
        decode(store, rows[i], spare)
        out[i][:] = spare
