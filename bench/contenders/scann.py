"""ScaNN: a k-means tree, anisotropic 4-bit codes and a reorder on float32 or bfloat16."""

from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bench.contenders.base import Contender, Knob, Search, Setting, geometric, list_count
from bench.dataset import Dataset


class Scann(Contender):
    name = package = "scann"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        tuning = {} if data.metric == "l2" else {"soar_lambda": 1.5, "anisotropic_threshold": 0.2}
        return [{"leaves": list_count(data), **tuning, "reorder_on": kind} for kind in ("FLOAT32", "BFLOAT16")]

    def build(self, threads: int) -> None:
        rows, metric, leaves = self.data.peer_rows, self.data.metric, self.options["leaves"]
        threshold = self.options.get("anisotropic_threshold", float("nan"))
        if metric == "ip":  # the threshold is meant for unit rows, and must stay under every row's length
            norms = np.sqrt(np.einsum("ij,ij->i", rows, rows))
            threshold = float(min(threshold * np.median(norms), 0.9 * norms[norms > 0].min()))
        scann = import_module("scann")
        builder = scann.scann_ops_pybind.builder(rows, 10, "squared_l2" if metric == "l2" else "dot_product")
        builder.tree(
            leaves,
            1,
            training_sample_size=64 * leaves,
            min_partition_size=10,
            quantize_centroids=True,
            spherical=metric == "cosine",
            soar_lambda=self.options.get("soar_lambda"),
        )
        builder.score_ah(2, anisotropic_quantization_threshold=threshold)
        builder.reorder(100, quantize=scann.ReorderType[self.options["reorder_on"]])
        builder.set_n_training_threads(threads)
        self.index = builder.build()

    def save(self, folder: Path) -> None:
        self.index.serialize(str(folder), relative_path=True)

    def load(self, folder: Path) -> None:
        self.index = import_module("scann").scann_ops_pybind.load_searcher(str(folder))

    def vector_bytes(self) -> int:
        return self.data.train.nbytes // (2 if self.options["reorder_on"] == "BFLOAT16" else 1)

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"leaves": geometric(1, self.options["leaves"], 6), "reorder": geometric(k, 2000 * k, 3 * k, ratio=1.6)}

    def batch(self, k: int, threads: int, **setting: Any) -> Search:
        self.index.set_num_threads(threads)
        search = self.index.search_batched if threads == 1 else self.index.search_batched_parallel
        return lambda queries: search(queries, k, setting["reorder"], setting["leaves"])[0]

    def single(self, k: int, threads: int, **setting: Any) -> Search:
        search, reorder, leaves = self.index.searcher.search, setting["reorder"], setting["leaves"]
        return lambda query: search(query, k, reorder, leaves)[0]
