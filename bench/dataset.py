"""A benchmark set in the ann-benchmarks layout, and recall measured on it."""

import hashlib
import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from bench import bits

METRICS = {"angular": "cosine", "cosine": "cosine", "normalized": "cosine", "euclidean": "l2", "dot": "ip", "ip": "ip"}
METRICS |= {metric: metric for metric in bits.METRICS}
ROUNDING = 1e-6  # relative; what float32 arithmetic cannot tell apart


def data_dir() -> Path:
    """Where sets and the peers' built indexes are kept."""
    return Path(os.environ.get("JLANN_DATA") or "~/.cache/jlann").expanduser()


def unit(rows: np.ndarray) -> np.ndarray:
    """Rows scaled to length 1; zero rows stay zero."""
    norms = np.sqrt(np.einsum("...i,...i->...", rows, rows))[..., None]
    return rows / np.where(norms > 0, norms, 1)


def digest(array: np.ndarray, label: str = "") -> str:
    hashed = hashlib.sha256(label.encode())
    hashed.update(np.ascontiguousarray(array).data)
    return hashed.hexdigest()[:16]


def distances(rows: np.ndarray, query: np.ndarray, metric: str) -> np.ndarray:
    """From one query to each row, in float64."""
    if metric in bits.METRICS:
        return bits.distances(rows, query[None], metric)[0].astype(np.float64)
    rows, query = rows.astype(np.float64), query.astype(np.float64)
    if metric == "l2":
        return np.linalg.norm(rows - query, axis=1)
    return 1 - unit(rows) @ unit(query) if metric == "cosine" else -(rows @ query)


def exact_neighbours(train: np.ndarray, test: np.ndarray, metric: str, k: int = 100) -> np.ndarray:
    """Each query's k nearest rows: a float32 matrix product makes a shortlist of 3k, and float64 ranks it."""
    if metric in bits.METRICS:
        return bits.exact_neighbours(train, test, metric, min(k, len(train)))
    rows = unit(train) if metric == "cosine" else train
    offset = np.einsum("ij,ij->i", rows, rows) / 2 if metric == "l2" else np.float32(0)
    k, listed = min(k, len(train)), min(3 * k, len(train))
    found = []
    for start in range(0, len(test), 200):
        queries = test[start : start + 200]
        for query, scores in zip(queries, offset - queries @ rows.T, strict=True):
            shortlist = np.sort(np.argpartition(scores, listed - 1)[:listed])
            found.append(shortlist[np.argsort(distances(train[shortlist], query, metric), kind="stable")[:k]])
    return np.array(found, np.int64)


def stored(rows: np.ndarray, metric: str) -> np.ndarray:
    return np.packbits(np.asarray(rows, bool), axis=1) if metric in bits.METRICS else np.asarray(rows, np.float32)


@dataclass(frozen=True, eq=False)
class Dataset:
    """Rows are float32, or under the metrics for bits they are packed into bytes."""

    name: str
    metric: str
    train: np.ndarray
    test: np.ndarray
    neighbours: np.ndarray
    learn: np.ndarray | None = None  # more queries, to tune on, where the queries are unlike the rows
    is_sparse: bool = False  # the rows came as sets, and an index that takes sets gets them so

    @classmethod
    def read(cls, path: Path, queries: int | None = None) -> "Dataset":
        """Read an HDF5 file, keeping its first `queries` test rows."""
        with h5py.File(path, "r") as file:
            if missing := [key for key in ("train", "test") if key not in file]:
                raise ValueError(f"{path} has no {' or '.join(missing)} array")
            distance = file.attrs.get("distance", path.stem.rsplit("-", 1)[-1])
            distance = distance.decode() if isinstance(distance, bytes) else str(distance)
            if distance not in METRICS:
                raise ValueError(f"{path} has distance {distance!r}; the benchmarks know {', '.join(METRICS)}")
            metric, is_sparse = METRICS[distance], "size_train" in file
            if is_sparse:
                train, test = bits.from_sets(*((file[part][:], file[f"size_{part}"][:]) for part in ("train", "test")))
                test = test[:queries]
            else:
                train, test = stored(file["train"][:], metric), stored(file["test"][:queries], metric)
            neighbours = file["neighbors"][:queries] if "neighbors" in file else exact_neighbours(train, test, metric)
            learn = stored(file["learn"][:], metric) if "learn" in file else None
            return cls(path.stem, metric, train, test, neighbours, learn, is_sparse)

    @classmethod
    def solved(cls, name: str, metric: str, train: np.ndarray, test: np.ndarray) -> "Dataset":
        """A set whose true neighbours are found here, by brute force."""
        return cls(name, metric, train, test, exact_neighbours(train, test, metric))

    def first_rows(self, count: int) -> "Dataset":
        if count >= len(self.train):
            return self
        part = self.solved(f"{self.name}-first-{count}", self.metric, self.train[:count], self.test)
        return replace(part, learn=self.learn, is_sparse=self.is_sparse)

    def first_queries(self, count: int) -> "Dataset":
        return replace(self, test=self.test[:count], neighbours=self.neighbours[:count])

    @property
    def of_bits(self) -> bool:
        return self.metric in bits.METRICS

    @cached_property
    def fingerprint(self) -> str:
        """Tells apart any two sets of indexed rows."""
        return digest(self.train, f"{self.metric} {self.train.shape}")

    @cached_property
    def of_bytes(self) -> bool:
        """Whether an index may hold the rows and the queries as bytes, and lose nothing."""
        parts = [self.test, *np.array_split(self.train, 100)]
        return self.metric == "l2" and all(np.array_equal(part, part.clip(0, 255).round()) for part in parts)

    @cached_property
    def peer_rows(self) -> np.ndarray:
        """The rows as peers take them: of unit length under cosine, which is then an inner product."""
        return unit(self.train) if self.metric == "cosine" else self.train

    def recalls(self, found: "np.ndarray | list[np.ndarray]", k: int) -> np.ndarray:
        """Recall@k of each answer, for the first len(found) queries.

        An id counts, once, if it is a true neighbour or its recomputed distance is within rounding of the true k-th.
        Distances that an index reports are never used.
        """
        if k > self.neighbours.shape[1]:
            raise ValueError(f"{self.name} lists {self.neighbours.shape[1]} neighbours a query, fewer than k={k}")
        hits = np.empty(len(found))
        for i, answer in enumerate(found):
            ids, true = set(np.ravel(answer)[:k].tolist()), self.neighbours[i, :k].tolist()
            others = [other for other in ids.difference(true) if 0 <= other < len(self.train)]
            hits[i] = len(ids.intersection(true))
            if others:
                recomputed = distances(self.train[[true[-1], *others]], self.test[i], self.metric)
                slack = ROUNDING * (1 if self.metric == "cosine" else abs(recomputed[0]))
                hits[i] += np.count_nonzero(recomputed[1:] <= recomputed[0] + slack)
        return hits / k

    def recall(self, found: "np.ndarray | list[np.ndarray]", k: int) -> float:
        return float(self.recalls(found, k).mean())
