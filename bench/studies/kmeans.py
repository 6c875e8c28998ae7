"""jlann.kmeans against scikit-learn's KMeans, with 256 centres on all cores."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import jlann
from bench import sets
from bench.dataset import Dataset
from bench.makers.packages import needed
from bench.report import describe, figure, machine, records, say
from bench.timing import timed

CENTRES = 256


def cost(rows: np.ndarray, centres: np.ndarray, labels: np.ndarray) -> float:
    """The sum of squared distances from each row to its centre, in the original space."""
    return float(np.square(rows - centres[labels]).sum(dtype=np.float64))


def scikit_learn(rows: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    model = needed("sklearn.cluster", "scikit-learn").KMeans(k, n_init=1, random_state=0).fit(rows)
    return model.cluster_centers_, model.labels_


def compare(data: Dataset) -> Iterator[dict[str, Any]]:
    found = {}
    methods: dict[str, Any] = {"jlann.kmeans": jlann.kmeans, "scikit-learn KMeans": scikit_learn}
    for name, cluster in methods.items():
        say(f"{data.name}: {name}")
        cluster(data.train[:2000], 16)  # imports and compiles
        seconds, (centres, labels) = timed(partial(cluster, data.train, CENTRES))
        found[name] = seconds, cost(data.train, centres, labels)
    their_seconds, their_cost = found["scikit-learn KMeans"]
    for name, (seconds, total) in found.items():
        yield {
            "set": data.name,
            "method": name,
            "seconds": seconds,
            "times as fast": figure(their_seconds / seconds, "×"),
            "cost": f"{total:.4g}",
            "against scikit-learn": f"{total / their_cost - 1:+.2%}",
        }


def main() -> None:
    rows = [row for data in sets.from_command_line("kmeans", __doc__, ["fashion-mnist"]) for row in compare(data)]
    print(f"{CENTRES} centres, default options. {describe(machine())}\n\n{records(rows)}")


if __name__ == "__main__":
    sets.run(main)
