"""Glass: an HNSW graph, searched over 4-bit or 8-bit rows with a float16 rerank.

`pyglass-portable` is a build for AVX2, and not by Glass's authors.
"""

from importlib import import_module
from pathlib import Path
from typing import Any

from bench.contenders.base import Contender, Knob, Search, Setting, geometric
from bench.dataset import Dataset

BITS = {"SQ4U": 4, "SQ8U": 8}


class Glass(Contender):
    name, package = "glass", "pyglass-portable"
    load_options = ("quantizer",)

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{"R": 32, "L": 200, "quantizer": quantizer} for quantizer in BITS]

    @property
    def metric(self) -> str:
        return "L2" if self.data.metric == "l2" else "IP"

    def build(self, threads: int) -> None:
        (glass := import_module("glass")).set_num_threads(threads)
        builder = glass.Index("HNSW", self.metric, "SQ8U", self.options["R"], self.options["L"])
        self.graph = builder.build(self.data.peer_rows)

    def save(self, folder: Path) -> None:
        self.graph.save(str(folder / "index"))

    def load(self, folder: Path) -> None:
        glass = import_module("glass")
        graph = glass.Graph(str(folder / "index"))
        self.index = glass.Searcher(graph, self.data.peer_rows, self.metric, self.options["quantizer"], "FP16")
        self.index.optimize(1)

    def size(self, folder: Path) -> int:
        return super().size(folder) + self.vector_bytes()

    def vector_bytes(self) -> int:
        return self.data.train.size * (16 + BITS[self.options["quantizer"]]) // 8

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"ef": geometric(k, 32_768, 2 * k)}

    def batch(self, k: int, threads: int, **setting: Any) -> Search:
        self.index.set_ef(setting["ef"])
        search = self.index.batch_search
        return lambda queries: search(queries, k, threads)[0]

    def single(self, k: int, threads: int, **setting: Any) -> Search:
        self.index.set_ef(setting["ef"])
        search = self.index.search
        return lambda query: search(query, k)[0]
