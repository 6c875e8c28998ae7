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
_MOST = 26  # links after a pruning: the places left over take links back from later rows without another pruning
_FEWEST, _LEEWAY = 14, 1.2  # a row with fewer links gets more, by a test that is this much milder (as in Vamana)


class Pruner(Struct):
    """One thread's working memory."""

    graph: Graph
    vectors: Store
    frame: Frame
    candidates: Ints
    points: FloatRows  # the candidates' vectors, then the row's own
    squares: Doubles  # their squared distances from the row
    order: Ints
    chosen: Ints

    @staticmethod
    def of(graph: Graph, vectors: Store, frame: Frame) -> "Pruner":
        points = memory.zeros((MOST_CANDIDATES + 1, len(frame.mean)), np.float32)
        candidates, order, chosen = np.empty((3, MOST_CANDIDATES), np.int32)
        return Pruner(graph, vectors, frame, candidates, points, np.empty(MOST_CANDIDATES), order, chosen)


@inline
def _load_point(pruner: Pruner, row: int, place: int) -> None:
    point = pruner.points[place]
    decode(pruner.vectors, row, point)
    scale = 1 / math.sqrt(dot64(point, point) + 1e-300) if pruner.frame.metric == COSINE else pruner.frame.scale
    for i in range(0, len(point), 32):
        store(point, i, load(point, i, 32) * min(scale, 1e38))


@inline
def _leads_elsewhere(points: FloatRows, chosen: Ints, candidate: int, square: float) -> bool:
    """Whether a candidate is further than this squared distance from all that are chosen."""
    for i in range(len(chosen)):  # noqa: SIM110 (kernels have no generators)
        if centre_distance(points[chosen[i]], points[candidate], False) <= square:
            return False
    return True


@subroutine
def _prune(pruner: Pruner, row: int, count: int) -> None:
    """Make the row's links from the first `count` candidates."""
    points, squares, order, links = (
        pruner.points,
        pruner.squares[:count],
        pruner.order[:count],
        links_of(pruner.graph, row),
    )
    chosen = pruner.chosen
    _load_point(pruner, row, MOST_CANDIDATES)
    clear_heap(squares, order)
    for i in range(count):
        fetch_row(pruner.vectors, pruner.candidates[min(i + 3, count - 1)])
        _load_point(pruner, pruner.candidates[i], i)
        square = centre_distance(points[i], points[MOST_CANDIDATES], False)
        offer(squares, order, square if square < 1e38 else 1e38, i)
    sort_heap(squares, order)
    kept = 0
    for most, leeway in ((_MOST, 1.0), (_FEWEST, _LEEWAY)):
        for i in range(count):
            if (
                kept < most
                and squares[i] >= 0
                and _leads_elsewhere(points, chosen[:kept], order[i], squares[i] / leeway)
            ):
                chosen[kept], links[kept], squares[i] = order[i], pruner.candidates[order[i]], -1
                kept += 1
    links[kept:] = -1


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
