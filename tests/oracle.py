"""Independent answers for the tests: float64 brute force, and data with structure."""

import numpy as np

METRICS = ("cosine", "l2", "ip")


def clustered(count, dim, seed=0, latent=12):
    """Float32 points near a few overlapping blobs of low dimension. Seeds draw different points of one distribution."""
    shape, rng = np.random.default_rng(dim), np.random.default_rng([seed, count])
    blobs, mix = shape.normal(size=(20, latent)) * 1.5, shape.normal(size=(latent, dim)) / latent**0.5
    points = blobs[rng.integers(0, 20, count)] + rng.normal(size=(count, latent))
    return (points @ mix + 0.1 * rng.normal(size=(count, dim))).astype(np.float32)


def distances(vectors, queries, metric):
    x, q = np.asarray(vectors, np.float64), np.atleast_2d(np.asarray(queries, np.float64))
    if metric == "ip":
        return -q @ x.T
    if metric in ("hamming", "jaccard"):
        shared, sizes = q @ x.T, q.sum(axis=1)[:, None] + x.sum(axis=1)
        return (sizes - 2 * shared) / (1 if metric == "hamming" else np.maximum(sizes - shared, 1))
    if metric == "cosine":
        lengths = np.outer(np.linalg.norm(q, axis=1), np.linalg.norm(x, axis=1))
        return 1 - q @ x.T / np.where(lengths > 0, lengths, 1)
    if x.size * len(q) < 2e7:
        return np.stack([np.linalg.norm(x - one, axis=1) for one in q])
    x, q = x - x.mean(axis=0), q - x.mean(axis=0)
    return np.sqrt(np.maximum((q * q).sum(axis=1)[:, None] + (x * x).sum(axis=1) - 2 * q @ x.T, 0))


def recall_of(rows, table):
    """The share of returned rows that are no further than the true k-th, by a table of distances."""
    k = rows.shape[1]
    assert all(len(set(some)) == k for some in rows.tolist())
    kth = np.partition(table, k - 1, axis=1)[:, k - 1, None]
    return float((np.take_along_axis(table, rows, axis=1) <= kth + 1e-6 * np.abs(kth)).mean())


def recall(index, vectors, queries, k=10, **options):
    """The recall of an index whose ids are the row numbers of `vectors`."""
    return recall_of(index.search(queries, k, **options).ids, distances(vectors, queries, index.metric))
