"""Both kinds of jlann index, with default options and only `recall=` swept."""

from pathlib import Path
from typing import Any

import numpy as np

import jlann
from bench.contenders.base import Contender, Knob, Search, Setting
from bench.dataset import Dataset


def warm_up(data: Dataset, **options: Any) -> None:
    """Compile or load the kernels on a few rows, so that no timing includes that."""
    index = jlann.Index.build(data.train[:10_000], metric=data.metric, **options)
    index.search(data.test[0])
    index.search(data.test[:100])


class Jlann(Contender):
    name = package = "jlann"
    cached = False
    recalls: tuple[float, ...] = (0.3, 0.5, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998, 0.9995)

    @classmethod
    def version(cls) -> str:
        return jlann.__version__

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{}]

    def warm_up(self) -> None:
        warm_up(self.data, **self.options)

    def build(self, threads: int) -> None:
        self.index = jlann.Index.build(self.data.train, metric=self.data.metric, threads=threads, **self.options)

    def tune(self) -> None:
        if self.data.learn is not None:
            self.index.calibrate(self.data.learn)

    def vector_bytes(self) -> int:
        return self.index.info()["vector_bytes"]

    def save(self, folder: Path) -> None:
        self.index.save(folder / "index")

    def load(self, folder: Path) -> None:
        self.index = jlann.load(folder / "index")

    def prepare(self, queries: np.ndarray) -> np.ndarray:
        return queries

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"recall": Knob(self.recalls, 0.9)}

    def batch(self, k: int, threads: int, **setting: Any) -> Search:
        search, recall = self.index.search, setting["recall"]
        return lambda queries: search(queries, k, recall=recall, threads=threads)[0]

    def single(self, k: int, threads: int, **setting: Any) -> Search:
        search, recall = self.index.search, setting["recall"]
        return lambda query: search(query, k, recall=recall)[0]


class JlannSimhash(Jlann):
    name = "jlann-simhash"
    recalls = (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.998, 0.9995)

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{"buckets": "simhash"}]
