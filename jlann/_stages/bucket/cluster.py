"""Lloyd's algorithm, seeded by SimHash keys. Points are float32 rows whose width is a multiple of 64."""

import math
import threading

import numpy as np

from jlann._base import memory
from jlann._simd import (
    DoubleRows,
    Doubles,
    FloatRows,
    Floats,
    IntRows,
    Ints,
    Struct,
    inline,
    kernel,
    load,
    prefetch,
    splat,
    total,
)
from jlann._stages.bucket.centres import GROUP
from jlann._stages.bucket.route import NO_PARENTS, Queue, Router, start, take
from jlann._stages.bucket.split import split, split_evenly
from jlann._stages.rerank.distances import dot64
from jlann._stages.scan.tables import sum_tables

_SHORTLIST = 12  # buckets that are measured exactly when a point is filed
_MORE_PARENTS = 4  # that are opened for it, beyond one for each of those
MOST_ORPHANS = 8192  # centres: more get parents
_PARENT_ROUNDS = 4  # of Lloyd's algorithm
_FADE = 0.5  # what a batch of points counts for, against the next
_STARVED = 0.05  # of the usual weight
_SMALL, _LARGE = 0.4, 1.7  # the same, for the clusters that give up their centres and for those that get them
_ASLANT = 1.5  # the weight against a second residual that is parallel to the first


class Clusters(Struct):
    """Centres in the order of their groups, and the router that finds the nearest."""

    centres: FloatRows
    router: Router

    @staticmethod
    def of(centres: np.ndarray, firsts: np.ndarray = NO_PARENTS, by_direction: bool = False) -> "Clusters":
        """`by_direction` gives all the centres one length, so that only their angles to a point count."""
        if by_direction:
            lengths = np.sqrt(np.einsum("ij,ij->i", centres, centres))
            usual = np.median(lengths[lengths >= 1e-9 * lengths.max()])  # an empty bucket's centre is the origin
            centres = centres / np.maximum(lengths, 1e-20)[:, None] * usual
        centres = memory.aligned(centres, np.float32)
        planes = 2 if len(firsts) else 1  # a parent's centres are so alike that one plane leaves many to be measured
        return Clusters(centres, Router.of(centres, firsts, np.zeros(len(centres)), planes, inner=False))

    def assign(self, points: np.ndarray, copies: int = 1, shortlist: int = _SHORTLIST) -> np.ndarray:
        """For each point, which may have further columns, the nearest bucket; with two copies, a second bucket too.

        The router's estimates choose a `shortlist` of buckets, and float32 distances choose among those.
        """
        labels = np.empty((len(points), copies), np.int32)
        _assign(self, points, min(shortlist, _SHORTLIST, len(self.centres)), _room_for(*self.centres.shape), labels)
        return labels


class _Room(Struct):
    """Working memory for filing one point."""

    queue: Queue
    candidates: Ints
    squares: Floats  # their squared distances


_this_thread = threading.local()


def _room_for(count: int, dims: int) -> _Room:
    """Kept for each thread, since making it takes far longer than filing a point."""
    room = getattr(_this_thread, "room", None)
    if room is None or room.queue.room < count or len(room.queue.tables) < 4 * dims:
        shortlist = np.empty(_SHORTLIST, np.int32), np.empty(_SHORTLIST, np.float32)
        room = _this_thread.room = _Room(Queue.of(count, dims), *shortlist)
    return room


class Means:
    """The running means of clusters, in which earlier batches of points fade.

    Fresh points for each round of Lloyd's algorithm make far better buckets than the same points again: a small
    sample soon settles, with each point holding on to its own centre.
    """

    def __init__(self, seeds: np.ndarray, count: int, rng: np.random.Generator) -> None:
        """Begin with SimHash splits of points that are in random order."""
        self._sums, self._weights = np.zeros((count, seeds.shape[1])), np.zeros(count)
        self.add(seeds, split(seeds, count, rng))
        self.fade()

    def add(self, points: np.ndarray, labels: np.ndarray) -> None:
        add_by_label(points, labels, self._sums)
        np.add.at(self._weights, labels, 1.0)

    def fade(self) -> None:
        self._sums *= _FADE
        self._weights *= _FADE

    def centres(self) -> np.ndarray:
        return (self._sums / self._weights[:, None]).astype(np.float32)

    def balance(self, rng: np.random.Generator) -> None:
        """Give the centres of the smallest clusters to the largest, which the next batch then splits in two."""
        order, usual = np.argsort(self._weights), self._weights.mean()
        pairs = min(np.count_nonzero(self._weights < _SMALL * usual), np.count_nonzero(self._weights > _LARGE * usual))
        small, large = order[:pairs], order[len(order) - pairs :]
        self._sums[large] /= 8
        self._weights[large] /= 8
        self._sums[small] = self._sums[large] * (1 + 0.01 * rng.standard_normal((pairs, self._sums.shape[1])))
        self._weights[small] = self._weights[large]

    def grouped(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The centres and their parents' firsts, for a `Router`. Clusters that have parents are numbered anew."""
        if len(self._weights) <= MOST_ORPHANS:
            return self.centres(), NO_PARENTS
        order, firsts = router_order(self.centres(), rng)
        self._sums, self._weights = self._sums[order], self._weights[order]
        return self.centres(), firsts

    def survivors(self) -> np.ndarray:
        """The centres that still attract points."""
        return self.centres()[self._weights > _STARVED * self._weights.mean()]


def router_order(centres: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """An order in which each group is close together, and where each parent's centres then begin."""
    order = rng.permutation(len(centres))
    shuffled = centres[order]
    if len(centres) <= MOST_ORPHANS:
        return order[np.argsort(split_evenly(shuffled, GROUP, rng), kind="stable")], NO_PARENTS
    means = Means(shuffled, round(2 * math.sqrt(len(centres))), rng)
    for _ in range(_PARENT_ROUNDS):
        parents = Clusters.of(means.centres()).assign(shuffled, shortlist=3)[:, 0]
        means.fade()
        means.add(shuffled, parents)
    sizes = np.bincount(parents)
    firsts = np.concatenate([[0], sizes[sizes > 0].cumsum()]).astype(np.int32)
    return order[np.argsort(parents, kind="stable")], firsts


@kernel
def add_by_label(points: FloatRows, labels: Ints, sums: DoubleRows) -> None:
    for j in range(len(points)):
        x, into = points[j], sums[labels[j]]
        for i in range(len(into)):
            into[i] += x[i]


@kernel
def add_squares_by_label(points: FloatRows, labels: Ints, sums: Doubles) -> None:
    """In float64, or a tight bucket's spread would be lost when its centre's square is taken off."""
    for j in range(len(points)):
        sums[labels[j]] += dot64(points[j], points[j])


@inline
def _residual_product(x: Floats, a: Floats, b: Floats) -> float:
    """⟨x − a, x − b⟩."""
    sums = splat(np.float32(0), 32)
    for i in range(0, len(a), 32):
        sums += (load(x, i, 32) - load(a, i, 32)) * (load(x, i, 32) - load(b, i, 32))
    return total(sums)


@inline
def _second(x: Floats, centres: FloatRows, candidates: Ints, squares: Floats, nearest: int) -> int:
    """A near bucket whose residual is close to orthogonal to the first's (SOAR, Sun et al. 2023): a query that misses
    the point in one bucket is then unlikely to miss it in the other."""
    first, best, lowest = centres[candidates[nearest]], nearest, math.inf
    for i in range(len(candidates)):
        if i != nearest and squares[i] < lowest:
            along = np.float64(_residual_product(x, first, centres[candidates[i]]))
            loss = squares[i] + _ASLANT * along * along / (squares[nearest] + 1e-30)
            if loss < lowest:
                best, lowest = i, loss
    return candidates[best]


@kernel
def _assign(clusters: Clusters, points: FloatRows, shortlist: int, room: _Room, labels: IntRows) -> None:
    centres, queue, candidates, squares = clusters.centres, room.queue, room.candidates[:shortlist], room.squares
    for j in range(len(points)):
        x, nearest = points[j][: centres.shape[1]], 0
        start(clusters.router, x, sum_tables(x, room.queue.tables), queue, shortlist + _MORE_PARENTS)
        for i in range(len(candidates)):
            candidates[i] = max(take(clusters.router, x, queue)[0], 0)
            for at in range(0, len(x), 16):
                prefetch(centres[candidates[i]], at)
        for i in range(len(candidates)):
            squares[i] = _residual_product(x, centres[candidates[i]], centres[candidates[i]])
            nearest = i if squares[i] < squares[nearest] else nearest
        labels[j, 0] = candidates[nearest]
        if labels.shape[1] == 2:
            labels[j, 1] = _second(x, centres, candidates, squares, nearest)
