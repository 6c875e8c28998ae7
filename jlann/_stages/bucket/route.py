"""A query's buckets, most promising first.

Buckets lie in groups of 32. The queue is a tournament: the least of the groups' scores, then the least within that
group. Nothing is sorted, so a query pays for what it takes.

Fitted buckets are scored by their centres, all at once. A SimHash bucket's number is its key, and its score is the
Hamming distance from the query's key, each bit weighted by how certain the query is of it; a group of those is scored
only when it comes up.
"""

import math

import numpy as np

from jlann._base import memory
from jlann._simd import (
    Bytes,
    Floats,
    Struct,
    equal,
    least,
    load,
    lowest_bit,
    minimum,
    splat,
    store,
    subroutine,
    where,
)
from jlann._stages.bucket.centres import GROUP, NEVER, Centres, score_all, score_exactly
from jlann._stages.scan.tables import Tables

_GROUP_BITS = 5


class Router(Struct):
    count: int
    key_bits: int  # 0 for fitted buckets
    centres: Centres
    unit: float  # the working key that a score of 1 stands for

    @staticmethod
    def by_distance(centres: np.ndarray, penalties: np.ndarray, planes: int, unit: float = 1.0) -> "Router":
        """Centres must be ordered so that each 32 are near each other."""
        return Router(len(centres), 0, Centres.of(centres, penalties, planes, inner=False), unit)

    @staticmethod
    def by_product(centres: np.ndarray, penalties: np.ndarray, unit: float) -> "Router":
        return Router(len(centres), 0, Centres.of(centres, penalties, 2, inner=True), unit)

    @staticmethod
    def simhash(key_bits: int) -> "Router":
        return Router(1 << key_bits, key_bits, Centres.none(), 1.0)


class Queue(Struct):
    """One query's progress through the buckets."""

    scores: Floats  # of the buckets
    lowest: Floats  # of each group
    closed: Bytes  # flags for the groups whose buckets are yet to be scored
    tables: Bytes  # room for the query's

    @staticmethod
    def of(count: int, bits: int) -> "Queue":
        groups = memory.round_up(count, GROUP * GROUP) // GROUP
        scores, lowest = memory.zeros(groups * GROUP, np.float32), memory.zeros(groups, np.float32)
        return Queue(scores, lowest, np.zeros(groups, np.uint8), memory.zeros(4 * bits, np.uint8))


@subroutine
def _key_distances(y: Floats, base: float, out: Floats) -> None:
    """out[key] = base + Σ yᵢ² over the bits in which `key` differs from the signs of y."""
    out[0] = base
    for bit in range(len(y)):
        weight, size = y[bit] * y[bit], 1 << bit
        if_clear, if_set = (weight, np.float32(0)) if y[bit] > 0 else (np.float32(0), weight)
        for key in range(size):
            out[size + key] = out[key] + if_set
            out[key] += if_clear


@subroutine
def start(router: Router, y: Floats, tables: Tables, queue: Queue) -> None:
    """Begin with the projected query y, and for fitted buckets its `sum_tables`."""
    groups = (router.count + GROUP - 1) // GROUP
    queue.lowest[groups : (groups + GROUP - 1) & -GROUP] = NEVER
    if router.key_bits:
        queue.closed[:groups] = 1
        _key_distances(y[_GROUP_BITS : router.key_bits], 0.0, queue.lowest)
    else:
        queue.closed[:groups] = router.centres.crowded
        score_all(router.centres, y, tables, queue.scores, queue.lowest)


@subroutine
def take(router: Router, y: Floats, queue: Queue) -> tuple[int, float]:
    """The next bucket and its score, or −1 when none is left."""
    groups = (router.count + GROUP - 1) // GROUP
    while True:
        lanes = splat(np.float32(NEVER), GROUP)
        for i in range(0, groups, GROUP):
            lanes = minimum(load(queue.lowest, i, GROUP), lanes)
        best = least(lanes)
        if not best < np.float32(NEVER):
            return -1, math.inf
        first = 0
        for i in range((groups - 1) & -GROUP, -1, -GROUP):
            first = i if equal(load(queue.lowest, i, GROUP), best) else first
        lowest = load(queue.lowest, first, GROUP)
        group = first + lowest_bit(equal(lowest, best))
        at = GROUP * group
        if not queue.closed[group]:  # whole vectors are stored, since a load cannot follow a narrower store at once
            scores = load(queue.scores, at, GROUP)
            lane = lowest_bit(equal(scores, best))
            scores = where(1 << lane, splat(np.float32(NEVER), GROUP), scores)
            store(queue.scores, at, scores)
            store(queue.lowest, first, where(1 << group - first, splat(least(scores), GROUP), lowest))
            return at + lane, best * router.unit
        if router.key_bits:
            _key_distances(y[:_GROUP_BITS], best, queue.scores[at:])
        else:
            score_exactly(router.centres, group, y, queue.scores)
        store(queue.scores, at, minimum(load(queue.scores, at, GROUP), NEVER))
        queue.lowest[group] = least(load(queue.scores, at, GROUP))
        queue.closed[group] = 0
