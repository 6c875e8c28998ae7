"""Split rows into a set, and write it as ann-benchmarks does."""

import h5py
import numpy as np

from bench import bits
from bench.dataset import METRICS, data_dir, distances, exact_neighbours, stored
from bench.download import drafted

QUERIES = 2000
LEARN = 10_000  # more queries, to tune on, in a set whose queries are unlike its rows


def shuffled(count: int) -> np.ndarray:
    """The order in which a maker takes its items: the first QUERIES are the queries, and the rows follow."""
    return np.random.default_rng(1).permutation(count)


def drawn(items: np.ndarray, count: int | None = None) -> np.ndarray:
    """The first `count` items in that order."""
    return items[shuffled(len(items))[:count]]


def write_arrays(name: str, **arrays: np.ndarray) -> None:
    with drafted(data_dir() / f"{name}.hdf5") as draft, h5py.File(draft, "w") as file:
        file.attrs["type"], file.attrs["point_type"] = "dense", "bit" if arrays["train"].dtype == bool else "float"
        file.attrs["distance"], file.attrs["dimension"] = name.rpartition("-")[2], arrays["train"].shape[1]
        file.update(arrays)


def write_set(name: str, train: np.ndarray, test: np.ndarray, **more: np.ndarray) -> None:
    """Write rows and queries with each query's 100 true neighbours, under the metric that ends the name."""
    metric = METRICS[name.rpartition("-")[2]]
    train, test = (np.asarray(part, bool if metric in bits.METRICS else np.float32) for part in (train, test))
    rows, queries = stored(train, metric), stored(test, metric)
    neighbours = exact_neighbours(rows, queries, metric)
    exact = np.array([distances(rows[ids], query, metric) for ids, query in zip(neighbours, queries, strict=True)])
    exact /= train.shape[1] if metric == "hamming" else 1
    write_arrays(name, train=train, test=test, neighbors=neighbours, distances=exact, **more)
