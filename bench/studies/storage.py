"""What each `storage` loses: the error of returned distances against the true tenth, and recall."""

from typing import Any

import numpy as np

import jlann
from bench import sets
from bench.dataset import Dataset, distances
from bench.report import records


def loss(data: Dataset, storage: str) -> dict[str, Any]:
    index = jlann.Index.build(data.train, data.metric, storage=storage, links=False)
    ids, returned = index.search(data.test, 10, recall=1.0)
    true = np.array([distances(data.train[row], q, data.metric) for row, q in zip(ids, data.test, strict=True)])
    errors = np.abs(returned - true) / np.abs(true[:, -1:]).clip(min=np.finfo(np.float32).tiny)
    return {
        "set": data.name,
        "storage": storage,
        "vectors, MB": index.info()["vector_bytes"] / 1e6,
        "mean error": f"{errors.mean():.1e}",
        "largest error": f"{errors.max():.1e}",
        "recall at `recall=1.0`": f"{data.recall(ids, 10):.4f}",
    }


def main() -> None:
    chosen = sets.from_command_line("studies.storage", __doc__, ["wordnet-minilm"])
    print(records([loss(data, storage) for data in chosen for storage in ("auto", "float16", "int8")]))


if __name__ == "__main__":
    sets.run(main)
