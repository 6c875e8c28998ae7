"""Stage 4: exact distances from a query to stored vectors."""

import math
from typing import Any, NamedTuple

import numpy as np

from jlann._simd import (
    FLOATS,
    Bytes,
    FloatRows,
    Floats,
    Ints,
    convert,
    fold,
    inline,
    load,
    prefetch,
    splat,
    subroutine,
    to_float,
    total,
    view,
)
from jlann._stages.common.bitmap import has, insert
from jlann._stages.common.metric import COSINE, HAMMING, IP, JACCARD, L2
from jlann._stages.common.rounded import rounded_sums
from jlann._stages.common.storage import (
    BITS,
    FLOAT16,
    FLOAT32,
    INT8,
    ROUNDED,
    SCALED,
    SPARSE,
    UINT8,
    Store,
    decode,
    entries_of,
    is_relative,
    rounded_row,
    row_of,
)
from jlann._stages.rerank.popcounts import bits_key

STRIDE = 4 * FLOATS  # four sums at a time hide the latency of an addition
_BYTES_AHEAD = 384 * FLOATS  # being fetched; processors with wider registers bear more
MARKS = 1 << 16  # bits in the filter of a sparse query's columns


class Query(NamedTuple):
    metric: int
    values: Floats  # a dense query
    entries: Ints  # or a sparse one, in the store's form
    marks: Bytes  # the entries' columns, modulo MARKS; or the query as BITS and spare room; or rotated
    square: float  # its squared length
    spare: Floats  # room to decode one dense row


@subroutine
def sparse_query(metric: int, values: Floats, entries: Ints, marks: Bytes, spare: Floats) -> Query:
    square = 0.0
    marks[: MARKS // 8] = 0
    for i in range(len(entries) // 2):
        insert(marks, entries[2 * i] & (MARKS - 1))
        square += np.float64(view(entries[2 * i + 1], np.float32)) ** 2
    return Query(metric, values, entries, marks, square, spare)


@subroutine
def dot64(x: Floats, y: Floats) -> float:
    sums, whole = splat(0.0, 16), len(x) & -16
    for i in range(0, whole, 16):
        sums += convert(load(x, i, 16), np.float64) * convert(load(y, i, 16), np.float64)
    result = total(sums)
    for i in range(whole, len(x)):
        result += np.float64(x[i]) * y[i]
    return result


@inline
def _sums(x: Any, low: Any, step: Any, relative: bool, store: Store, query: Query) -> tuple[float, float]:
    """Σ(x − q)² for l2, where norms and a dot product would cancel; else Σxq and Σx².

    x stands for low + step·x, and that for centre + scale·x if it is `relative` to the store's columns. Each caller
    gives a constant for `relative`, so that the tests of it are compiled away.
    """
    q, metric, columns = query.values, query.metric, store.columns
    wide, whole = len(q) & -STRIDE, len(q) & -8
    first = second = splat(np.float32(0), STRIDE)
    if metric == L2:
        for i in range(0, wide, STRIDE):
            difference = _wide_lanes(x, i, low, step, relative, columns) - load(q, i, STRIDE)
            first += difference * difference
    else:
        for i in range(0, wide, STRIDE):
            lanes = _wide_lanes(x, i, low, step, relative, columns)
            first += lanes * load(q, i, STRIDE)
            second += lanes * lanes
    first8, second8 = fold(first, 8), fold(second, 8)
    for i in range(wide, whole, 8):
        x8, q8 = to_float(load(x, i, 8)) * step + low, load(q, i, 8)
        if relative:
            x8 = x8 * load(columns[1], i, 8) + load(columns[0], i, 8)
        first8 += (x8 - q8) * (x8 - q8) if metric == L2 else x8 * q8
        second8 += x8 * x8
    first1, second1 = total(first8), total(second8)
    i = whole
    while i < len(q):
        x1 = to_float(x[i]) * step + low
        if relative:
            x1 = x1 * columns[1, i] + columns[0, i]
        first1 += (x1 - q[i]) * (x1 - q[i]) if metric == L2 else x1 * q[i]
        second1 += x1 * x1
        i += 1
    return first1, second1


@inline
def _wide_lanes(x: Any, i: int, low: Any, step: Any, relative: bool, columns: FloatRows) -> Any:
    lanes = to_float(load(x, i, STRIDE)) * step + low
    if relative:
        return lanes * load(columns[1], i, STRIDE) + load(columns[0], i, STRIDE)
    return lanes


@inline
def _key(query: Query, dot: float, square: float) -> float:
    if query.metric == IP:
        return 0.0 - dot
    lengths = math.sqrt(square * query.square)
    return max(0.0, 1 - dot / lengths) if lengths > 0 else 1.0


@subroutine
def _key_in_float64(store: Store, row: int, query: Query) -> float:
    x, q = query.spare[: store.dim], query.values
    decode(store, row, query.spare)
    if query.metric != L2:
        return _key(query, dot64(x, q), dot64(x, x))
    key = 0.0
    for i in range(len(q)):
        key += (np.float64(x[i]) - q[i]) ** 2
    return key


@subroutine
def _sparse_key(entries: Ints, query: Query) -> float:
    dot = square = shared = difference = 0.0
    for i in range(len(entries) // 2):
        column, x, q = entries[2 * i], np.float64(view(entries[2 * i + 1], np.float32)), 0.0
        if has(query.marks, column & (MARKS - 1)):
            low, high = 0, len(query.entries) // 2 - 1
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if query.entries[2 * middle] < column else (low, middle)
            if query.entries[2 * low] == column:
                q = np.float64(view(query.entries[2 * low + 1], np.float32))
                dot += x * q
                shared += q * q
        square += x * x
        difference += (x - q) * (x - q)
    difference += max(0.0, query.square - shared)
    if query.metric == JACCARD:
        return difference / max(square + query.square, 1.0)
    return difference if query.metric == L2 or query.metric == HAMMING else _key(query, dot, square)


@subroutine
def _rounded_key(store: Store, row: int, query: Query) -> float:
    first, second = rounded_sums(store.codebook, rounded_row(store, row), view(query.marks, np.float32))
    key = first if query.metric == L2 else _key(query, first, second)
    if 1e-30 < query.square < 1e30 and (key > 1e-6 * query.square if query.metric == L2 else abs(first) < 1e30):
        return key if query.metric != COSINE or key > 0.004 else _key_in_float64(store, row, query)
    return _key_in_float64(store, row, query)


@inline
def inline_key(store: Store, row: int, query: Query) -> float:
    """A row's key: in float32, unless that would overflow, underflow or lose a small angle."""
    if store.format == SPARSE:
        return _sparse_key(entries_of(store, row), query)
    if store.format == ROUNDED:
        return _rounded_key(store, row, query)
    raw, metric = row_of(store.rows, row), query.metric
    if store.format == BITS:
        return bits_key(raw, query.marks[: len(raw)], metric, query.square)
    zero, one = np.float32(-0.0), np.float32(1)  # x·1 + −0 compiles to x
    if store.format == FLOAT32:
        first, second = _sums(view(raw, np.float32), zero, one, False, store, query)
    elif store.format == FLOAT16:
        first, second = _sums(view(raw, np.uint16), zero, one, False, store, query)
    elif store.format == INT8:
        first, second = _sums(view(raw, np.int8), zero, one, False, store, query)
    elif store.format == UINT8:
        first, second = _sums(raw, zero, one, False, store, query)
    elif is_relative(store, raw):
        factors = view(raw[store.dim :], np.float32)
        first, second = _sums(raw, factors[0], factors[1], True, store, query)
    else:
        factors = view(raw[store.dim :], np.float32)
        first, second = _sums(raw, factors[0], factors[1], False, store, query)
    if store.format == SCALED and metric == L2 and first < 1e-12 * query.square:
        return _key_in_float64(store, row, query)  # the query may be this very row, as `decode` rounds it
    key = first if metric == L2 else _key(query, first, second)
    if 1e-30 < abs(first) < 1e30 and (metric != COSINE or (1e-30 < second < 1e30 and key > 0.004)):
        return key
    return _key_in_float64(store, row, query)


@subroutine
def exact_key(store: Store, row: int, query: Query) -> float:
    return inline_key(store, row, query)


@inline
def rows_ahead(store: Store) -> int:
    """How many rows to be fetching while one is reranked, to keep the memory busy."""
    return min(_BYTES_AHEAD // store.rows.base.shape[1] + FLOATS // 8, 2 * FLOATS)


@inline
def fetch_row(store: Store, row: int) -> None:
    """Start to read a row that will soon be needed."""
    raw = row_of(store.rows, row)
    for at in range(0, min(len(raw), 4096), 64):
        prefetch(raw, at)
    prefetch(raw, len(raw) - 1)


@inline
def distance_of(metric: int, key: float) -> float:
    if metric == JACCARD and key < math.inf:
        return 2 * key / (1 + key)
    return math.sqrt(key) if metric == L2 else key
