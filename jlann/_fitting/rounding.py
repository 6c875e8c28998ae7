"""Rounding rows for small storage, and moving their first planes into a segment's blocks. See `common.rounded`."""

import math
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jlann._base import memory
from jlann._base.inputs import RowError
from jlann._base.threads import map_chunks
from jlann._simd import (
    ByteRows,
    FloatRows,
    Floats,
    IntRows,
    Ints,
    below,
    convert,
    equal,
    inline,
    kernel,
    load,
    maximum,
    minimum,
    splat,
    store,
    to_float,
    total,
    view,
)
from jlann._stages.bucket.cluster import Clusters
from jlann._stages.common.metric import COSINE
from jlann._stages.common.rounded import EXCESS_AT, LENGTH_AT, STEP_AT, Codebook, rounded_bytes, sign_word, widened
from jlann._stages.common.storage import NOTHING_SHARED, AppendBuffer, Shared, Store, rounded_row
from jlann._stages.project.frame import LONGEST
from jlann._stages.project.rotation import rotate_back
from jlann._stages.rerank.distances import dot64
from jlann._stages.scan.blocks import BLOCK, HEAD
from jlann._stages.scan.lists import Lists

_STEPS = (1.0, 0.996, 0.586, 0.335)  # by planes, in standard deviations: the least error for normal numbers
_LARGEST = 1e35  # so that a rounded row is still within float32
_SHORTLIST = 5  # centres that are measured for a row, which needs only the nearest
_CHUNK = 1 << 14

_clusters: WeakKeyDictionary[Codebook, Clusters] = WeakKeyDictionary()


def clusters_of(codebook: Codebook) -> Clusters:
    """Finds a rotated working vector's nearest centre."""
    return _clusters.get(codebook) or _clusters.setdefault(
        codebook, Clusters.of(codebook.anchors + codebook.origin, codebook.parents)
    )


def rounded(codebook: Codebook, rows: np.ndarray, first_row: int, first_entry: int) -> tuple[np.ndarray, np.ndarray]:
    """Checked float32 rows as rows of bytes, and their loose entries, which are to be numbered from `first_entry`."""
    frame = codebook.frame
    largest = _LARGEST if frame.metric == COSINE else min(_LARGEST, _LARGEST / frame.scale)
    if float(np.abs(rows).max()) > largest:
        fault = f'it is too large beside the first rows for storage="{codebook.planes}bit"'
        raise RowError("vectors", first_row + int((np.abs(rows).max(axis=1) > largest).argmax()), fault)
    rotated = codebook.rotation.apply(frame.apply(rows))
    out, entries = (np.zeros((len(rows), size), np.uint8) for size in rounded_bytes(rows.shape[1], codebook.planes))
    out.view(np.int32)[:, 0] = ~np.arange(first_entry, first_entry + len(rows))
    entries.view(np.int32)[:, :1] = clusters_of(codebook).assign(rotated, shortlist=_SHORTLIST)
    _round(codebook, rows, rotated, np.empty(rotated.shape[1], np.float32), out, entries.view(np.int32))
    return out, entries


def with_rows(vectors: Store, rows: np.ndarray) -> Store:
    return _appended(vectors, *rounded(vectors.codebook, rows, 0, vectors.entries.count))


def _appended(vectors: Store, rows: np.ndarray, entries: np.ndarray) -> Store:
    return replace(vectors, rows=vectors.rows.appended(rows), entries=vectors.entries.appended(entries))


def steps_of(rows: np.ndarray) -> np.ndarray:
    """Of rows of bytes."""
    return (rows.view(np.uint16)[:, STEP_AT].astype(np.uint32) << 16).view(np.float32)


def logged(vectors: Store, count: int) -> np.ndarray:
    """The last rows as a log has them: each with its centre's name for its place, and then its first plane."""
    last = np.arange(len(vectors) - count, len(vectors))
    rows, entries = vectors.rows.take(last).view(np.int32), entries_of_rows(vectors, last)
    return np.hstack([vectors.codebook.names[entries[:, :1]], rows[:, 1:], entries[:, 1:]]).view(np.uint8)


class Logged(NamedTuple):
    """Such rows, read back."""

    rows: np.ndarray
    entries: np.ndarray

    @staticmethod
    def of(vectors: Store, values: np.ndarray) -> "Logged":
        (row, entry), names = rounded_bytes(vectors.dim, vectors.codebook.planes), vectors.codebook.names
        if values.shape[1] != row + entry - 4 or values.view(np.uint32)[:, 0].max() >= len(names):
            raise ValueError("a record's rows do not suit the codebook")
        centres = np.argsort(names).astype(np.int32)[values.view(np.int32)[:, :1]]
        return Logged(values[:, :row].copy(), np.hstack([centres.view(np.uint8), values[:, row:]]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.shape


def with_logged(vectors: Store, items: Logged) -> Store:
    items.rows.view(np.int32)[:, 0] = ~(vectors.entries.count + np.arange(len(items.rows)))
    return _appended(vectors, *items)


def entries_of_rows(vectors: Store, rows: np.ndarray) -> np.ndarray:
    """As int32: each row's centre, and then its first plane."""
    entries = np.empty((len(rows), vectors.entries.base.shape[1] // 4), np.int32)
    _copy_entries(vectors, np.ascontiguousarray(rows, np.int32), entries)
    return entries


def centres_of_rows(vectors: Store) -> np.ndarray:
    centres = np.empty((len(vectors), 1), np.int32)
    _copy_entries(vectors, np.arange(len(vectors), dtype=np.int32), centres)
    return centres


def renumbered(vectors: Store, codebook: Codebook, numbers: np.ndarray) -> Store:
    """The same rows with a codebook that has their centres under these numbers."""
    entries = np.concatenate(vectors.entries.parts())
    entries.view(np.int32)[:, 0] = numbers.take(entries.view(np.int32)[:, 0], mode="clip")
    shared = Shared(vectors.shared.blocks, numbers[vectors.shared.owners])
    return replace(vectors, codebook=codebook, entries=AppendBuffer.of(entries), shared=shared)


def shared_with(vectors: Store, lists: Lists | None, threads: int | None) -> Store:
    """The same rows, which nobody else may have seen. A first plane that is also a code of these lists of the
    codebook's buckets is kept there alone, and the others are loose."""
    places, shared = np.full(len(vectors), -1, np.int32), NOTHING_SHARED
    if lists is not None and len(lists.packed.rows) < 2**31:
        shared = Shared.of(lists.packed.data, lists.starts)

        def compare(start: int, stop: int) -> None:
            slots = start + np.flatnonzero(lists.packed.rows[start:stop] >= 0)
            rows = lists.packed.rows[slots]
            entries, codes = entries_of_rows(vectors, rows), lists.packed.get(slots)[:, HEAD:].view(np.int32)
            same = (entries[:, 0] == shared.owners[slots // BLOCK]) & (entries[:, 1:] == codes).all(axis=1)
            places[rows[same]] = slots[same]

        map_chunks(compare, len(lists.packed.rows), _CHUNK, threads)
    loose = np.flatnonzero(places < 0)
    entries, places[loose] = entries_of_rows(vectors, loose).view(np.uint8), ~np.arange(len(loose))
    vectors.rows.base.view(np.int32)[:, 0] = places
    return replace(vectors, entries=AppendBuffer.of(memory.aligned(entries)), shared=shared)


@kernel
def _copy_entries(vectors: Store, rows: Ints, entries: IntRows) -> None:
    for i in range(len(rows)):
        row = rounded_row(vectors, rows[i])
        entries[i, 0] = row.centre
        for word in range(entries.shape[1] - 1):
            entries[i, 1 + word] = sign_word(row, word)


@inline
def _narrowed(number: float) -> int:
    """The nearest bfloat16."""
    return view(np.float32(number), np.int32) + 0x8000 >> 16


@inline
def _write_levels(planes: int, r: Floats, gain: float, signs: Ints, lower: Ints) -> None:
    """Write the planes, and put the levels in place of the residual."""
    middle = 1 << planes - 1
    for word in range(len(signs)):
        places = convert(minimum(maximum(load(r, 32 * word, 32) * gain + middle, 0), 2 * middle - 1), np.int32)
        signs[word] = ~below(places, middle)
        for plane in range(planes - 1):
            lower[word * (planes - 1) + plane] = ~equal(places & middle >> plane + 1, 0)
        store(r, 32 * word, to_float(places) + (0.5 - middle))


@kernel
def _round(
    codebook: Codebook, rows: FloatRows, rotated: FloatRows, spare: Floats, out: ByteRows, entries: IntRows
) -> None:
    """`entries` has each row's centre already. `rotated` is used up."""
    frame = codebook.frame
    for i in range(len(rows)):
        r, anchor, head = rotated[i], codebook.anchors[entries[i, 0]], view(out[i], np.uint16)
        for at in range(0, len(r), 32):
            store(r, at, load(r, at, 32) - load(codebook.origin, at, 32) - load(anchor, at, 32))
        length = math.sqrt(dot64(r, r))
        gain = math.sqrt(len(r)) / _STEPS[codebook.planes - 1] / max(length, 1e-30)
        _write_levels(codebook.planes, r, gain, entries[i][1:], view(out[i][codebook.head :], np.int32))
        products = splat(np.float32(0), 32)
        for at in range(0, len(r), 32):
            products += load(r, at, 32) * load(anchor, at, 32)
        inside, outside = dot64(r, r), 0.0
        if frame.dim < len(r):
            levels = rotate_back(codebook.rotation, r, spare)
            inside, outside = dot64(levels[: frame.dim], levels), dot64(levels[frame.dim :], levels[frame.dim :])
        if length > LONGEST / 2 and frame.metric != COSINE:  # the working vector may have been shortened
            length *= max(frame.scale * math.sqrt(dot64(rows[i], rows[i])) / LONGEST, 1.0)
        head[STEP_AT] = _narrowed(length / math.sqrt(max(inside, 1e-3)))
        step = np.float64(widened(head[STEP_AT]))
        if frame.dim < len(r):
            view(out[i], np.float32)[EXCESS_AT] = step * step * outside
        square = dot64(rows[i], rows[i]) if frame.metric == COSINE else 0.0
        if square:
            stood_for = dot64(anchor, anchor) + 2 * step * total(products) + step * step * inside
            head[LENGTH_AT] = max(_narrowed(frame.scale * math.sqrt(square / max(stood_for, 1e-3))), 1)
