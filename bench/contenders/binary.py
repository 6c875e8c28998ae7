"""The peers for rows of bits: faiss's binary indexes, USearch, and RDKit's exact Tanimoto search."""

import math
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bench import bits
from bench.contenders.base import Contender, Knob, Search, Setting, geometric, list_count, sample
from bench.contenders.faiss import Faiss
from bench.dataset import Dataset


class FaissBinary(Faiss):
    metrics = ("hamming",)
    score_type = np.int32
    load_options = ("use_heap",)  # or else the nearest are chosen by counting, which can be quicker

    def build(self, threads: int) -> None:
        self.faiss.omp_set_num_threads(threads)
        self.index = self.empty(8 * self.dim)
        self.index.add(self.data.train)

    def empty(self, width: int) -> Any:
        return self.faiss.IndexBinaryFlat(width)

    def save(self, folder: Path) -> None:
        self.faiss.write_index_binary(self.index, str(folder / "index"))

    def load(self, folder: Path) -> None:
        self.index = self.faiss.read_index_binary(str(folder / "index"))


class BinaryFlat(FaissBinary):
    name = "faiss-binary-flat"
    scans_all = True

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{"use_heap": True}, {"use_heap": False}]

    def tuned(self, **setting: Any) -> Any:
        self.index.use_heap = self.options["use_heap"]
        return self.index


class BinaryIvf(FaissBinary):
    name = "faiss-binary-ivf"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{"lists": list_count(data), "use_heap": use_heap} for use_heap in (True, False)]

    def empty(self, width: int) -> Any:
        index = self.faiss.index_binary_factory(width, f"BIVF{self.options['lists']}")
        index.train(sample(self.data.train, 64 * self.options["lists"]))
        return index

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"nprobe": geometric(1, self.options["lists"], 6)}

    def tuned(self, **setting: Any) -> Any:
        self.index.nprobe, self.index.use_heap = setting["nprobe"], self.options["use_heap"]
        self.index.max_codes = 0 if self.index.use_heap else self.rows + 1  # in counting, 0 does not mean no limit
        return self.index


class BinaryHnsw(FaissBinary):
    name = "faiss-binary-hnsw"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{"M": 24, "efConstruction": 200}]

    def empty(self, width: int) -> Any:
        index = self.faiss.IndexBinaryHNSW(width, self.options["M"])
        index.hnsw.efConstruction = self.options["efConstruction"]
        return index

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"efSearch": geometric(2, 32_768, 2 * k)}

    def tuned(self, **setting: Any) -> Any:
        self.index.hnsw.efSearch = setting["efSearch"]
        return self.index


class MultiHash(FaissBinary):
    """Multi-index hashing: a table for each stretch of a row, probed with up to `nflip` bits of the query's flipped."""

    name = "faiss-multihash"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        """Keys of about log₂ n bits, and shorter ones; as many tables as fit, and for long rows fewer too."""
        width, usual = 8 * data.train.shape[1], round(math.log2(len(data.train)))
        keys = sorted({min(max(key, 1), width) for key in (usual - 4, usual + 1)})
        return [{"nhash": tables, "b": key} for key in keys for tables in sorted({width // key, min(width // key, 16)})]

    def empty(self, width: int) -> Any:
        return self.faiss.IndexBinaryMultiHash(width, self.options["nhash"], self.options["b"])

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"nflip": Knob(range(min(self.options["b"], 5) + 1), 0)}

    def tuned(self, **setting: Any) -> Any:
        self.index.nflip = setting["nflip"]
        return self.index


class Usearch(Contender):
    name = package = "usearch"
    metrics = bits.METRICS

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{"connectivity": 24, "expansion_add": 200}]

    def empty(self) -> Any:
        metric = "hamming" if self.data.metric == "hamming" else "tanimoto"
        index = import_module("usearch.index").Index
        return index(ndim=8 * self.dim, metric=metric, dtype="b1", enable_key_lookups=False, **self.options)

    def build(self, threads: int) -> None:
        self.index = self.empty()
        self.index.add(np.arange(self.rows), self.data.train, threads=threads, dtype="b1")

    def save(self, folder: Path) -> None:
        self.index.save(str(folder / "index"))

    def load(self, folder: Path) -> None:
        self.index = self.empty()
        self.index.load(str(folder / "index"))

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"expansion_search": geometric(k, 32_768, 2 * k)}

    def split(self, queries: np.ndarray) -> list[np.ndarray]:
        return list(queries[:, None])

    def batch(self, k: int, threads: int, **setting: Any) -> Search:
        """Calls the C++ method itself, without the checks and result objects of USearch's Python wrapper."""
        self.index.expansion_search = setting["expansion_search"]
        search, kind = self.index._compiled.search_many, self.index.dtype
        return lambda queries: search(queries, k, False, threads, None, kind)[0]


class Rdkit(Contender):
    name = package = "rdkit"
    metrics = ("jaccard",)
    scans_all = True

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        return [{}]

    def build(self, threads: int) -> None:
        self.index = self.prepare(self.data.train).tolist()

    def save(self, folder: Path) -> None:
        """The index is the rows themselves: there is nothing to write."""

    def load(self, folder: Path) -> None:
        self.build(1)

    def size(self, folder: Path) -> int:
        return self.data.train.nbytes

    def knobs(self, k: int) -> dict[str, Knob]:
        return {}

    def prepare(self, queries: np.ndarray) -> np.ndarray:
        create = import_module("rdkit.DataStructs").CreateFromBinaryText
        return np.fromiter((create(row.tobytes()) for row in queries), object, len(queries))

    def single(self, k: int, threads: int, **setting: Any) -> Search:
        similarities, rows = import_module("rdkit.DataStructs").BulkTanimotoSimilarity, self.index
        k = min(k, len(rows))
        return lambda query: np.fromiter(similarities(query, rows), float, len(rows)).argpartition(-k)[-k:].copy()

    def batch(self, k: int, threads: int, **setting: Any) -> Search:
        one = self.single(k, threads)
        return lambda queries: np.array([one(query) for query in queries])
