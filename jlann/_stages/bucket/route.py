"""A query's buckets, most promising first.

Fitted buckets are scored by their centres. A few thousand are scored all at once. More than that have *parents*, each
the mean of a run of centres, and only the runs of the best parents are scored: a few at first, and more as the query
goes on.

A SimHash bucket's number is its key, and its score is the Hamming distance from the query's key, each bit weighted by
how certain the query is of it; a group of those is scored only when it comes up.
"""

import math

import numpy as np

from jlann._base import memory
from jlann._simd import Bytes, Doubles, Floats, Ints, Longs, Struct, inline, subroutine
from jlann._stages.bucket.centres import GROUP, Centres
from jlann._stages.bucket.tournament import Tournament, enter_centres, enter_keys, pop
from jlann._stages.scan.tables import Tables

NO_PARENTS = np.zeros(0, np.int32)
BREADTH = 24  # parents that a query opens before its first bucket
_BUCKETS_A_PARENT = 3  # that it takes before it opens another
_BEST_CHILD = 2.5  # standard deviations by which the best of a parent's centres beats their mean
_OPENED, _CREDIT = range(2)  # parents, and buckets that have earned them


class Router(Struct):
    count: int
    key_bits: int  # 0 for fitted buckets
    centres: Centres
    unit: float  # the working key that a score of 1 stands for
    parents: Centres
    firsts: Ints  # each parent's first centre, and the end of the last; empty if there are no parents

    @staticmethod
    def of(
        centres: np.ndarray, firsts: np.ndarray, penalties: np.ndarray, planes: int, inner: bool, unit: float = 1.0
    ) -> "Router":
        """Centres must be ordered so that each 32 are near each other. See `Centres` for the rest."""
        parents = _parents(centres, firsts, penalties, inner) if len(firsts) else Centres.none()
        return Router(len(centres), 0, Centres.of(centres, penalties, planes, inner), unit, parents, firsts)

    @staticmethod
    def simhash(key_bits: int) -> "Router":
        return Router(1 << key_bits, key_bits, Centres.none(), 1.0, Centres.none(), NO_PARENTS)


def _parents(centres: np.ndarray, firsts: np.ndarray, penalties: np.ndarray, inner: bool) -> Centres:
    def means(values: np.ndarray) -> np.ndarray:
        return (np.add.reduceat(values, firsts[:-1]).T / np.diff(firsts)).T.astype(np.float32, order="C")

    middles, penalties = means(centres), means(penalties)
    if inner:
        spreads = means(np.square(centres - middles.repeat(np.diff(firsts), axis=0)).sum(axis=1))
        penalties -= 2 * _BEST_CHILD * np.sqrt(spreads) / centres.shape[1] ** 0.5
    return Centres.of(middles, penalties, 2, inner)


class Queue(Struct):
    """One query's progress through the buckets."""

    buckets: Tournament
    parents: Tournament
    is_entered: Bytes  # flags for the groups of buckets, which two parents may share
    tallies: Longs
    tables: Bytes  # room for the query's
    step: Doubles  # of those
    room: int  # for so many buckets

    @staticmethod
    def of(count: int, bits: int) -> "Queue":
        flags, tables = np.zeros(count // GROUP + 1, np.uint8), memory.zeros(4 * bits, np.uint8)
        buckets, parents = Tournament.of(count), Tournament.of(count)
        return Queue(buckets, parents, flags, np.zeros(2, np.int64), tables, np.zeros(1), count)


@subroutine
def start(router: Router, y: Floats, tables: Tables, queue: Queue, breadth: int) -> None:
    """Begin with the projected query y, and for fitted buckets its `sum_tables`, which are in the queue's room."""
    groups = (router.count + GROUP - 1) // GROUP
    queue.buckets.size[0] = queue.parents.size[0] = queue.tallies[_OPENED] = 0
    queue.step[0], queue.tallies[_CREDIT] = tables.step, breadth * _BUCKETS_A_PARENT
    if router.key_bits:
        enter_keys(queue.buckets, y[: router.key_bits])
    elif len(router.firsts):
        queue.is_entered[:groups] = 0
        enter_centres(queue.parents, router.parents, 0, len(router.parents.crowded), y, queue.tables, tables.step)
    else:
        enter_centres(queue.buckets, router.centres, 0, groups, y, queue.tables, tables.step)


@subroutine
def take(router: Router, y: Floats, queue: Queue) -> tuple[int, float]:
    """The next bucket and its score, or −1 when none is left."""
    due = queue.tallies[_CREDIT] // _BUCKETS_A_PARENT
    queue.tallies[_CREDIT] += 1
    while True:
        while queue.tallies[_OPENED] < min(due, len(router.firsts) - 1):
            _open_parent(router, y, queue)
        bucket, score = pop(queue.buckets, router.centres, y)
        if bucket >= 0:
            return bucket, score * router.unit
        if due >= len(router.firsts) - 1:
            return -1, math.inf
        due += 1


@inline
def _open_parent(router: Router, y: Floats, queue: Queue) -> None:
    queue.tallies[_OPENED] += 1
    parent = pop(queue.parents, router.parents, y)[0]
    if parent < 0:
        return
    first, last = router.firsts[parent] // GROUP, (router.firsts[parent + 1] - 1) // GROUP
    first, stop = first + queue.is_entered[first], last + 1 - queue.is_entered[last]
    if first < stop:
        queue.is_entered[first:stop] = 1
        enter_centres(queue.buckets, router.centres, first, stop, y, queue.tables, queue.step[0])
