"""Made rows that are related to each other, or unlike their queries, as real rows often are.

Each function takes a random generator and the number of rows. The queries are new draws, and the metric is l2.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator

from bench.dataset import Dataset, exact_neighbours

QUERIES, DIM = 2000, 96


class Case(NamedTuple):
    data: Dataset
    added: int = 0  # this many of the last rows are added after the build
    unlike: bool = False  # the queries are of another kind than the rows that the index was built on


def _solved(name: str, rows: np.ndarray, queries: np.ndarray) -> Dataset:
    """The neighbours are found in float64, since float32 products cannot order rows close together and far from 0."""
    rows, queries = rows.astype(np.float32), queries.astype(np.float32)
    return Dataset(name, "l2", rows, queries, exact_neighbours(rows.astype(float), queries.astype(float), "l2"))


def _held_out(name: str, rng: Generator, points: np.ndarray) -> Dataset:
    """A random QUERIES of the points are the queries, and the rest keep their order."""
    chosen = rng.choice(len(points), QUERIES, replace=False)
    return _solved(name, np.delete(points, chosen, axis=0), points[chosen])


def _subspace(rng: Generator, rank: int = 32) -> Callable[..., np.ndarray]:
    """A function that draws points of a given shape from one subspace, as embeddings nearly lie in one."""
    basis = rng.normal(size=(rank, DIM)) / rank**0.5
    return lambda *shape: rng.normal(size=(*shape, rank)) @ basis


def _copied(rng: Generator, originals: np.ndarray, copies: int, spread: float) -> np.ndarray:
    return rng.normal(originals.repeat(copies, axis=0), spread)


def near_copies(rng: Generator, count: int) -> Case:
    draw = _subspace(rng)
    return Case(_solved("30 near-copies of each row", _copied(rng, draw(count // 30), 30, 0.05), draw(QUERIES)))


def groups(rng: Generator, count: int) -> Case:
    points = _copied(rng, _subspace(rng)((count + QUERIES) // 20), 20, 0.1)
    return Case(_held_out("groups of 20, queried from within", rng, rng.permutation(points)))


def chunks(rng: Generator, count: int) -> Case:
    draw = _subspace(rng)
    rows, queries = (
        np.vstack(sliding_window_view(draw(wanted // 25, 32), 8, axis=1).mean(axis=-1)) for wanted in (count, QUERIES)
    )
    return Case(_solved("overlapping chunks, queried with other documents'", rows, queries))


def sorted_clusters(rng: Generator, count: int) -> Case:
    draw, shares = _subspace(rng), rng.dirichlet(np.full(40, 0.5))
    cluster = np.sort(rng.choice(40, count + QUERIES, p=shares))
    points = 3 * draw(40)[cluster] + np.geomspace(0.01, 1, 40)[cluster, None] * draw(len(cluster))
    return Case(_held_out("clusters of unlike size and scale, sorted", rng, points))


def walk(rng: Generator, count: int) -> Case:
    return Case(_held_out("a time series that drifts", rng, rng.normal(size=(count + QUERIES, 64)).cumsum(axis=0)))


def city(rng: Generator, count: int) -> Case:
    inside, queries = (rng.normal((48.85, 2.35), 0.02, (wanted, 2)) for wanted in (count // 50, QUERIES))
    elsewhere = rng.uniform((-60, -180), (60, 180), (count - len(inside), 2))
    return Case(_solved("a map with one dense city, queried in it", np.vstack([elsewhere, inside]), queries))


def towns(rng: Generator, count: int) -> Case:
    sizes = 1 / np.arange(1, 201)
    centres, radii = rng.uniform(-60, 60, (200, 2)), np.exp(rng.uniform(np.log(0.005), np.log(0.3), (200, 1)))
    town = rng.choice(200, count + QUERIES, p=sizes / sizes.sum())
    return Case(_held_out("places in 200 towns", rng, rng.normal(centres[town], radii[town])))


def new_kind(rng: Generator, count: int) -> Case:
    added = min(1900, count // 20)
    old, new = _subspace(rng, rank=6)(count - added), rng.normal(2 * rng.normal(size=DIM), size=(added + QUERIES, DIM))
    data = _solved(f"{added:,} added rows of a new kind", np.vstack([old, new[:added]]), new[added:])
    return Case(data, added, unlike=True)


def half_zeroed(rng: Generator, count: int) -> Case:
    draw = _subspace(rng)
    topics = draw(200)
    rows, whole = (topics[rng.integers(200, size=wanted)] + 0.7 * draw(wanted) for wanted in (count, 2 * QUERIES))
    queries, learn = np.split(whole * (rng.random(whole.shape) < 0.5), 2)
    data = _solved("queries with half their numbers zeroed", rows, queries)
    return Case(replace(data, learn=learn.astype(np.float32)), unlike=True)


MADE = {
    make.__name__: make
    for make in (near_copies, groups, chunks, sorted_clusters, walk, city, towns, new_kind, half_zeroed)
}
