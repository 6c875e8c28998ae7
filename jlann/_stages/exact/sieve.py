"""Exact search for many queries, behind a matrix product.

Working vectors are rounded to int16. Their product, with the most that rounding can have taken from it, shows which
few rows need an exact distance.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jlann._base import memory
from jlann._base.threads import Advance, map_chunks, thread_count
from jlann._simd import (
    FLOATS,
    DoubleRows,
    FloatRows,
    Floats,
    IntRows,
    Ints,
    LongRows,
    ShortRows,
    Struct,
    Vec,
    below,
    convert,
    dot2,
    inline,
    join,
    kernel,
    load,
    lowest_bit,
    splat,
    store,
    subroutine,
    to_float,
    view,
)
from jlann._stages.common.bitmap import has
from jlann._stages.common.heap import offer, sort_heap
from jlann._stages.common.metric import IP, L2
from jlann._stages.common.rounded import rotated_query
from jlann._stages.common.storage import BITS, ROUNDED, SPARSE, decode
from jlann._stages.exact.rows import ExactPlan, row_at
from jlann._stages.exact.tiles import sweep_many
from jlann._stages.project.frame import LONGEST, Frame, key_map, to_working, working_limit
from jlann._stages.rerank.distances import Query, distance_of, dot64, exact_key

PANEL, TILE = 2 * FLOATS, 5  # queries and rows whose products are in registers at once
LENGTH = 32000  # of a rounded vector
SLACK = 2.0**-18  # for rounding in float32
_ROWS_AT_ONCE = 8 * TILE
_STEP = 6_000_000_000  # multiplications between two looks at Ctrl-C
# For a long list, a pilot search looks among so few rows that they hold about 8 of its own, and finds their best 20.
_LONG_LIST, _PILOT_SHARE, _PILOT_K = 128, 8, 20
_SQUARE, _GAIN, _SHIFT, _WORKING_SQUARE = range(4)


class _Sieve(Struct):
    """A batch of queries on its way through the rows."""

    frame: Frame
    queries: FloatRows
    rotated: FloatRows  # the same, for rounded rows
    skip: Ints
    panels: IntRows  # PANEL queries to a row, two dimensions at a time
    steps: Floats  # of the queries' rounding
    facts: DoubleRows  # of each query
    limits: Floats  # what a row's bias − 2⟨w, v⟩ must get below
    keys: DoubleRows
    best: IntRows
    tile: ShortRows
    tile_steps: Floats
    biases: Floats
    spare: FloatRows

    @staticmethod
    def of(plan: ExactPlan, frame: Frame, queries: np.ndarray, skip: np.ndarray, ceilings: np.ndarray) -> "_Sieve":
        count, padded, width = len(queries), memory.round_up(len(queries), PANEL), len(frame.mean)
        k, room = plan.k, plan.vectors.room
        return _Sieve(
            frame,
            queries,
            np.empty((count, room * (plan.vectors.format == ROUNDED)), np.float32),
            skip,
            panels=memory.zeros((padded // PANEL, PANEL * ((frame.dim + 1) // 2)), np.int32),
            steps=np.zeros(padded, np.float32),
            facts=np.zeros((count, 4)),
            limits=np.full(padded, -np.inf, np.float32),
            keys=ceilings.repeat(k).reshape(count, k),
            best=np.full((count, k), -1, np.int32),
            tile=memory.zeros((_ROWS_AT_ONCE, width + 32), np.int16),  # the 32 keep rows in different cache sets
            tile_steps=np.zeros(_ROWS_AT_ONCE, np.float32),
            biases=np.zeros(_ROWS_AT_ONCE, np.float32),
            spare=memory.zeros((2, max(width, room)), np.float32),
        )


def search_many(
    plan: ExactPlan,
    frame: Frame | None,
    queries: Any,
    threads: int | None,
    skip: np.ndarray | None = None,
    advance: Advance = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The exact rows and distances for a batch. It takes a dense index's `frame` to use the sieve.

    `skip` has one column: a row that each query is not to find. `advance` is told of the sieve's progress, in queries.
    """
    count = queries.shape[0]
    rows, distances = np.empty((count, plan.k), np.int64), np.empty((count, plan.k), np.float32)
    skip = np.full((count, 1), -1, np.int32) if skip is None else skip
    if plan.vectors.format == BITS and not len(plan.listed):
        sweep_many(plan, queries, skip, threads, rows, distances)
        return rows, distances
    if frame is None or plan.vectors.format in (SPARSE, BITS) or count < 8 or plan.count < 2 * plan.k:
        chunk = max(1, min(64, 200_000_000 // max(plan.vectors.nbytes, 1)))
        map_chunks(lambda a, b: plan.run(queries[a:b], rows[a:b], distances[a:b], skip[a:b]), count, chunk, threads)
        return rows, distances

    ceilings = _ceilings(plan, frame, queries, threads, skip)
    _sift_all(plan, frame, queries, skip, ceilings, thread_count(threads), rows, distances, advance)
    if len(again := np.flatnonzero((rows[:, -1] < 0) & (ceilings < np.inf))):
        answers = rows[again], distances[again]
        _sift_all(
            plan, frame, queries[again], skip[again], np.full(len(again), np.inf), thread_count(threads), *answers
        )
        rows[again], distances[again] = answers
    return rows, distances


def _ceilings(plan: ExactPlan, frame: Frame, queries: np.ndarray, threads: int | None, skip: np.ndarray) -> np.ndarray:
    """For each query, a key that k rows very likely beat. Without one, most rows that enter a long list leave again."""
    if plan.k < _LONG_LIST or plan.count < 16 * plan.k:
        return np.full(len(queries), np.inf)
    stride = plan.k // _PILOT_SHARE
    some = plan.listed[::stride].copy() if len(plan.listed) else np.arange(0, plan.count, stride, dtype=np.int32)
    last = search_many(replace(plan, listed=some, k=_PILOT_K), frame, queries, threads, skip)[1][:, -1]
    return np.nextafter(last, np.inf).astype(np.float64) ** (2 if plan.metric == L2 else 1)


def _sift_all(
    plan: ExactPlan,
    frame: Frame,
    queries: np.ndarray,
    skip: np.ndarray,
    ceilings: np.ndarray,
    workers: int,
    rows: np.ndarray,
    distances: np.ndarray,
    advance: Advance = None,
) -> None:
    """Find the best of the rows whose keys are below each query's ceiling."""
    count = len(queries)
    rounds = -(-count // (workers * max(64, min(1024, (1 << 18) // frame.dim))))
    chunk = memory.round_up(-(-count // (workers * rounds)), PANEL)
    step = memory.round_up(_STEP // (chunk * max(frame.dim, 64)) + 1, _ROWS_AT_ONCE)
    for start in range(0, count, chunk * workers):
        parts = [slice(at, at + chunk) for at in range(start, min(start + chunk * workers, count), chunk)]
        sieves = [_Sieve.of(plan, frame, queries[at], skip[at], ceilings[at]) for at in parts]
        for first in range(0, plan.count, step):
            last = min(first + step, plan.count)
            map_chunks(lambda i, _: _sift(plan, sieves[i], first, last), len(sieves), 1, workers)  # noqa: B023
            if advance:
                queued = sum(len(sieve.queries) for sieve in sieves)
                advance(queued * last // plan.count - queued * first // plan.count)
        for at, sieve in zip(parts, sieves, strict=True):
            _finish(sieve, rows[at], distances[at])


@subroutine
def _round(w: Floats, square: float, levels: np.ndarray) -> float:
    """Write w / step to the nearest whole numbers, and return the step."""
    step = math.sqrt(square) / LENGTH
    gain = 1 / step if step > 1e-37 else 0.0
    for i in range(0, len(w), 32):  # adding 1.5 · 2²³ leaves the rounded number in the low bits
        store(levels, i, convert(view(load(w, i, 32) * gain + 12582912.0, np.int32), np.int16))
    return step


@inline
def _prepare(plan: ExactPlan, sieve: _Sieve) -> None:
    for i in range(len(sieve.queries)):
        query, facts = sieve.queries[i], sieve.facts[i]
        if plan.vectors.format == ROUNDED:
            rotated_query(plan.vectors.codebook, query, sieve.rotated[i])
        facts[_SQUARE] = dot64(query, query)
        facts[_GAIN], facts[_SHIFT] = key_map(sieve.frame, query, facts[_SQUARE])
        facts[_WORKING_SQUARE] = to_working(sieve.frame, query, True, sieve.spare[0])
        sieve.steps[i] = _round(sieve.spare[0][: len(sieve.frame.mean)], facts[_WORKING_SQUARE], sieve.tile[0])
        for pair in range(sieve.panels.shape[1] // PANEL):
            sieve.panels[i // PANEL, pair * PANEL + i % PANEL] = view(sieve.tile[0], np.int32)[pair]
        sieve.limits[i] = _limit(sieve, i)


@inline
def _limit(sieve: _Sieve, i: int) -> float:
    facts, metric = sieve.facts[i], sieve.frame.metric
    if not (facts[_WORKING_SQUARE] < LONGEST * LONGEST and sieve.keys[i, 0] < math.inf):
        return math.inf
    limit = working_limit(metric, sieve.keys[i, 0], facts[_GAIN], facts[_SHIFT])
    limit -= 0.0 if metric == IP else facts[_WORKING_SQUARE] * (1 - SLACK)
    return limit + abs(limit) * SLACK if limit > -math.inf else limit


@inline
def _add(sums: tuple[Vec, Vec], row: np.ndarray, pair: int, low: Vec, high: Vec) -> tuple[Vec, Vec]:
    two = view(splat(view(row, np.int32)[pair], FLOATS), np.int16)
    return dot2(sums[0], two, low), dot2(sums[1], two, high)


@inline
def _products(rows: ShortRows, panel: Ints, start: int) -> tuple[tuple[Vec, Vec], ...]:
    """`start` plus the inner products of `rows[:5]` with each query of a panel."""
    a = b = c = d = e = splat(np.int32(start), FLOATS), splat(np.int32(start), FLOATS)
    for i in range(len(panel) // PANEL):
        low, high = (
            view(load(panel, i * PANEL, FLOATS), np.int16),
            view(load(panel, i * PANEL + FLOATS, FLOATS), np.int16),
        )
        a = _add(a, rows[0], i, low, high)
        b = _add(b, rows[1], i, low, high)
        c = _add(c, rows[2], i, low, high)
        d = _add(d, rows[3], i, low, high)
        e = _add(e, rows[4], i, low, high)
    return a, b, c, d, e


@subroutine
def _offer_hits(plan: ExactPlan, sieve: _Sieve, row: int, first: int, hits: int) -> None:
    while hits:
        i = first + lowest_bit(hits)
        hits &= hits - 1
        if i >= len(sieve.queries) or row == sieve.skip[i] or has(plan.hidden, row):
            continue
        rotated, square = view(sieve.rotated[i], np.uint8), sieve.facts[i, _SQUARE]
        query = Query(plan.metric, sieve.queries[i], sieve.skip[:0], rotated, square, sieve.spare[0])
        offer(sieve.keys[i], sieve.best[i], exact_key(plan.vectors, row, query), row)
        sieve.limits[i] = _limit(sieve, i)


@kernel
def _sift(plan: ExactPlan, sieve: _Sieve, first: int, last: int) -> None:
    if first == 0:
        _prepare(plan, sieve)
    dim = sieve.frame.dim
    rounding = int((LENGTH + 1) * math.sqrt(dim)) + dim + 4096  # each vector moves by at most √dim / 2
    for start in range(first, last, _ROWS_AT_ONCE):
        count = min(_ROWS_AT_ONCE, last - start)
        for j in range(count):
            decode(plan.vectors, row_at(plan, start + j), sieve.spare[0])
            square = to_working(sieve.frame, sieve.spare[0], False, sieve.spare[1])
            sieve.tile_steps[j] = -2 * _round(sieve.spare[1][: len(sieve.frame.mean)], square, sieve.tile[j])
            bias = 0.0 if plan.metric == IP else square * (1 - SLACK)
            sieve.biases[j] = bias if square < LONGEST * LONGEST else -math.inf
        for panel in range(len(sieve.panels)):
            for top in range(0, count, TILE):
                j, steps = top, load(sieve.steps, panel * PANEL, PANEL)
                for low, high in _products(sieve.tile[top:], sieve.panels[panel], rounding):
                    bounds = to_float(join(low, high)) * steps * sieve.tile_steps[j] + sieve.biases[j]
                    hits = below(bounds, load(sieve.limits, panel * PANEL, PANEL))
                    if hits and j < count:
                        _offer_hits(plan, sieve, row_at(plan, start + j), panel * PANEL, hits)
                    j += 1


@kernel
def _finish(sieve: _Sieve, rows: LongRows, distances: FloatRows) -> None:
    for i in range(len(rows)):
        sort_heap(sieve.keys[i], sieve.best[i])
        for j in range(rows.shape[1]):
            rows[i, j] = sieve.best[i, j]
            distances[i, j] = distance_of(sieve.frame.metric, sieve.keys[i, j])
