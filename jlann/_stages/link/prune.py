"""Choosing a row's links: a candidate is left out if a nearer link already leads its way (Malkov and Yashunin, 2018).

Links to the nearest rows alone would all point into one cluster. These point every way.
"""

import math

import numpy as np

from jlann._base import memory
from jlann._simd import Doubles, FloatRows, Ints, LongRows, Longs, Struct, inline, kernel, load, store, subroutine
from jlann._stages.bucket.distance import centre_distance
from jlann._stages.common.heap import clear_heap, offer, sort_heap
from jlann._stages.common.metric import COSINE
from jlann._stages.common.storage import Store, decode
from jlann._stages.link.graph import DEGREE, Graph, links_of
from jlann._stages.project.frame import Frame
from jlann._stages.rerank.distances import dot64, fetch_row

MOST_CANDIDATES = 128
_KEPT = 26  # links after a pruning: the places left over take links back from later rows without another pruning


class Pruner(Struct):
    """One thread's working memory."""

    graph: Graph
    vectors: Store
    frame: Frame
    candidates: Ints
    points: FloatRows  # the candidates' vectors, then the row's own
    squares: Doubles  # their squared distances from the row
    order: Ints

    @staticmethod
    def of(graph: Graph, vectors: Store, frame: Frame) -> "Pruner":
        points = memory.zeros((MOST_CANDIDATES + 1, len(frame.mean)), np.float32)
        candidates, order = np.empty((2, MOST_CANDIDATES), np.int32)
        return Pruner(graph, vectors, frame, candidates, points, np.empty(MOST_CANDIDATES), order)


@inline
def _load_point(pruner: Pruner, row: int, place: int) -> None:
    point = pruner.points[place]
    decode(pruner.vectors, row, point)
    scale = 1 / math.sqrt(dot64(point, point) + 1e-300) if pruner.frame.metric == COSINE else pruner.frame.scale
    for i in range(0, len(point), 32):
        store(point, i, load(point, i, 32) * min(scale, 1e38))


@subroutine
def _prune(pruner: Pruner, row: int, count: int) -> None:
    """Make the row's links from the first `count` candidates."""
    points, squares, order, links = (
        pruner.points,
        pruner.squares[:count],
        pruner.order[:count],
        links_of(pruner.graph, row),
    )
    _load_point(pruner, row, MOST_CANDIDATES)
    clear_heap(squares, order)
    for i in range(count):
        fetch_row(pruner.vectors, pruner.candidates[min(i + 3, count - 1)])
        _load_point(pruner, pruner.candidates[i], i)
        square = centre_distance(points[i], points[MOST_CANDIDATES], False)
        offer(squares, order, square if square < 1e38 else 1e38, i)
    sort_heap(squares, order)
    kept = 0
    for i in range(count):
        nearer = 0
        while nearer < kept and ALPHA * centre_distance(points[order[nearer]], points[order[i]], False) > squares[i]:
            nearer += 1
        if nearer == kept:
            order[kept] = order[i]
            links[kept] = pruner.candidates[order[i]]
            kept += 1
            if kept == _KEPT:
                break
    links[kept:] = -1


ALPHA = 1.0


@kernel
def link_forwards(pruner: Pruner, rows: Longs, candidates: LongRows) -> None:
    """Give each row links to some of its candidates, among which −1 is none."""
    for i in range(len(rows)):
        count = 0
        for j in range(candidates.shape[1]):
            pruner.candidates[count] = candidates[i, j]
            count += candidates[i, j] >= 0
        _prune(pruner, rows[i], count)


@kernel
def link_backwards(pruner: Pruner, rows: Ints, starts: Longs, sources: Ints) -> None:
    """Link each row to the `sources[starts[i] : starts[i + 1]]` that link to it, and prune it if that is too many."""
    for i in range(len(rows)):
        links, old = links_of(pruner.graph, rows[i]), 0
        for j in range(DEGREE):
            pruner.candidates[old] = links[j]
            old += 0 <= links[j] < pruner.vectors.rows.count
        count = old
        for j in range(starts[i], min(starts[i + 1], starts[i] + MOST_CANDIDATES - DEGREE)):
            place = 0
            while place < old and pruner.candidates[place] != sources[j]:
                place += 1
            pruner.candidates[count] = sources[j]
            count += place == old
        if count > DEGREE:
            _prune(pruner, rows[i], count)
        else:
            links[:count] = pruner.candidates
            links[count:] = -1
