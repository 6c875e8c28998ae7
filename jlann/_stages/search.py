"""The search kernel: the four stages, in turn."""

import math
from typing import Any, NamedTuple

import numpy as np

from jlann._simd import (
    Bytes,
    Floats,
    Longs,
    Struct,
    below,
    gather,
    inline,
    kernel,
    minimum,
    prefetch,
    subroutine,
    to_float,
)
from jlann._stages.bucket.centres import gap
from jlann._stages.bucket.route import start, take
from jlann._stages.common.heap import sort_heap
from jlann._stages.common.metric import IP
from jlann._stages.common.predicate import NO_PREDICATE, Predicate
from jlann._stages.common.storage import Store
from jlann._stages.project.frame import LONGEST, key_map, to_working
from jlann._stages.project.rotation import project
from jlann._stages.rerank.distances import Query, distance_of
from jlann._stages.rerank.queries import NO_EXTRAS, Extras, query_at
from jlann._stages.rerank.shortlist import (
    BARRED,
    IMPROVED,
    RERANKED,
    ROW,
    TOUCHED,
    WAITING,
    Shortlist,
    admit,
    begin,
    collect,
    count_hidden,
    room_for,
    settle,
)
from jlann._stages.scan.blocks import BLOCK
from jlann._stages.scan.lists import Lists
from jlann._stages.scan.tables import Tables, block_sums, estimates, hamming_tables, line_above, sum_tables
from jlann._stages.state.model import Model
from jlann._stages.state.scratch import BLOCKS, BUCKETS, VECTORS, Room, Scratch, scratch_with

PATIENCE = 3
EAGER = 32  # the first buckets have so many candidates that their rows are fetched unasked
LEAD = 3000  # bytes of codes being fetched while a block is scanned


class Plan(Struct):
    """An index's state and how hard to search it."""

    model: Model
    lists: Lists
    vectors: Store
    k: int
    probes: float  # the most buckets to visit, once k candidates are in hand
    haste: float  # an easy query visits fewer: see `_is_worth_visiting`
    z: float  # a candidate is reranked if its estimate, less z standard errors, beats the k-th best
    hidden: Bytes  # a bitmap of the rows that are removed or filtered out
    barred: float  # see `_is_hemmed_in`
    uneven: bool  # whether the lists lack hidden rows that may hem any query in
    cosines: Floats  # SimHash: by Hamming distance, the largest plausible cosine; then again, a cautious one
    proven: bool  # whether only exact distances may rule a point out

    @property
    def room(self) -> Room:
        space = self.model.space
        width = max(len(space.frame.mean), *space.projector.gains.shape, space.projector.bits)
        return Room(width, self.model.router.count, self.k, len(self.vectors))

    def run(
        self,
        queries: Any,
        rows: np.ndarray,
        distances: np.ndarray,
        skip: np.ndarray | None = None,
        predicate: Predicate = NO_PREDICATE,
    ) -> np.ndarray:
        """Answer checked queries on this thread, and return the counts of work done. See `search` for the rest."""
        space, scratch, dense, extras = self.model.space, scratch_with(self.room), queries, NO_EXTRAS
        if space.sketcher:
            dense = space.dense(queries)
            extras = Extras.of(sparse=queries, skip=skip)
        elif space.projector.construction:
            extras = Extras.of(projected=space.apply(queries, as_queries=True)[1], skip=skip)
        elif skip is not None:
            extras = Extras.of(skip=skip)
        scratch.work[:] = 0
        search(self, scratch, dense, extras, predicate, rows, distances)
        return scratch.work.copy()


class Probe(NamedTuple):
    """What is known of a query once it is projected."""

    query: Query
    gain: float  # see `key_map`
    shift: float
    square: float  # of its working vector
    tables: Tables


@kernel
def search(
    plan: Plan, scratch: Scratch, queries: Floats, extras: Extras, predicate: Predicate, rows: Longs, distances: Floats
) -> int:
    """Write each query's k rows and distances, and return how many queries are left unanswered.

    Those are not finite or too long for float32, and get rows of −1. If any size does not fit, nothing is answered.
    """
    k, dim, short, unanswered = plan.k, plan.model.space.frame.dim, scratch.shortlist, 0
    if not _fits(plan, scratch) or len(queries) * k != len(rows) * dim:
        return len(rows) // k
    for i in range(len(rows) // k):
        begin(short, k)
        for j in range(extras.skip.shape[1]):
            admit(short, extras.skip[i, j] & ROW, plan.vectors.rows.count, plan.hidden)
        _answer(plan, scratch, queries[i * dim : (i + 1) * dim], extras, i)
        unanswered += short.best[0] < 0
        sort_heap(short.best_keys[:k], short.best[:k])
        for j in range(k):
            rows[i * k + j] = short.best[j]
            distances[i * k + j] = distance_of(plan.model.space.frame.metric, short.best_keys[j])
    return unanswered


@inline
def _fits(plan: Plan, scratch: Scratch) -> bool:
    space, short = plan.model.space, scratch.shortlist
    return (
        max(len(space.frame.mean), space.projector.gains.shape[1], space.projector.bits) <= len(scratch.working)
        and plan.model.router.count <= len(scratch.queue.scores)
        and plan.k <= len(short.best)
        and plan.vectors.rows.count <= 8 * len(short.seen)
    )


@inline
def _answer(plan: Plan, scratch: Scratch, values: Floats, extras: Extras, i: int) -> None:
    model, short = plan.model, scratch.shortlist
    frame, bits = model.space.frame, model.space.projector.bits
    w, y = scratch.working[: len(frame.mean)], scratch.projected[:bits]

    # 1. Project.
    query = query_at(plan.vectors, frame.metric, values, extras, i, scratch.marks, scratch.spare[0])
    square = to_working(frame, values, True, w)
    if not (square < LONGEST * LONGEST and query.square < math.inf):
        return
    if len(extras.projected):
        y[:] = extras.projected[i]
    else:
        project(model.space.projector, w, y, scratch.spare)

    # 2. Bucket.
    simhash = model.router.key_bits > 0
    tables = hamming_tables(y, scratch.spare[0], scratch.tables) if simhash else sum_tables(y, scratch.tables)
    start(model.router, y, tables, scratch.queue)
    bucket, nearest = take(model.router, y, scratch.queue)

    # 3. Scan.
    gain, shift = key_map(frame, values, query.square)
    probe = Probe(query, gain, shift, square, tables)
    limit, visited, fruitful = math.inf, 0, 0
    while bucket >= 0:
        following, score = take(model.router, y, scratch.queue)
        limit = _scan_bucket(plan, scratch, probe, bucket, max(following, 0), limit, visited < EAGER)
        bucket, visited = following, visited + 1
        if short.tallies[IMPROVED]:
            fruitful = visited
            short.tallies[IMPROVED] = 0
        if plan.proven:
            if visited & (visited - 1) == 0:
                limit = settle(short, plan.k, plan.vectors, plan.hidden, query, gain, shift)
        elif not (
            _is_worth_visiting(plan, visited + 1, score - nearest, limit)
            or _is_hemmed_in(plan, short, visited, fruitful, limit)
        ):
            break

    # 4. Rerank.
    settle(short, plan.k, plan.vectors, plan.hidden, query, gain, shift)
    scratch.work[BUCKETS] += visited
    scratch.work[VECTORS] += short.tallies[RERANKED]


@inline
def _is_worth_visiting(plan: Plan, rank: int, excess: float, limit: float) -> bool:
    """The more a bucket's score exceeds the first one's, against the k-th working key, the earlier it must come."""
    weight = math.exp(plan.haste * max(excess, 0.0) / span(plan.model.space.frame.metric, limit))
    return limit == math.inf or rank * weight <= plan.probes


@inline
def _is_hemmed_in(plan: Plan, short: Shortlist, visited: int, fruitful: int, limit: float) -> bool:
    """A query that meets more than `barred` hidden rows for each other one has its answer in unusual buckets, where
    calibration does not apply. It goes on for a multiple of the buckets that it took to find its last candidate."""
    if len(plan.hidden) == 0 or visited >= PATIENCE * fruitful:
        return False
    barred = short.tallies[BARRED]
    if plan.uneven or barred > plan.barred * (short.tallies[TOUCHED] - barred + 1) + 512:
        return True
    hidden, others = count_hidden(short, plan.hidden, limit)  # the tallies favour what comes first in a bucket
    return hidden > plan.barred * (others + 1) + 4


@inline
def span(metric: int, limit: float) -> float:
    """The yardstick for a bucket's score, from the k-th working key."""
    return 1.0 if metric == IP else max(limit, 1e-30)


@subroutine
def _scan_bucket(
    plan: Plan, scratch: Scratch, probe: Probe, bucket: int, following: int, limit: float, eager: bool
) -> float:
    """Put a bucket's promising points on the shortlist, and return the working key that later ones must beat."""
    model, lists, short = plan.model, plan.lists, scratch.shortlist
    block, end, extra = np.int64(lists.starts[bucket]), lists.starts[bucket + 1], lists.tail.first[bucket]
    if block == end and extra < 0:
        return limit
    inner, simhash = model.space.frame.metric == IP, model.router.key_bits > 0
    tables, packed = probe.tables, lists.packed.data
    half = model.space.projector.bits // 2
    lead = LEAD // packed.shape[1] + 1  # blocks are fetched this far ahead, on into the following bucket
    leap = lists.starts[following] - end

    if simhash:
        to_centre, error = 0.0 if inner else probe.square, 0.0
        near = -limit / 2 if inner else 1 - limit / (2 * probe.square + 1e-30)  # about the cosine that a point needs
        top, slope = line_above(plan.cosines, half, near)
    else:
        top = slope = 0.0
        for at in range(0, model.centres.shape[1], 32):
            prefetch(model.centres[following], at)
        to_centre = gap(scratch.working, model.centres[bucket], inner)
        rounding = tables.step**2 * len(tables.entries) / (16 * 12)  # the variance of a sum of table entries
        error = math.sqrt(model.noise * model.noise * (probe.square if inner else to_centre) + rounding)
    length = math.sqrt(probe.square)

    while block < end or extra >= 0:
        if block < end:
            data, rows = lists.packed.data[block], lists.packed.rows[block * BLOCK :]
            ahead = packed[min(block + lead + (leap if block + lead >= end else 0), len(packed) - 1)]
            if eager:
                prefetch(rows, 0)
                prefetch(rows, BLOCK // 2)
            block += 1
        else:
            data, rows = lists.tail.blocks.data[extra], lists.tail.blocks.rows[np.int64(extra) * BLOCK :]
            extra = lists.tail.next[extra]
            ahead = lists.tail.blocks.data[max(extra, 0)]
        sums = block_sums(data, tables.entries, ahead)
        scratch.work[BLOCKS] += 1
        if simhash:
            ceilings = to_float(minimum(sums, half)) * (slope * length) + top * length
            if not below(estimates(data, ceilings) + to_centre, limit):
                continue  # which spares nearly every block the slow look-up
            products = gather(plan.cosines, sums) * length
        else:
            products = to_float(sums) * tables.step + (tables.origin + plan.z * error)
        lower = estimates(data, products) + to_centre
        if not below(lower, limit):
            continue
        if simhash:
            products = gather(plan.cosines[len(plan.cosines) // 2 :], sums) * length
        else:
            products -= (plan.z + 1) * error
        upper = estimates(data, products) + to_centre
        collect(short, plan.k, rows, lower, upper, limit, plan.vectors.rows.count, plan.hidden)
        if short.tallies[WAITING] + BLOCK > room_for(plan.k):
            limit = settle(short, plan.k, plan.vectors, plan.hidden, probe.query, probe.gain, probe.shift)
        elif not plan.proven:
            limit = min(limit, short.hope_keys[0])
    return limit
