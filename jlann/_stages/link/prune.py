"""Choosing a row's links: a candidate is left out if a nearer link already leads its way (Malkov and Yashunin, 2018).

Links to the nearest rows alone would all point into one cluster. These point every way. The three nearest
are always kept, or the noisy copies of one row would all link to that row alone, which has no room to link back.
"""

import math

import numpy as np

from jlann._base import memory
from jlann._simd import Bytes, FloatRows, Floats, IntRows, Ints, Longs, Struct, inline, kernel, subroutine
from jlann._stages.bucket.distance import centre_distance
from jlann._stages.common.storage import Store, decode
from jlann._stages.link.graph import DEGREE, Graph, places_of
from jlann._stages.project.frame import Frame, to_working
from jlann._stages.rerank.codes4 import Codes4, code4_keys, row_as_query
from jlann._stages.rerank.distances import fetch_row

MOST_CANDIDATES = 128
_OWN = MOST_CANDIDATES  # the place of the row whose links are being chosen
_MOST_KEPT = 27  # when a row overflows: the places left over take further links without another pruning
# How much nearer to a candidate a link must be than the row is. At 1, a copy of the row would rule out all else.
_LEEWAY = 1.05


class Pruner(Struct):
    """One thread's working memory. Most arrays have a place for each candidate."""

    graph: Graph
    codes4: Codes4
    vectors: Store
    frame: Frame
    rows: Ints
    left: Ints  # the places that are neither chosen nor ruled out
    batch: Ints  # their rows
    squares: Floats  # squared distances from the row
    apart: Floats  # and from the candidate that was chosen last
    row_squares: Floats  # see `code4_keys`
    points: FloatRows  # working vectors, for the distances that 4-bit codes cannot tell
    is_loaded: Bytes
    levels: Floats  # room for a query of 4-bit codes

    @staticmethod
    def of(graph: Graph, codes4: Codes4, vectors: Store, frame: Frame) -> "Pruner":
        (rows, left, batch), (squares, apart, row_squares) = (
            np.empty((3, _OWN + 1), np.int32),
            np.zeros((3, _OWN), np.float32),
        )
        points = memory.zeros((_OWN + 1, max(len(frame.mean), vectors.room)), np.float32)
        is_loaded, levels = np.empty(_OWN + 1, np.uint8), memory.zeros(codes4.rotation.bits, np.float32)
        return Pruner(
            graph, codes4, vectors, frame, rows, left, batch, squares, apart, row_squares, points, is_loaded, levels
        )


@subroutine
def _point(pruner: Pruner, place: int) -> Floats:
    point = pruner.points[place]
    if not pruner.is_loaded[place]:
        decode(pruner.vectors, pruner.rows[place], point)
        to_working(pruner.frame, point, False, point)
        pruner.is_loaded[place] = 1
    return point[: len(pruner.frame.mean)]


@subroutine
def _squares_from(pruner: Pruner, place: int, others: Ints, squares: Floats) -> None:
    rows, is_trusted = pruner.batch[: len(others)], pruner.row_squares
    for i in range(len(others)):
        rows[i], is_trusted[i] = pruner.rows[others[i]], 0
    as_query = row_as_query(pruner.codes4, pruner.rows[place], pruner.levels)
    if as_query.square:
        code4_keys(as_query, rows, False, squares, is_trusted)
    for i in range(len(others)):
        if not (is_trusted[i] and squares[i] < math.inf):
            squares[i] = centre_distance(_point(pruner, place), _point(pruner, others[i]), False)


@inline
def _fourth_least(numbers: Floats) -> float:
    first = second = third = fourth = math.inf
    for i in range(len(numbers)):
        fourth = min(fourth, max(third, numbers[i]))
        third = min(third, max(second, numbers[i]))
        second = min(second, max(first, numbers[i]))
        first = min(first, numbers[i])
    return fourth


@subroutine
def _prune(pruner: Pruner, row: int, count: int, chosen: Ints) -> int:
    """Write some of the first `count` candidates into `chosen`, nearest first, and say how many."""
    rows, squares, apart, left = pruner.rows, pruner.squares, pruner.apart, pruner.left
    rows[_OWN] = row
    pruner.is_loaded[:] = 0
    for i in range(count):
        left[i] = i
        if not pruner.codes4.codes.count:
            fetch_row(pruner.vectors, rows[i])
    _squares_from(pruner, _OWN, left[:count], squares)
    kept, spared = 0, _fourth_least(squares[:count])
    while count and kept < len(chosen):
        at, least = 0, math.inf
        for i in range(count):
            at, least = (i, squares[left[i]]) if squares[left[i]] < least else (at, least)
        nearest, left[at], still = left[at], left[count - 1], 0
        _squares_from(pruner, nearest, left[: count - 1], apart)
        for i in range(count - 1):
            place = left[still] = left[i]
            still += (squares[place] < spared) | (_LEEWAY * apart[i] > squares[place])
        chosen[kept], kept, count = rows[nearest], kept + 1, still
    return kept


@kernel
def choose_links(pruner: Pruner, rows: Ints, candidates: IntRows, chosen: IntRows) -> None:
    """For each row, some of its candidates. In both, −1 is none; and a candidate may come twice."""
    for i in range(len(rows)):
        count = 0
        for j in range(min(candidates.shape[1], MOST_CANDIDATES)):
            pruner.rows[count] = candidates[i, j]
            count += candidates[i, j] >= 0 and not _is_among(pruner.rows[:count], candidates[i, j])
        chosen[i][_prune(pruner, rows[i], count, chosen[i]) :] = -1


@kernel
def add_links(pruner: Pruner, rows: Ints, starts: Longs, targets: Ints) -> None:
    """Link each row to `targets[starts[i] : starts[i + 1]]`, which do not repeat, and prune it if it overflows."""
    for i in range(len(rows)):
        links, count = places_of(pruner.graph, rows[i]), 0
        for j in range(DEGREE):
            pruner.rows[count] = links[j]
            count += 0 <= links[j] < pruner.vectors.rows.count
        for first in range(starts[i], starts[i + 1], MOST_CANDIDATES - DEGREE):
            old = count
            for j in range(first, min(first + MOST_CANDIDATES - DEGREE, starts[i + 1])):
                pruner.rows[count] = targets[j]
                count += not _is_among(pruner.rows[:old], targets[j])
            if count > DEGREE:
                count = _prune(pruner, rows[i], count, links[:_MOST_KEPT])
                pruner.rows[:count] = links
        links[:count] = pruner.rows
        links[count:] = -1


@inline
def _is_among(rows: Ints, row: int) -> bool:
    found = False
    for i in range(len(rows)):
        found |= rows[i] == row
    return found
