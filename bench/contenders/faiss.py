"""faiss: exact search, LSH, two fast-scan inverted files and HNSW."""

from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bench.contenders.base import Contender, Knob, Search, Setting, ladder, list_count, sample
from bench.dataset import Dataset, unit

K_FACTORS = (1, 1.2, 1.5, 2, 3, 4.5, 7, 10, 16, 25, 40, 64, 128)


@lru_cache(maxsize=1)
def _flat(data: Dataset) -> Any:
    """The exact index. All that rerank share it, which saves memory and disk and changes no search."""
    faiss = import_module("faiss")
    index = (faiss.IndexFlatL2 if data.metric == "l2" else faiss.IndexFlatIP)(data.train.shape[1])
    index.add(data.peer_rows)
    return index


class Faiss(Contender):
    package = "faiss-cpu"

    def __init__(self, data: Dataset, **options: Any) -> None:
        super().__init__(data, **options)
        self.faiss = import_module("faiss")
        self.metric = self.faiss.METRIC_L2 if data.metric == "l2" else self.faiss.METRIC_INNER_PRODUCT

    def save(self, folder: Path) -> None:
        self.faiss.write_index(self.index, str(folder / "index"))

    def load(self, folder: Path) -> None:
        self.index = self.faiss.read_index(str(folder / "index"))

    def knobs(self, k: int) -> dict[str, Knob]:
        return {}

    def tuned(self, **setting: Any) -> Any:
        """The faiss index to search, with the setting applied."""
        return self.index

    def batch(self, k: int, threads: int, **setting: Any) -> Search:
        self.faiss.omp_set_num_threads(threads)
        index = self.tuned(**setting)
        return lambda queries: index.search(queries, k)[1]

    def single(self, k: int, threads: int, **setting: Any) -> Search:
        self.faiss.omp_set_num_threads(threads)
        return self.caller(self.tuned(**setting), k)

    def caller(self, index: Any, k: int, parameters: Any = None) -> Search:
        """Calls the C++ method itself, without the checks of faiss's Python wrapper."""
        search, pointer = index.search_c, self.faiss.swig_ptr
        scores, ids = np.empty(k, np.float32), np.empty(k, np.int64)
        outputs = pointer(scores), pointer(ids), scores  # the pointers do not keep the arrays alive

        def one(query: np.ndarray) -> np.ndarray:
            search(1, pointer(query), k, outputs[0], outputs[1], parameters)
            return ids.copy()

        return one


class Flat(Faiss):
    name = "faiss-flat"
    scans_all = True

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{}]

    def build(self, threads: int) -> None:
        self.index = _flat(self.data)

    def size(self, folder: Path) -> int:
        return self.data.train.nbytes

    def save(self, folder: Path) -> None:
        """The index is the rows themselves: there is nothing to write."""

    def load(self, folder: Path) -> None:
        self.index = _flat(self.data)

    def batch(self, k: int, threads: int, **setting: Any) -> Search:
        """faiss answers a small batch query by query, so that a shortened one would be slower than a whole one."""
        search, switches = super().batch(k, threads), self.faiss.cvar

        def by_matrix_product(queries: np.ndarray) -> np.ndarray:
            usual, switches.distance_compute_blas_threshold = switches.distance_compute_blas_threshold, 0
            try:
                return search(queries)
            finally:
                switches.distance_compute_blas_threshold = usual

        return by_matrix_product


class Lsh(Faiss):
    """Signs after a random rotation, with trained thresholds; every code is scanned."""

    name = "faiss-lsh"
    scans_all = True

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{"bits": bits} for bits in (128, 256, 512, 1024)]

    def build(self, threads: int) -> None:
        self.faiss.omp_set_num_threads(threads)
        rows = self.data.peer_rows
        if self.data.metric == "ip":  # one more coordinate puts all rows on a sphere, where angle ranks as ip does
            squares = np.einsum("ij,ij->i", rows, rows)
            rows = np.column_stack([rows, np.sqrt(squares.max() - squares)]) / np.sqrt(squares.max())
        self.index = self.faiss.IndexLSH(rows.shape[1], self.options["bits"], True, True)
        self.index.train(sample(rows, 20_000))
        for start in range(0, len(rows), 50_000):
            self.index.add(rows[start : start + 50_000])

    def prepare(self, queries: np.ndarray) -> np.ndarray:
        return queries if self.data.metric == "l2" else unit(queries)

    def tuned(self, **setting: Any) -> Any:
        self.index.metric_type = self.metric  # only a rerank reads it
        if self.data.metric != "ip":
            return self.index
        pad = self.faiss.RemapDimensionsTransform(self.dim, self.dim + 1, False)
        return self.faiss.IndexPreTransform(pad, self.index)


class Reranked(Faiss):
    """An index inside IndexRefineFlat: k_factor × k candidates get exact distances."""

    def refined(self, index: Any, k_factor: float) -> Any:
        refined = self.faiss.IndexRefine(index, _flat(self.data))
        refined.k_factor = k_factor
        return refined

    def size(self, folder: Path) -> int:
        return super().size(folder) + self.data.train.nbytes


class LshRerank(Reranked, Lsh):
    name = "faiss-lsh-rerank"

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"k_factor": ladder(1, max(1, min(self.rows // k, 2048)), 16, ratio=2)}

    def tuned(self, **setting: Any) -> Any:
        return self.refined(Lsh.tuned(self), setting["k_factor"])


class Ivf(Reranked):
    def build(self, threads: int) -> None:
        self.faiss.omp_set_num_threads(threads)
        self.index = self.faiss.index_factory(self.dim, self.options["factory"], self.metric)
        self.index.train(sample(self.data.peer_rows, 64 * list_count(self.data)))
        self.index.add(self.data.peer_rows)

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"nprobe": ladder(1, list_count(self.data), 6), "k_factor": Knob(K_FACTORS, 3 if k < 100 else 2)}

    def tuned(self, **setting: Any) -> Any:
        self.faiss.extract_index_ivf(self.index).nprobe = setting["nprobe"]
        return self.refined(self.index, setting["k_factor"])


class IvfPq(Ivf):
    name = "faiss-ivfpq"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        dim = data.train.shape[1]
        pad = f"Pad{dim + 1}," if dim % 2 else ""
        return [{"factory": f"{pad}IVF{list_count(data)},PQ{(dim + 1) // 2}x4fs"}]


class IvfRabitq(Ivf):
    name = "faiss-ivfrabitq"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{"factory": f"RR{data.train.shape[1]},IVF{list_count(data)},RaBitQfs"}]


class Hnsw(Faiss):
    name = "faiss-hnsw"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{"M": 24, "efConstruction": 200}]

    def build(self, threads: int) -> None:
        self.faiss.omp_set_num_threads(threads)
        self.index = self.faiss.IndexHNSWFlat(self.dim, self.options["M"], self.metric)
        self.index.hnsw.efConstruction = self.options["efConstruction"]
        self.index.add(self.data.peer_rows)

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"efSearch": ladder(2, 4096, 2 * k)}

    def tuned(self, **setting: Any) -> Any:
        self.index.hnsw.efSearch = setting["efSearch"]
        return self.index
