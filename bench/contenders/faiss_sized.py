"""faiss as its experts set it up for many rows, and for few bytes a row. These run in studies, and not in the race."""

import math
from typing import Any

import numpy as np

from bench.contenders.base import Knob, Setting, geometric, list_count, sample
from bench.contenders.faiss import Faiss
from bench.dataset import Dataset

_CHUNK = 200_000  # rows that are float32 at once
_TRAINING = 50_000  # rows, for a rotation and codebooks that take minutes to fit
_FOR_A_LIST = 40  # rows that faiss wants for each centre


class _InChunks(Faiss):
    takes_peer_rows = False

    def build(self, threads: int) -> None:
        self.faiss.omp_set_num_threads(threads)
        self.index = self.faiss.index_factory(self.dim, self.options["factory"], self.metric)
        self.index.train(self.prepare(sample(self.data.train, self.options["training"]).astype(np.float32)))
        for start in range(0, self.rows, _CHUNK):
            self.index.add(self.prepare(self.data.train[start : start + _CHUNK].astype(np.float32)))


class LargeIvfPq(_InChunks):
    """A graph finds the lists, their codes are scanned in blocks, and float16 rows rank the best."""

    name = "faiss-large-ivfpq"

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        (rows, dim), lists = data.train.shape, round(4 * math.sqrt(len(data.train)))
        factory = f"IVF{lists}_HNSW32,PQ{dim // 2}x4fsr,Refine(SQfp16)"
        return [{"factory": factory, "training": min(_FOR_A_LIST * lists, rows)}]

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"nprobe": geometric(1, 2048, 48), "k_factor": Knob((2, 3, 4.5, 7, 10, 16), 4.5)}

    def tuned(self, **setting: Any) -> Any:
        lists = self.faiss.extract_index_ivf(self.index.base_index)
        lists.nprobe, self.index.k_factor = setting["nprobe"], setting["k_factor"]
        self.faiss.downcast_index(lists.quantizer).hnsw.efSearch = max(setting["nprobe"], 16)
        return self.index


class _Small(_InChunks):
    """Codes of so many `bits` a number, and no rerank."""

    @classmethod
    def builds(cls, data: Dataset) -> list[Setting]:
        dim, lists = data.train.shape[1], list_count(data)
        metric = "ip" if data.metric == "ip" else "l2"  # unit rows rank alike by both, and l2 forgives their codes more
        training = max(_TRAINING, _FOR_A_LIST * lists)
        return [
            {"bits": bits, "factory": cls.factory(dim, lists, bits), "training": training, "metric": metric}
            for bits in (1, 2, 4)
        ]

    @staticmethod
    def factory(dim: int, lists: int, bits: int) -> str:
        raise NotImplementedError

    def knobs(self, k: int) -> dict[str, Knob]:
        return {"nprobe": geometric(1, list_count(self.data), 16)}

    def tuned(self, **setting: Any) -> Any:
        self.faiss.extract_index_ivf(self.index).nprobe = setting["nprobe"]
        return self.index


class SmallRabitq(_Small):
    name = "faiss-small-rabitq"

    @staticmethod
    def factory(dim: int, lists: int, bits: int) -> str:
        return f"RR{dim},IVF{lists},RaBitQfs{bits if bits > 1 else ''}"


class SmallOpq(_Small):
    name = "faiss-small-opq"

    @staticmethod
    def factory(dim: int, lists: int, bits: int) -> str:
        return f"OPQ{dim * bits // 8},IVF{lists},PQ{dim * bits // 8}np"

    def build(self, threads: int) -> None:
        """Under its usual threshold, faiss takes ten times as long to cluster pairs of numbers."""
        settings = self.faiss.cvar
        usual, settings.distance_compute_blas_threshold = settings.distance_compute_blas_threshold, _TRAINING
        try:
            super().build(threads)
        finally:
            settings.distance_compute_blas_threshold = usual
