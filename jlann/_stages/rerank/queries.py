"""Batches of queries, dense or sparse, as the search kernels take them."""

import math
from dataclasses import field
from typing import Any

import numpy as np

from jlann._simd import Bytes, FloatRows, Floats, IntRows, Ints, Longs, Struct, inline, view
from jlann._stages.common.rounded import rotated_query
from jlann._stages.common.storage import BITS, ROUNDED, SPARSE, Store, sparse_entries
from jlann._stages.rerank.distances import Query, dot64, sparse_query
from jlann._stages.rerank.popcounts import pack_query
from jlann._stages.stop.trace import NO_TRACE, Trace

_NO_INTS, _NO_LONGS = np.zeros(0, np.int32), np.zeros(0, np.int64)


class Extras(Struct):
    """What some batches bring besides dense values. Each may be empty."""

    projected: FloatRows  # where the kernel cannot project them itself
    ends: Longs  # of sparse queries' entries, after a leading 0
    entries: Ints
    skip: IntRows  # rows that are not to be found, or −1: calibration's queries are themselves in the index
    trace: Trace
    small_ids: Ints = field(default_factory=lambda: _NO_INTS)  # by row, to answer with in place of the rows
    large_ids: Longs = field(default_factory=lambda: _NO_LONGS)

    @staticmethod
    def of(
        sparse: Any = None, projected: np.ndarray | None = None, skip: np.ndarray | None = None, trace: Trace = NO_TRACE
    ) -> "Extras":
        return Extras(
            np.zeros((0, 0), np.float32) if projected is None else projected,
            _NO_LONGS if sparse is None else sparse.indptr.astype(np.int64),
            _NO_INTS if sparse is None else sparse_entries(sparse),
            np.zeros((0, 0), np.int32) if skip is None else skip,
            trace,
        )


NO_EXTRAS = Extras.of()


@inline
def name_of(extras: Extras, row: int) -> int:
    """What to call a row in an answer."""
    if 0 <= row < len(extras.small_ids):
        return extras.small_ids[row]
    return extras.large_ids[row] if 0 <= row < len(extras.large_ids) else row


@inline
def query_at(store: Store, metric: int, values: Floats, extras: Extras, i: int, marks: Bytes, spare: Floats) -> Query:
    if store.format == SPARSE:
        return sparse_query(metric, values, extras.entries[2 * extras.ends[i] : 2 * extras.ends[i + 1]], marks, spare)
    if store.format == BITS:
        packed = marks[: store.rows.base.shape[1]]
        square = dot64(values, values) if pack_query(values, packed) else math.inf
        return Query(metric, values, extras.entries[:0], marks, square, spare)
    if store.format == ROUNDED:
        rotated_query(store.codebook, values, view(marks, np.float32))
    return Query(metric, values, extras.entries[:0], marks, dot64(values, values), spare)
