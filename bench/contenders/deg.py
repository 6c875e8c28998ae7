"""DEG, the dynamic exploration graph: searched over 8-bit rows, and reranked on float16."""

from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bench.contenders.base import Contender, Knob, Search, Setting, geometric
from bench.dataset import Dataset

MARGINS = (0.0, 0.005, 0.01, 0.02, 0.03, 0.045, 0.06, 0.08, 0.1, 0.13, 0.16, 0.2, 0.25, 0.3, 0.4, 0.55, 0.7, 0.95)
RERANK_FACTORS = (1, 1.2, 1.5, 2, 3, 5)


class Deg(Contender):
    name, package = "deg", "deglib"
    load_options = ("stop",)

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        """A search stops by the length of its beam (ef), or by a margin on the k-th distance (eps)."""
        dtype = "uint8" if data.of_bytes else "float32"
        return [{"degree": 30, "dtype": dtype, "stop": stop} for stop in ("ef", "eps")]

    def _metric(self, number_type: str) -> Any:
        return import_module("deglib").Metric[f"{number_type}_{'L2' if self.data.metric == 'l2' else 'InnerProduct'}"]

    def build(self, threads: int) -> None:
        deglib, rows = import_module("deglib"), self.data.peer_rows
        order = deglib.optimization.presort(rows, metric=self._metric("FP32"), threads=threads)
        self.graph = deglib.builder.build_from_data(
            rows[order].astype(self.options["dtype"], copy=False),
            labels=order,
            edges_per_vertex=self.options["degree"],
            metric=self._metric("Uint8" if self.options["dtype"] == "uint8" else "FP32"),
            seed=0,
            optimization_target=deglib.builder.OptimizationTarget.LowLID,
            thread_count=threads,
        )

    def save(self, folder: Path) -> None:
        self.graph.save_graph(folder / "index")

    def load(self, folder: Path) -> None:
        deglib, rows = import_module("deglib"), self.data.peer_rows
        self.graph = deglib.load_readonly_graph(folder / "index")
        if self.options["dtype"] == "uint8":  # batches must be float32, and this quantizer turns them back into bytes
            extremes = np.repeat(np.array([[0], [255]], np.float32), self.dim, axis=1)
            self.parts = {"quantizer": deglib.optimization.make_scalar_quantizer_uint8(extremes)}
        else:
            quantizer = deglib.optimization.make_scalar_quantizer_int8(rows)
            space = deglib.FloatSpace.create(self.dim, self._metric("Int8"))
            self.graph = self.graph.to_readonly(space, quantizer.quantize(rows))
            self.parts = {
                "quantizer": quantizer,
                "refine_space": deglib.FloatSpace.create(self.dim, self._metric("FP16")),
                "refine_data": deglib.distances.floats_to_fp16(rows),
            }
        self.index = deglib.search.create_searcher(self.graph, **self.parts)
        self.index.optimize()

    def vector_bytes(self) -> int:
        return self.rows * self.dim * (1 if self.options["dtype"] == "uint8" else 3)

    def size(self, folder: Path) -> int:
        """The saved graph also holds edge weights and float32 rows, which no search reads."""
        return self.vector_bytes() + self.rows * 4 * (self.options["degree"] + 1)

    def knobs(self, k: int) -> dict[str, Knob]:
        effort = geometric(k, 32_768, 2 * k, ratio=1.35) if self.options["stop"] == "ef" else Knob(MARGINS, 0.03)
        factors = Knob([1], 1) if self.options["dtype"] == "uint8" else Knob(RERANK_FACTORS, 1.2)
        return {"effort": effort, "rerank_factor": factors}

    def batch(self, k: int, threads: int, **setting: Any) -> Search:
        search, effort, factor = self.index.searcher_cpp.search_batch, setting["effort"], setting["rerank_factor"]
        return lambda queries: search(queries, k, effort, factor, threads, False, True)

    def single(self, k: int, threads: int, **setting: Any) -> Search:
        search, effort, factor = self.index.searcher_cpp.search, setting["effort"], setting["rerank_factor"]
        return lambda query: search(query, k, effort, factor, False, True)
