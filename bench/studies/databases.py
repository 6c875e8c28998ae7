"""LanceDB and Chroma, embedded, each with its own indexes and filters. Part of bench.studies.metadata.

What they build is kept on disk, under the rows, the fields and their version.
"""

import shutil
from collections.abc import Callable, Iterator
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from bench.dataset import Dataset, data_dir, digest
from bench.report import say

Search = Callable[[np.ndarray], Any]
Columns = dict[str, np.ndarray]


def _kept(package: str, data: Dataset, columns: Columns, build: Callable[[Path], None]) -> Path:
    key = digest(np.stack(list(columns.values())), f"{data.fingerprint} {version(package)} {list(columns)}")
    folder = data_dir() / "peers" / f"{package}-{key}"
    if not (folder / "whole").exists():
        say(f"building {package}")
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        build(folder)
        (folder / "whole").touch()
    return folder


class Lance:
    """HNSW over scalar-quantised rows, with a B-tree on each field. Filters are applied before the search."""

    name, package = "LanceDB", "lancedb"

    def __init__(self, data: Dataset, columns: Columns) -> None:
        lancedb, arrow = import_module("lancedb"), import_module("pyarrow")
        self.metric = {"l2": "l2", "cosine": "cosine", "ip": "dot"}[data.metric]

        def build(folder: Path) -> None:
            vectors = arrow.FixedSizeListArray.from_arrays(data.train.ravel(), data.train.shape[1])
            rows = arrow.table({"id": np.arange(len(vectors)), "vector": vectors, **columns})
            table = lancedb.connect(folder).create_table("rows", rows)
            table.create_index("vector", config=lancedb.index.HnswSq(distance_type=self.metric))
            for name in columns:
                table.create_index(name, config=lancedb.index.BTree())

        self.table = lancedb.connect(_kept(self.package, data, columns, build)).open_table("rows")

    def searches(self, field: str, limit: float) -> Iterator[Search]:
        """From the cheapest setting up, and then its exact search."""

        def search(tune: Callable[[Any], Any]) -> Search:
            def one(query: np.ndarray) -> Any:
                asked = self.table.search(query).distance_type(self.metric).where(f"{field} < {limit}", prefilter=True)
                return tune(asked).select(["id", "_distance"]).limit(10).to_arrow()["id"].to_numpy()

            return one

        yield search(lambda asked: asked)
        for ef in (40, 160, 640):
            yield search(lambda asked, ef=ef: asked.ef(ef).refine_factor(2))
        yield search(lambda asked: asked.bypass_vector_index())


class Chroma:
    """Its default HNSW and its own index of metadata, with no embedding function and no telemetry."""

    name, package = "Chroma", "chromadb"

    def __init__(self, data: Dataset, columns: Columns) -> None:
        chromadb = import_module("chromadb")

        def client(folder: Path) -> Any:
            return chromadb.PersistentClient(folder, chromadb.Settings(anonymized_telemetry=False))

        def build(folder: Path) -> None:
            configuration = {"hnsw": {"space": data.metric}}
            rows = client(folder).create_collection("rows", configuration=configuration, embedding_function=None)
            for start in range(0, len(data.train), 5000):
                some = range(start, min(start + 5000, len(data.train)))
                fields = [{name: column[row].item() for name, column in columns.items()} for row in some]
                rows.add(list(map(str, some)), data.train[start : some.stop], fields)

        self.rows = client(_kept(self.package, data, columns, build)).get_collection("rows", embedding_function=None)

    def searches(self, field: str, limit: float) -> Iterator[Search]:
        def one(query: np.ndarray) -> Any:
            found = self.rows.query(query, n_results=10, where={field: {"$lt": limit}}, include=[])
            return np.array(found["ids"][0], np.int64)

        yield one
