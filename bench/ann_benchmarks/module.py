"""jlann as an algorithm of ann-benchmarks. README.md says where this folder goes."""

import numpy as np

import jlann

from ..base.module import BaseANN


class Jlann(BaseANN):
    def __init__(self, metric: str, options: dict) -> None:
        self.metric, self.options, self.recall = metric, options, 0.95

    def fit(self, X: np.ndarray) -> None:
        self.index = jlann.Index.build(X, self.metric, **self.options)

    def set_query_arguments(self, recall: float) -> None:
        self.recall = float(recall)

    def query(self, q: np.ndarray, n: int) -> np.ndarray:
        return self.index.search(np.asarray(q, np.float32), n, recall=self.recall).ids

    def batch_query(self, X: np.ndarray, n: int) -> None:
        self.found = self.index.search(X, n, recall=self.recall).ids

    def get_batch_results(self) -> np.ndarray:
        return self.found

    def __str__(self) -> str:
        settings = {**self.options, "recall": self.recall}
        return f"jlann({', '.join(f'{name}={value}' for name, value in settings.items())})"
