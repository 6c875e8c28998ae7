"""LoRANN: an inverted file whose scores come from reduced-rank regression."""

from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bench.contenders.base import Contender, Knob, Search, Setting, geometric, list_count
from bench.dataset import Dataset, digest


class Lorann(Contender):
    name = package = "lorann"
    min_dim = 64

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        """Sets of bytes are stored as bytes, as jlann stores them. `learn` queries are tried, but need not help."""
        shared = {"clusters": list_count(data), "dtype": "uint8" if data.of_bytes else "float32"}
        global_dims = [None] if data.train.shape[1] < 256 else [128, 192]
        taught = [{}] if data.learn is None else [{}, {"learn": digest(data.learn)[:8]}]
        return [{**shared, "global_dim": kept, **learn} for kept in global_dims for learn in taught]

    def build(self, threads: int) -> None:
        lorann = import_module("lorann")
        self.stored = self.data.peer_rows.astype(self.options["dtype"], copy=False)  # the index keeps no reference
        distance = lorann.L2 if self.data.metric == "l2" else lorann.IP
        self.index = lorann.LorannIndex(
            self.stored, self.options["clusters"], self.options["global_dim"], distance=distance
        )
        learn = self.prepare(self.data.learn) if "learn" in self.options and self.data.learn is not None else None
        self.index.build(n_threads=threads, training_queries=learn)

    def save(self, folder: Path) -> None:
        self.index.save(str(folder / "index"))

    def load(self, folder: Path) -> None:
        self.index = import_module("lorann").LorannIndex.load(str(folder / "index"))

    def prepare(self, queries: np.ndarray) -> np.ndarray:
        return super().prepare(queries).astype(self.options["dtype"])

    def knobs(self, k: int) -> dict[str, Knob]:
        rerank = geometric(k, max(k, self.rows), 4 * k, ratio=1.6)
        return {"clusters": geometric(1, self.options["clusters"], 6), "rerank": rerank}

    def batch(self, k: int, threads: int, **setting: Any) -> Search:
        search, clusters, rerank = self.index.index.search, setting["clusters"], setting["rerank"]
        return lambda queries: search(queries, k, clusters, rerank, False, threads)
