"""A query's buckets, most promising first.

Buckets lie in groups of 32, and a group is scored only when its best hope comes up. The queue is a tournament: the
least of the groups' scores, then the least within that group. Nothing is sorted, so a query pays for what it takes.

Fitted buckets are scored by int8 centres. A SimHash bucket's number is its key, and its score is the Hamming distance
from the query's key, each bit weighted by how certain the query is of it.
"""

import math
import threading

import numpy as np

from jlann._simd import (
    Bytes,
    Floats,
    Struct,
    equal,
    inline,
    least,
    load,
    lowest_bit,
    minimum,
    splat,
    store,
    subroutine,
    total,
)
from jlann._stages import memory
from jlann._stages.bucket.centres import GROUP, NEVER, Centres, quantise, score_group


class Router(Struct):
    count: int
    key_bits: int  # 0 for fitted buckets
    dims: int  # the leading projected coordinates that routing looks at
    stretch: float  # what makes up for the others, in squared lengths
    buckets: Centres
    groups: Centres
    radii: Floats  # of the groups
    handicaps: Floats  # of the groups: the squared radius, and the least that their buckets' biases add
    optimism: float  # the cosine that a group's best bucket is expected to make with the query, seen from its middle

    @staticmethod
    def fitted(centres: np.ndarray, bias: np.ndarray, stretch: float, optimism: float) -> "Router":
        """Centres must be ordered so that each 32 are near each other."""
        middles, radii = group_shapes(centres)
        surplus = np.minimum.reduceat(
            bias - stretch * np.einsum("ij,ij->i", centres, centres), np.arange(0, len(bias), GROUP)
        )
        groups = Centres.of(middles * stretch, stretch * np.einsum("ij,ij->i", middles, middles))
        radii *= stretch**0.5
        buckets, handicaps = Centres.of(centres * stretch, bias), (radii * radii + surplus).astype(np.float32)
        return Router(len(centres), 0, centres.shape[1], stretch, buckets, groups, radii, handicaps, optimism)

    @staticmethod
    def simhash(key_bits: int) -> "Router":
        none = Centres.of(np.zeros((0, 32), np.float32), np.zeros(0))
        return Router(1 << key_bits, key_bits, 32, 1.0, none, none, none.bias, none.bias, 0.0)


def group_shapes(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's mean, and the root mean square distance of its centres from that."""
    starts = np.arange(0, len(centres), GROUP)
    sizes = np.diff(starts, append=len(centres)).astype(np.float32)
    middles = np.add.reduceat(centres, starts) / sizes[:, None]
    away = centres - np.repeat(middles, GROUP, axis=0)[: len(centres)]
    return middles, np.sqrt(np.add.reduceat(np.einsum("ij,ij->i", away, away), starts) / sizes)


class Queue(Struct):
    """One query's progress through the buckets."""

    levels: Bytes  # the query, in 7 bits
    weights: Floats  # the step of those levels; for SimHash, the query's first coordinates
    scores: Floats  # of the buckets of opened groups
    hopes: Floats  # of the groups
    opened: Bytes

    @staticmethod
    def of(count: int, dims: int) -> "Queue":
        groups = memory.round_up(count, GROUP * GROUP) // GROUP
        scores, hopes = memory.zeros(groups * GROUP, np.float32), memory.zeros(groups, np.float32)
        return Queue(
            memory.zeros(dims, np.uint8), memory.zeros(32, np.float32), scores, hopes, np.zeros(groups, np.uint8)
        )


_this_thread = threading.local()


def queue_for(router: Router) -> Queue:
    """This thread's spare queue, large enough for the router."""
    queue = getattr(_this_thread, "queue", None)
    if queue is None or len(queue.scores) < router.count or len(queue.levels) < router.dims:
        queue = _this_thread.queue = Queue.of(router.count, router.dims)
    return queue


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


@inline
def _close_all(router: Router, queue: Queue) -> int:
    groups = (router.count + GROUP - 1) // GROUP
    queue.opened[:groups] = 0
    queue.hopes[groups : (groups + GROUP - 1) & -GROUP] = NEVER
    return groups


@inline
def _open(queue: Queue, group: int, scores: Floats) -> None:
    lanes = minimum(load(scores, GROUP * group, GROUP), NEVER)
    store(queue.scores, GROUP * group, lanes)
    queue.opened[group] = 1
    queue.hopes[group] = least(lanes)


@subroutine
def start_scored(router: Router, scores: Floats, queue: Queue) -> None:
    """Begin with every bucket's score known."""
    for group in range(_close_all(router, queue)):
        _open(queue, group, scores)


@subroutine
def start(router: Router, y: Floats, queue: Queue) -> None:
    """Begin with the projected query y."""
    groups = _close_all(router, queue)
    if router.key_bits:
        queue.weights[:] = y
        _key_distances(y[5 : router.key_bits], 0.0, queue.hopes)
        return
    step = queue.weights[0] = quantise(y[: router.dims], queue.levels)
    if router.optimism >= 1:
        for group in range(groups):
            score_group(router.buckets, group, queue.levels, step, queue.scores)
        start_scored(router, queue.scores, queue)
        return
    squares = splat(np.float32(0), 32)
    for i in range(0, router.dims, 32):
        squares += load(y, i, 32) * load(y, i, 32)
    square = total(squares) * np.float32(router.stretch)  # what a score lacks of being a squared distance
    for group in range(len(router.groups.levels)):
        score_group(router.groups, group, queue.levels, step, queue.hopes)
    for group in range(groups):
        away = math.sqrt(max(queue.hopes[group] + square, np.float32(0)))
        queue.hopes[group] += router.handicaps[group] - np.float32(2 * router.optimism) * router.radii[group] * away


@subroutine
def take(router: Router, queue: Queue) -> tuple[int, float]:
    """The next bucket and its score, or −1 when none is left."""
    groups = (router.count + GROUP - 1) // GROUP
    while True:
        lanes = splat(np.float32(NEVER), GROUP)
        for i in range(0, groups, GROUP):
            lanes = minimum(load(queue.hopes, i, GROUP), lanes)
        best = least(lanes)
        if not best < np.float32(NEVER):
            return -1, math.inf
        group = 0
        while not equal(load(queue.hopes, group, GROUP), best):
            group += GROUP
        group += lowest_bit(equal(load(queue.hopes, group, GROUP), best))
        at = GROUP * group
        if queue.opened[group]:
            bucket = at + lowest_bit(equal(load(queue.scores, at, GROUP), best))
            queue.scores[bucket] = NEVER
            queue.hopes[group] = least(load(queue.scores, at, GROUP))
            return bucket, np.float64(best)
        if router.key_bits:
            _key_distances(queue.weights[:5], best, queue.scores[at:])
        else:
            score_group(router.buckets, group, queue.levels, queue.weights[0], queue.scores)
        _open(queue, group, queue.scores)
