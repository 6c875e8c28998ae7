"""faiss: exact search, LSH, three fast-scan inverted files and HNSW."""

from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from bench.contenders.base import Contender, Knob, Search, Setting, geometric, list_count, sample
from bench.dataset import Dataset, unit

K_FACTORS = (1, 1.2, 1.5, 2, 3, 4.5, 7, 10, 16, 25, 40, 64, 128, 256, 512, 1024)
PCA_WIDTHS = (32, 64, 96, 128, 192, 256, 384, 512)
PCA_VARIANCES = (0.85, 0.92)  # fewer components make the scan quicker and the rerank longer

# Builds that store a set's rows in the same way share one copy, which saves memory and disk and changes no search.
_STORED: WeakKeyDictionary[Dataset, dict[tuple[str, int], Any]] = WeakKeyDictionary()


@lru_cache(maxsize=1)
def narrow_storage(data: Dataset) -> str:
    """The smallest of faiss's forms of a row that still ranks neighbours rightly."""
    if data.of_bytes:
        return "SQ8_direct"
    largest, half = max(data.peer_rows.max(), -data.peer_rows.min()), np.finfo(np.float16)
    return "SQfp16" if half.smallest_normal / half.eps < largest < half.max else "Flat"


@lru_cache(maxsize=1)
def pca_widths(data: Dataset) -> list[int]:
    """The fewest principal components that keep each of PCA_VARIANCES, where that is at most half of them."""
    variances = np.linalg.eigvalsh(np.atleast_2d(np.cov(sample(data.peer_rows, 5000), rowvar=False)))[::-1]
    kept = np.cumsum(variances)
    widths = [width for width in PCA_WIDTHS if 2 * width <= len(kept)]
    enough = ([width for width in widths if kept[width - 1] >= share * kept[-1]] for share in PCA_VARIANCES)
    return sorted({each[0] for each in enough if each})


class Faiss(Contender):
    package = "faiss-cpu"
    score_type: type = np.float32

    def __init__(self, data: Dataset, **options: Any) -> None:
        super().__init__(data, **options)
        self.faiss = import_module("faiss")
        by_l2 = options.get("metric", data.metric) == "l2"
        self.metric = self.faiss.METRIC_L2 if by_l2 else self.faiss.METRIC_INNER_PRODUCT

    def stored(self, storage: str) -> Any:
        """An index that only holds the rows, in the form that a factory string names."""
        copies = _STORED.setdefault(self.data, {})
        if (storage, self.metric) not in copies:
            index = self.faiss.index_factory(self.dim, storage, self.metric)
            index.train(self.data.peer_rows)
            index.add(self.data.peer_rows)
            copies[storage, self.metric] = index
        return copies[storage, self.metric]

    def stored_bytes(self, storage: str) -> int:
        return self.rows * self.faiss.index_factory(self.dim, storage).sa_code_size()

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
        scores, ids = np.empty(k, self.score_type), np.empty(k, np.int64)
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
        self.index = self.stored("Flat")

    def size(self, folder: Path) -> int:
        return self.data.train.nbytes

    def save(self, folder: Path) -> None:
        """The index is the rows themselves: there is nothing to write."""

    def load(self, folder: Path) -> None:
        self.index = self.stored("Flat")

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
    """An index inside IndexRefine: k_factor × k candidates are ranked again on the stored rows."""

    load_options = ("refine",)

    def refined(self, index: Any, k_factor: float) -> Any:
        refined = self.faiss.IndexRefine(index, self.stored(self.options["refine"]))
        refined.k_factor = k_factor
        return refined

    def size(self, folder: Path) -> int:
        return super().size(folder) + self.vector_bytes()

    def vector_bytes(self) -> int:
        return self.stored_bytes(self.options["refine"])


class LshRerank(Reranked, Lsh):
    name = "faiss-lsh-rerank"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        storage = narrow_storage(data)
        return [{**options, "refine": storage} for options in Lsh.builds(data)]

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"k_factor": geometric(1, max(1, min(self.rows // k, 2048)), 16, ratio=2)}

    def tuned(self, **setting: Any) -> Any:
        return self.refined(Lsh.tuned(self), setting["k_factor"])


class Ivf(Reranked):
    def build(self, threads: int) -> None:
        self.faiss.omp_set_num_threads(threads)
        training = sample(self.data.peer_rows, 64 * list_count(self.data))
        self.index = self.empty(training)
        self.index.train(training)
        self.index.add(self.data.peer_rows)

    def empty(self, training: np.ndarray) -> Any:
        return self.faiss.index_factory(self.dim, self.options["factory"], self.metric)

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"nprobe": geometric(1, list_count(self.data), 6), "k_factor": Knob(K_FACTORS, 3 if k < 100 else 2)}

    def tuned(self, **setting: Any) -> Any:
        self.faiss.extract_index_ivf(self.index).nprobe = setting["nprobe"]
        return self.refined(self.index, setting["k_factor"])


class IvfPq(Ivf):
    name = "faiss-ivfpq"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        dim = data.train.shape[1]
        pad = f"Pad{dim + 1}," if dim % 2 else ""
        return [{"factory": f"{pad}IVF{list_count(data)},PQ{(dim + 1) // 2}x4fs", "refine": narrow_storage(data)}]


class PcaIvfPq(Ivf):
    """IVF-PQ on the leading principal components, randomly rotated."""

    name = "faiss-pca-ivfpq"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        """Unit rows rank alike by l2 and by inner product, but their leading components do not, so both are tried."""
        metrics = ["l2", "ip"] if data.metric == "cosine" else [data.metric]
        lists, storage = list_count(data) // 2, narrow_storage(data)
        factories = {width: f"IVF{lists},PQ{width if width <= 128 else width // 2}x4fs" for width in pca_widths(data)}
        return [
            {"pca": width, "factory": factory, "metric": metric, "refine": storage}
            for width, factory in factories.items()
            for metric in metrics
        ]

    @classmethod
    def obstacle(cls, data: Dataset) -> str | None:
        return super().obstacle(data) or (None if pca_widths(data) else "the rows need most of their dimensions")

    def empty(self, training: np.ndarray) -> Any:
        pca = self.faiss.PCAMatrix(self.dim, self.options["pca"], 0, True)
        pca.train(training)
        pca.have_bias = self.options["metric"] == "l2"  # centring a query would change its inner products
        return self.faiss.IndexPreTransform(
            pca, self.faiss.index_factory(self.options["pca"], self.options["factory"], self.metric)
        )


class IvfRabitq(Ivf):
    name = "faiss-ivfrabitq"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{"factory": f"RR{data.train.shape[1]},IVF{list_count(data)},RaBitQfs", "refine": narrow_storage(data)}]


class Hnsw(Reranked):
    """One graph, searched over narrow rows, or over 8-bit rows with a rerank."""

    name = "faiss-hnsw"
    load_options = ("storage", "refine")

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        graph, narrow = {"M": 24, "efConstruction": 200}, narrow_storage(data)
        reranked = [] if data.of_bytes else [{**graph, "storage": "SQ8", "refine": narrow}]
        return [{**graph, "storage": narrow}, *reranked]

    def build(self, threads: int) -> None:
        self.faiss.omp_set_num_threads(threads)
        graph = self.faiss.index_factory(self.dim, f"HNSW{self.options['M']},{narrow_storage(self.data)}", self.metric)
        graph.hnsw.efConstruction = self.options["efConstruction"]
        graph.add(self.data.peer_rows)
        self._search_along(graph)

    def save(self, folder: Path) -> None:
        self.faiss.write_index(self.index, str(folder / "index"), self.faiss.IO_FLAG_SKIP_STORAGE)

    def load(self, folder: Path) -> None:
        self._search_along(self.faiss.read_index(str(folder / "index")))

    def _search_along(self, graph: Any) -> None:
        self.index = self.faiss.IndexHNSWSQ()
        self.index.d, self.index.ntotal, self.index.metric_type = self.dim, self.rows, self.metric
        self.index.is_trained, self.index.own_fields = True, False
        storage = self.stored(self.options["storage"])
        self.index.hnsw, self.index.storage = graph.hnsw, storage
        storage.this.acquire()  # after that assignment, Python would otherwise never free it

    def vector_bytes(self) -> int:
        return sum(self.stored_bytes(self.options[name]) for name in self.load_options if name in self.options)

    def knobs(self, k: int) -> dict[str, Knob]:
        rerank = {"k_factor": Knob(K_FACTORS[1:5], 1.5)} if "refine" in self.options else {}
        return {"efSearch": geometric(2, 32_768, 2 * k), **rerank}

    def tuned(self, **setting: Any) -> Any:
        self.index.hnsw.efSearch = setting["efSearch"]
        return self.refined(self.index, setting["k_factor"]) if "refine" in self.options else self.index
