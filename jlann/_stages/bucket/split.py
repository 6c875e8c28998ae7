"""SimHash keys grown one bit at a time: each hyperplane passes through its own bucket's mean."""

from collections.abc import Callable

import numpy as np

from jlann._simd import FloatRows, Floats, Ints, inline, kernel, load, splat, store, total

_SAMPLE = 256  # points that place a hyperplane
_LEANS = 3  # power iterations, which lean it towards the widest direction


def split(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Label points, which must be in random order, with `count` buckets of roughly equal size."""

    def cut(sides: np.ndarray, count: int) -> tuple[np.ndarray, int]:
        upper = sides > 0
        share = min(max(round(count * np.count_nonzero(upper) / len(sides)), 1), count - 1)
        if share <= np.count_nonzero(upper) <= len(sides) - (count - share):
            return upper, share
        return _highest(sides, len(sides) * (count // 2) // count), count // 2  # equal points, or too few on a side

    return _grow(points, count, rng, cut)


def split_evenly(points: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Label points with groups of exactly `size`, apart from the last."""

    def cut(sides: np.ndarray, count: int) -> tuple[np.ndarray, int]:
        share = min(max(round(np.count_nonzero(sides > 0) / size), 1), count - 1)
        return _highest(sides, share * size), share

    return _grow(points, -(-len(points) // size), rng, cut)


def _highest(sides: np.ndarray, count: int) -> np.ndarray:
    upper = np.zeros(len(sides), bool)
    upper[np.argsort(-sides, kind="stable")[:count]] = True
    return upper


def _grow(
    points: np.ndarray, count: int, rng: np.random.Generator, cut: Callable[[np.ndarray, int], tuple[np.ndarray, int]]
) -> np.ndarray:
    """`cut` says which members lie above a hyperplane, and how many of the buckets they get."""
    labels, work = np.empty(len(points), np.int32), np.empty((3, points.shape[1]), np.float32)
    pending = [(np.arange(len(points), dtype=np.int32), 0, count)]
    while pending:
        members, first, count = pending.pop()
        if count == 1:
            labels[members] = first
            continue
        rng.standard_normal(dtype=np.float32, out=work[0])
        sides = np.empty(len(members), np.float32)
        _lean(points, members, work, sides)
        upper, share = cut(sides, count)
        pending += [(members[upper], first, share), (members[~upper], first + share, count - share)]
    return labels


@inline
def _side(x: Floats, mean: Floats, normal: Floats) -> float:
    sums = splat(np.float32(0), 32)
    for i in range(0, len(x), 32):
        sums += (load(x, i, 32) - load(mean, i, 32)) * load(normal, i, 32)
    return total(sums)


@kernel
def _lean(points: FloatRows, members: Ints, work: FloatRows, sides: Floats) -> None:
    """Lean the random normal in `work[0]`, and write each member's signed distance from the hyperplane."""
    normal, mean, pull, sample = work[0], work[1], work[2], members[:_SAMPLE]
    mean[:] = 0
    for j in range(len(sample)):
        for i in range(0, len(mean), 32):
            store(mean, i, load(mean, i, 32) + load(points[sample[j]], i, 32) * (1 / len(sample)))
    for _ in range(_LEANS):
        pull[:] = 0
        for j in range(len(sample)):
            x = points[sample[j]]
            side = _side(x, mean, normal)
            for i in range(0, len(x), 32):
                store(pull, i, load(pull, i, 32) + (load(x, i, 32) - load(mean, i, 32)) * side)
        largest = 1e-30
        for i in range(len(pull)):
            largest = max(largest, abs(pull[i]))
        for i in range(0, len(pull), 32):
            store(normal, i, load(pull, i, 32) * (1 / largest))
    for j in range(len(members)):
        sides[j] = _side(points[members[j]], mean, normal)
