"""LoRANN: an inverted file whose scores come from reduced-rank regression."""

from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bench.contenders.base import Contender, Knob, Search, Setting, ladder, list_count
from bench.dataset import Dataset


def _are_bytes(rows: np.ndarray) -> bool:
    return all(np.array_equal(part, part.clip(0, 255).round()) for part in np.array_split(rows, 100))


class Lorann(Contender):
    name = package = "lorann"
    min_dim = 64

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        """Sets of bytes are stored as bytes, as jlann stores them."""
        dim = data.train.shape[1]
        global_dims = [None] if dim < 256 else [128, 192, None] if dim <= 384 else [128, 192]
        dtype = "uint8" if data.metric == "l2" and _are_bytes(data.test) and _are_bytes(data.train) else "float32"
        return [{"clusters": list_count(data), "global_dim": kept, "dtype": dtype} for kept in global_dims]

    def build(self, threads: int) -> None:
        lorann = import_module("lorann")
        self.stored = self.data.peer_rows.astype(self.options["dtype"], copy=False)  # the index keeps no reference
        distance = lorann.L2 if self.data.metric == "l2" else lorann.IP
        self.index = lorann.LorannIndex(
            self.stored, self.options["clusters"], self.options["global_dim"], distance=distance
        )
        self.index.build(n_threads=threads)

    def save(self, folder: Path) -> None:
        self.index.save(str(folder / "index"))

    def load(self, folder: Path) -> None:
        self.index = import_module("lorann").LorannIndex.load(str(folder / "index"))

    def prepare(self, queries: np.ndarray) -> np.ndarray:
        return super().prepare(queries).astype(self.options["dtype"])

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"clusters": ladder(1, self.options["clusters"], 6), "rerank": ladder(k, 1000 * k, 4 * k, ratio=1.6)}

    def batch(self, k: int, threads: int, **setting: Any) -> Search:
        search, clusters, rerank = self.index.index.search, setting["clusters"], setting["rerank"]
        return lambda queries: search(queries, k, clusters, rerank, False, threads)
