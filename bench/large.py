"""Sets that are too large for a file of the usual kind, and their true neighbours, found as the rows go by."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from bench.dataset import Dataset, data_dir, unit
from bench.download import drafted
from bench.makers import linux

QUERIES, K = 1000, 10


class Nearest:
    """Each query's K nearest by cosine, of the rows that have passed through `watching`."""

    def __init__(self, queries: np.ndarray) -> None:
        self.queries, self.count = unit(queries.astype(np.float32)), 0
        self.ids, self.cosines = np.zeros((len(queries), K), np.int64), np.full((len(queries), K), -np.inf)

    def watching(self, batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for batch in batches:
            cosines = self.queries @ unit(batch.astype(np.float32)).T
            for i in np.flatnonzero(cosines.max(axis=1) > self.cosines[:, -1]):
                new = np.flatnonzero(cosines[i] > self.cosines[i, -1])
                ids, both = np.append(self.ids[i], self.count + new), np.append(self.cosines[i], cosines[i, new])
                best = np.argsort(-both, kind="stable")[:K]
                self.ids[i], self.cosines[i] = ids[best], both[best]
            self.count += len(batch)
            yield batch


def queries(count: int = QUERIES) -> np.ndarray:
    return linux.Windows("queries", QUERIES)[:count].astype(np.float32)


def rows_file(count: int) -> Path:
    """A .npy file of so many rows of `linux`, which is made if need be."""
    if not (path := data_dir() / f"linux-{count}.npy").exists():
        nearest = Nearest(queries())
        with drafted(path) as draft:
            rows = np.lib.format.open_memmap(draft, "w+", np.float16, (count, linux.DIM))
            for number, batch in enumerate(nearest.watching(linux.Windows("rows", count).batches())):
                rows[number * linux.BATCH :][: len(batch)] = batch
            np.save(path.with_suffix(".neighbours.npy"), nearest.ids)
    return path


def load(count: int) -> Dataset:
    """Its rows are float16, and are mapped from their file."""
    path = rows_file(count)
    return Dataset(path.stem, "cosine", np.load(path, "r"), queries(), np.load(path.with_suffix(".neighbours.npy")))
