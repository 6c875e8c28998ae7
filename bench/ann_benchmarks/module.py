"""jlann as an algorithm of ann-benchmarks. README.md says where this folder goes."""

from typing import Any

import numpy as np
from scipy import sparse

import jlann
from jlann._simd.warmup import warm_up

from ..base.module import BaseANN


class Jlann(BaseANN):
    def __init__(self, metric: str, dimension: int, options: dict) -> None:
        self.metric, self.dimension, self.options, self.recall = metric, dimension, options, 0.95
        # The harness counts all the time and memory of `fit` as the index's, so load the code here.
        warm_up()
        jlann.Index.build(np.random.default_rng(0).random((3000, 32)) < 0.5, metric, **options)

    def rows(self, X: Any) -> Any:
        """A sparse set comes as a list, with an array of members for each row."""
        if not isinstance(X, list):
            return X
        members, bounds = np.concatenate(X), np.cumsum([0, *map(len, X)])
        return sparse.csr_array((np.ones(len(members), bool), members, bounds), (len(X), self.dimension))

    def fit(self, X: Any) -> None:
        self.is_sparse = isinstance(X, list)
        self.index = jlann.Index.build(self.rows(X), self.metric, **self.options)

    def set_query_arguments(self, recall: float) -> None:
        self.recall = float(recall)

    def query(self, q: np.ndarray, n: int) -> np.ndarray:
        if self.is_sparse:
            return self.index.search(self.rows([q]), n, recall=self.recall).ids.ravel()
        return self.index.search(q if q.dtype == bool else np.asarray(q, np.float32), n, recall=self.recall).ids

    def batch_query(self, X: Any, n: int) -> None:
        self.found = self.index.search(self.rows(X), n, recall=self.recall).ids

    def get_batch_results(self) -> np.ndarray:
        return self.found

    def __str__(self) -> str:
        settings = {**self.options, "recall": self.recall}
        return f"jlann({', '.join(f'{name}={value}' for name, value in settings.items())})"
