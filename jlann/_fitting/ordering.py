"""Putting a new segment's rows in bucket order, so that a query's candidates share pages and cache lines."""

import numpy as np

from jlann._calibration.stages import Stages
from jlann._fitting.ingest import copied
from jlann._simd import ByteRows, Bytes, Ints, kernel, prefetch
from jlann._stages.common.storage import SPARSE, Store


def reordered(stages: Stages, vectors: Store, order: np.ndarray, threads: int | None) -> Store:
    """With row `order[i]` at place i. What is in memory is changed in place, so nobody else may have seen it."""
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)
    if vectors.mapped or vectors.format == SPARSE:  # on disk, writing in order is far quicker
        vectors = copied(vectors, order, threads)
    else:
        _permute(vectors.rows.base, order)
    for rows in (stages.codes4.codes.base, stages.graph.links.base):
        if len(rows):
            _permute(rows, order)
    _renumber(stages.lists.packed.rows, places)
    _renumber(stages.graph.links.base.view(np.int32), places)
    return vectors


def _permute(rows: np.ndarray, order: np.ndarray) -> None:
    _follow_cycles(rows, order.copy(), np.empty(rows.shape[1], np.uint8))


@kernel
def _follow_cycles(rows: ByteRows, order: Ints, spare: Bytes) -> None:
    for first in range(len(order)):
        spare[:] = rows[first]
        place = first
        while order[place] != first:
            source = order[place]
            for at in range(0, len(spare), 64):
                prefetch(rows[order[source]], at)
            rows[place][:] = rows[source]
            order[place], place = place, source
        rows[place][:] = spare
        order[place] = place


@kernel
def _renumber(rows: Ints, places: Ints) -> None:
    for i in range(len(rows)):
        if rows[i] >= 0:
            rows[i] = places[rows[i]]
