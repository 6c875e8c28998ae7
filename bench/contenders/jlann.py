"""Both kinds of jlann index, with default options and only `recall=` swept."""

from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

import jlann
from bench import bits
from bench.contenders.base import Contender, Knob, Search, Setting
from bench.dataset import Dataset


def given(data: Dataset, rows: np.ndarray) -> Any:
    """Some of a set's rows or queries, as jlann takes them."""
    return bits.to_sparse(rows) if data.is_sparse else rows


def options_for(data: Dataset) -> Setting:
    return {"metric": data.metric, **({"packed": True} if data.of_bits and not data.is_sparse else {})}


def warm_up(data: Dataset, **options: Any) -> None:
    """Compile or load the kernels on a few rows, so that no timing includes that."""
    index = jlann.Index.build(given(data, data.train[:10_000]), **options_for(data), **options)
    index.search(given(data, data.test[:1]) if data.is_sparse else data.test[0])
    index.search(given(data, data.test[:100]))


class Jlann(Contender):
    name = package = "jlann"
    metrics: tuple[str, ...] = (*Contender.metrics, *bits.METRICS)
    cached = takes_peer_rows = False
    plain: ClassVar[Setting] = {"recall": 0.95}
    recalls: tuple[float, ...] = (0.3, 0.5, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.998, 0.9995)

    @classmethod
    def version(cls) -> str:
        return jlann.__version__

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{}]

    def warm_up(self) -> None:
        warm_up(self.data, **self.options)
        _ = self.train  # unpacking sets is no part of a build

    @cached_property
    def train(self) -> Any:
        return given(self.data, self.data.train)

    def build(self, threads: int) -> None:
        self.index = jlann.Index.build(self.train, threads=threads, **options_for(self.data), **self.options)

    def tune(self) -> None:
        if self.data.learn is not None:
            self.index.calibrate(self.data.learn)

    def vector_bytes(self) -> int:
        return self.index.info()["vector_bytes"]

    def save(self, folder: Path) -> None:
        self.index.save(folder / "index")

    def load(self, folder: Path) -> None:
        self.index = jlann.load(folder / "index")

    def prepare(self, queries: np.ndarray) -> Any:
        return given(self.data, queries)

    def split(self, queries: np.ndarray) -> list[Any]:
        return [self.prepare(query[None]) if self.data.is_sparse else query for query in queries]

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
    metrics = Contender.metrics
    recalls = (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.998, 0.9995)

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{"buckets": "simhash"}]
