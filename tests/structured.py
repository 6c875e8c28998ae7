"""Random data sets whose rows are related to each other, as people's are."""

import numpy as np


def subspace(rng, count, latent, dim):
    return rng.normal(size=(count, latent)) @ rng.normal(size=(latent, dim)) / latent**0.5


def clusters(rng, count, dim, strangers):
    """Of unlike size, scale and dimension, sorted by cluster. Strangers lie between the clusters."""
    shares = 1 / np.arange(1, rng.integers(3, 30)) ** rng.uniform(0.5, 1.5)
    sizes = rng.multinomial(count, shares / shares.sum())
    scales = 10 ** rng.uniform(-rng.choice([1, 3, 4.5]), 0, len(sizes))
    parts = (scale * subspace(rng, size, rng.integers(2, 24), dim) for size, scale in zip(sizes, scales, strict=True))
    return np.vstack([rng.normal(size=dim) + part for part in parts]), rng.normal(size=(strangers, dim))


def copies(rng, count, dim, strangers):
    """Near-copies of some items, from 2 to 300 of each. Strangers are other items."""
    numbers = np.arange(count) // int(10 ** rng.uniform(0.3, 2.5))
    items = subspace(rng, numbers[-1] + 1 + strangers, rng.integers(4, 24), dim)
    return items[numbers] + 10 ** rng.uniform(-3, -0.7) * rng.normal(size=(count, dim)), items[-strangers:]


def walks(rng, count, dim, strangers):
    """Random walks from random places, like time series or overlapping chunks. Strangers are other walks' places."""
    length, latent = int(10 ** rng.uniform(1, 3)), rng.integers(4, 24)
    walk = np.arange(count) // length
    places = (rng.normal(size=(count, latent)) * rng.uniform(0.3, 1) / length**0.5).cumsum(axis=0)
    places += (rng.normal(size=(walk[-1] + 1, latent)) - places[::length])[walk]
    mix = rng.normal(size=(latent, dim))
    return places @ mix, 1.1 * rng.normal(size=(strangers, latent)) @ mix


KINDS = clusters, copies, walks


def draw(seed, count=6000, queries=400):
    """Rows; queries that were taken out from among them; and queries that are related to none of them."""
    rng = np.random.default_rng(seed)
    points, strangers = KINDS[seed % len(KINDS)](rng, count + queries, rng.choice([3, 24, 70]), queries)
    order, points = rng.permutation(len(points)), points.astype(np.float32)
    return points[np.sort(order[queries:])], points[order[:queries]], strangers.astype(np.float32)
