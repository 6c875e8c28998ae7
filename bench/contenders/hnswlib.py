"""hnswlib: the reference HNSW graph."""

from importlib import import_module
from pathlib import Path
from typing import Any

from bench.contenders.base import Contender, Knob, Search, Setting, geometric
from bench.dataset import Dataset


class Hnswlib(Contender):
    name = package = "hnswlib"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{"M": 24, "ef_construction": 200}]

    def empty(self) -> Any:
        return import_module("hnswlib").Index("l2" if self.data.metric == "l2" else "ip", self.dim)

    def build(self, threads: int) -> None:
        self.index = self.empty()
        self.index.init_index(self.rows, **self.options)
        self.index.add_items(self.data.peer_rows, num_threads=threads)

    def save(self, folder: Path) -> None:
        self.index.save_index(str(folder / "index"))

    def load(self, folder: Path) -> None:
        self.index = self.empty()
        self.index.load_index(str(folder / "index"))

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"ef": geometric(k, 32_768, 2 * k)}

    def batch(self, k: int, threads: int, **setting: Any) -> Search:
        self.index.set_ef(setting["ef"])
        search = self.index.knn_query
        return lambda queries: search(queries, k, threads)[0]
