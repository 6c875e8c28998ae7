"""LanceDB, embedded: HNSW over scalar-quantised rows, with a B-tree on each field. Part of bench.studies.filters.

What it builds is kept on disk, under the rows, the fields and its version.
"""

import shutil
from collections.abc import Callable, Iterator
from importlib import import_module
from importlib.metadata import version
from typing import Any

import numpy as np

from bench.dataset import Dataset, data_dir, digest
from bench.report import say

Search = Callable[[np.ndarray], Any]


class Lance:
    def __init__(self, data: Dataset, columns: dict[str, np.ndarray]) -> None:
        lancedb, arrow = import_module("lancedb"), import_module("pyarrow")
        self.metric = {"l2": "l2", "cosine": "cosine", "ip": "dot"}[data.metric]
        key = digest(np.stack(list(columns.values())), f"{data.fingerprint} {version('lancedb')} {list(columns)}")
        folder = data_dir() / "peers" / f"lancedb-{key}"
        if not (folder / "whole").exists():
            say("building LanceDB")
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
            vectors = arrow.FixedSizeListArray.from_arrays(data.train.ravel(), data.train.shape[1])
            rows = arrow.table({"id": np.arange(len(vectors)), "vector": vectors, **columns})
            table = lancedb.connect(folder).create_table("rows", rows)
            table.create_index("vector", config=lancedb.index.HnswSq(distance_type=self.metric))
            for name in columns:
                table.create_index(name, config=lancedb.index.BTree())
            (folder / "whole").touch()
        self.table = lancedb.connect(folder).open_table("rows")

    def searches(self, field: str, limit: float) -> Iterator[Search]:
        """From the cheapest setting up, and then its exact search. The filter is applied before the search."""

        def search(tune: Callable[[Any], Any]) -> Search:
            def one(query: np.ndarray) -> Any:
                asked = self.table.search(query).distance_type(self.metric).where(f"{field} < {limit}", prefilter=True)
                return tune(asked).select(["id", "_distance"]).limit(10).to_arrow()["id"].to_numpy()

            return one

        yield search(lambda asked: asked)
        for ef in (40, 160, 640):
            yield search(lambda asked, ef=ef: asked.ef(ef).refine_factor(2))
        yield search(lambda asked: asked.bypass_vector_index())
