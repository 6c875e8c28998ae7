"""RaBitQ-Library: its inverted file and its SymphonyQG graph."""

from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from bench.contenders.base import Contender, Knob, Search, Setting, geometric, list_count, sample
from bench.dataset import Dataset


class Rabitq(Contender):
    package = "rabitqlib"
    min_dim = 64
    index_class: ClassVar[str]

    def empty(self) -> Any:
        return getattr(import_module("rabitqlib"), self.index_class)(self.dim, seed=0, **self.options)

    @staticmethod
    def metric(data: Dataset) -> str:
        """Unit rows rank alike by l2 and by cosine, but the graph that is built under "cosine" can be far worse."""
        return "ip" if data.metric == "ip" else "l2"

    def save(self, folder: Path) -> None:
        self.index.save(folder / "index")

    def load(self, folder: Path) -> None:
        self.index = getattr(import_module("rabitqlib"), self.index_class).load(folder / "index")

    def split(self, queries: np.ndarray) -> list[np.ndarray]:
        return list(self.prepare(queries)[:, None])

    def batch(self, k: int, threads: int, **setting: Any) -> Search:
        search, (effort,) = self.index.search, setting.values()
        if threads == 1:  # the default, and a call without keywords is quicker
            return lambda queries: search(queries, k, effort)[0]
        return lambda queries: search(queries, k, effort, num_threads=threads)[0]


class RabitqIvf(Rabitq):
    name = "rabitq-ivf"
    index_class = "IvfIndex"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{"num_clusters": list_count(data), "nbits": 32, "metric": cls.metric(data)}]

    def build(self, threads: int) -> None:
        self.index = self.empty()
        self.index.train(sample(self.data.peer_rows, 64 * self.options["num_clusters"]), num_threads=threads)
        self.index.add(self.data.peer_rows, num_threads=threads)

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"nprobe": geometric(1, self.options["num_clusters"], 6)}


class SymphonyQG(Rabitq):
    name = "symphonyqg"
    index_class = "SymqgIndex"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        """It keeps float32 rows, or 8-bit ones, which are quicker to read but may stop short of the highest recall."""
        graph = {"max_degree": 32, "ef_construction": 200, "metric": cls.metric(data)}
        return [{**graph, "nbits": 32}, {**graph, "nbits": 8}]

    def build(self, threads: int) -> None:
        self.index = self.empty()
        self.index.add(self.data.peer_rows, num_threads=threads)

    def vector_bytes(self) -> int:
        return self.rows * self.dim * self.options["nbits"] // 8

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"ef_search": geometric(k, 32_768, 2 * k, ratio=1.35)}
