"""Lloyd's algorithm, seeded by SimHash keys. Points are float32 rows whose width is a multiple of 32."""

import math

import numpy as np

from jlann._simd import (
    ByteRows,
    DoubleRows,
    FloatRows,
    Floats,
    IntRows,
    Ints,
    Struct,
    inline,
    kernel,
    load,
    splat,
    total,
)
from jlann._stages.bucket.centres import GROUP, quantise, score_group
from jlann._stages.bucket.route import Queue, Router, group_shapes, queue_for, start, start_scored, take
from jlann._stages.bucket.split import split, split_evenly
from jlann._threads import map_chunks

_SHORTLIST = 8  # buckets considered for a point's second
_TOGETHER = 16  # points that are scored against a group of centres while it is in the cache
_ASLANT = 1.5  # the weight against a second residual that is parallel to the first


class Clusters(Struct):
    """Centres in the order of their groups, and the router that finds the nearest."""

    centres: FloatRows
    router: Router

    @staticmethod
    def of(centres: np.ndarray, optimism: float) -> "Clusters":
        centres = np.ascontiguousarray(centres, np.float32)
        return Clusters(centres, Router.fitted(centres, np.einsum("ij,ij->i", centres, centres), 1.0, optimism))

    def assign(self, points: np.ndarray, copies: int = 1, shortlist: int = 0) -> np.ndarray:
        """For each point, which may have further columns, the nearest bucket; with two copies, a second bucket too.

        The router's int8 scores choose a `shortlist` of buckets beyond the first, and float32 distances among those.
        """
        labels = np.empty((len(points), copies), np.int32)
        candidates = np.empty(1 + (_SHORTLIST if copies == 2 else shortlist), np.int32)
        together = _TOGETHER if self.router.optimism >= 1 and len(points) > 1 else 0
        levels = np.empty((together, self.router.dims), np.uint8)
        scores = np.empty((together, len(self.router.buckets.bias)), np.float32)
        _assign(self, points, queue_for(self.router), levels, scores, candidates, labels)
        return labels


def cluster(points: np.ndarray, count: int, rounds: int, rng: np.random.Generator, threads: int | None) -> Clusters:
    """At most `count` clusters of points that are in random order."""
    clusters = _grouped(means(points, split(points, count, rng), count), points, rng)
    for _ in range(rounds):
        clusters = _grouped(means(points, nearest(clusters, points, threads), len(clusters.centres)), points, rng)
    return clusters


def nearest(clusters: Clusters, points: np.ndarray, threads: int | None, shortlist: int = 0) -> np.ndarray:
    chunks = map_chunks(lambda a, b: clusters.assign(points[a:b], 1, shortlist)[:, 0], len(points), 2048, threads)
    return np.concatenate(chunks)


def means(points: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """The mean of each label that has points."""
    sums, sizes = np.zeros((count, points.shape[1])), np.bincount(labels, minlength=count)
    add_by_label(points, labels, sums)
    return (sums[sizes > 0] / sizes[sizes > 0, None]).astype(np.float32)


def _grouped(centres: np.ndarray, points: np.ndarray, rng: np.random.Generator) -> Clusters:
    centres = centres[rng.permutation(len(centres))]
    centres = centres[np.argsort(split_evenly(centres, GROUP, rng), kind="stable")]
    return Clusters.of(centres, measure_optimism(centres, points[:256]))


def measure_optimism(centres: np.ndarray, points: np.ndarray) -> float:
    """The least optimism with which a point's nearest bucket nearly always comes up first; or 1, which scores every
    bucket at once, if that would open most groups anyway."""
    if len(centres) <= 4 * GROUP:
        return 1.0
    best, (middles, radii) = Clusters.of(centres, 1.0).assign(points)[:, 0], group_shapes(centres)
    points, middles = points.astype(np.float64), middles.astype(np.float64)
    to_bucket = np.square(points - centres[best]).sum(axis=1, keepdims=True)
    to_groups = (
        np.square(points).sum(axis=1)[:, None]
        + np.square(middles).sum(axis=1)
        - 2 * np.einsum("id,gd->ig", points, middles)
    )
    needed = (to_groups + np.square(radii) - to_bucket) / np.maximum(2 * radii * np.sqrt(np.abs(to_groups)), 1e-30)
    optimism = float(np.clip(np.quantile(needed[np.arange(len(points)), best // GROUP], 0.9), 0, 1))
    return optimism if (needed <= optimism).mean() < 0.4 else 1.0


@kernel
def add_by_label(points: FloatRows, labels: Ints, sums: DoubleRows) -> None:
    for j in range(len(points)):
        x, into = points[j], sums[labels[j]]
        for i in range(len(into)):
            into[i] += x[i]


@inline
def _residual_product(x: Floats, a: Floats, b: Floats) -> float:
    """⟨x − a, x − b⟩."""
    sums = splat(np.float32(0), 32)
    for i in range(0, len(a), 32):
        sums += (load(x, i, 32) - load(a, i, 32)) * (load(x, i, 32) - load(b, i, 32))
    return total(sums)


@inline
def _best(x: Floats, centres: FloatRows, candidates: Ints, first: int) -> int:
    """The nearest candidate, or once there is a `first`, the best second."""
    best, lowest = int(candidates[0]), math.inf
    square = _residual_product(x, centres[first], centres[first]) + 1e-30 if first >= 0 else 0.0
    for i in range(len(candidates)):
        other = candidates[i]
        if other >= 0 and other != first:
            loss = np.float64(_residual_product(x, centres[other], centres[other]))
            if first >= 0:
                loss += _ASLANT * np.float64(_residual_product(x, centres[first], centres[other])) ** 2 / square
            if loss < lowest:
                best, lowest = other, loss
    return max(best, 0)


@inline
def _score_together(router: Router, points: FloatRows, levels: ByteRows, steps: Floats, scores: FloatRows) -> None:
    for j in range(len(points)):
        steps[j] = quantise(points[j][: router.dims], levels[j])
    for group in range(len(router.buckets.levels)):
        for j in range(len(points)):
            score_group(router.buckets, group, levels[j], steps[j], scores[j])


@kernel
def _assign(
    clusters: Clusters,
    points: FloatRows,
    queue: Queue,
    levels: ByteRows,
    scores: FloatRows,
    candidates: Ints,
    labels: IntRows,
) -> None:
    """The second bucket is a near one whose residual is close to orthogonal to the first's (SOAR, Sun et al. 2023):
    a query that misses the point in one bucket is then unlikely to miss it in the other."""
    for j in range(len(points)):
        if len(scores):
            if j % len(scores) == 0:
                _score_together(clusters.router, points[j : j + len(scores)], levels, queue.weights, scores)
            start_scored(clusters.router, scores[j % len(scores)], queue)
        else:
            start(clusters.router, points[j], queue)
        for i in range(len(candidates)):
            candidates[i] = take(clusters.router, queue)[0]
        first = -1
        for copy in range(labels.shape[1]):
            first = labels[j, copy] = _best(points[j], clusters.centres, candidates, first)
