"""The graph of each row's 15 nearest neighbours: NeighborsTransformer against PyNNDescent and pipnn, on all cores.

Each tries harder until its graph has recall 0.95, and those settings are compared. All are compiled first.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bench import sets
from bench.dataset import Dataset, exact_neighbours
from bench.makers.packages import needed
from bench.report import describe, figure, machine, records, say
from bench.timing import duration, in_turns, timed

K, TARGET, JUDGED = 15, 0.95, 1000
METRICS = {"l2": "euclidean", "cosine": "cosine"}


def jlann_graph(rows: np.ndarray, metric: str, **setting: Any) -> np.ndarray:
    from jlann.sklearn import NeighborsTransformer

    graph = NeighborsTransformer(n_neighbors=K, metric=metric, n_jobs=-1, **setting).fit_transform(rows)
    return graph.indices.reshape(len(rows), K + 1)


def descent_graph(rows: np.ndarray, metric: str, **setting: Any) -> np.ndarray:
    """The bare graph, without the search structure that PyNNDescent's transformer would go on to prepare."""
    descent = needed("pynndescent", "pynndescent").NNDescent
    return descent(rows, metric=metric, n_neighbors=K + 1, n_jobs=-1, random_state=0, **setting).neighbor_graph[0]


def pipnn_graph(rows: np.ndarray, metric: str, **setting: Any) -> np.ndarray:
    return needed("pipnn", "pipnn").self_knn_graph(rows, K, metric=metric, **setting)[0]


GRAPHS = {"jlann": jlann_graph, "PyNNDescent": descent_graph, "pipnn": pipnn_graph}
# Each method's settings are tried in order until one reaches the target. An empty setting is the default.
SETTINGS: list[tuple[str, list[dict[str, Any]]]] = [
    ("jlann", [{"recall": recall} for recall in (0.92, 0.95, 0.96, 0.98, 0.99)]),
    ("PyNNDescent", [{}]),
    *(("PyNNDescent", [{"n_trees": trees, "n_iters": rounds} for rounds in (1, 2, 3, 5)]) for trees in (2, 4, 8)),
    ("pipnn", [{}, {"runs": 2}, {"runs": 3}]),
    ("pipnn", [{"c_min": 64, "c_max": 512, "beam_L": beam} for beam in (16, 32, 64)]),
]


class Trial(NamedTuple):
    method: str
    setting: str
    recall: float
    seconds: float
    run: Callable[[], np.ndarray]


def judge(data: Dataset) -> Callable[[np.ndarray], float]:
    """A function for a graph's recall on a sample of rows. No row counts as its own neighbour."""
    sample = np.random.default_rng(0).permutation(len(data.train))[:JUDGED]

    def others(graph: np.ndarray) -> np.ndarray:
        return np.array([ids[ids != row][:K] for row, ids in zip(sample, graph, strict=True)])

    truth = others(exact_neighbours(data.train, data.train[sample], data.metric, K + 1))
    judged = Dataset(data.name, data.metric, data.train, data.train[sample], truth)
    return lambda graph: judged.recall(others(graph[sample]), K)


def trials(data: Dataset) -> Iterator[Trial]:
    metric, recall_of = METRICS[data.metric], judge(data)
    for method, graph in GRAPHS.items():
        say(f"{data.name}: compiling {method}")
        graph(data.train[:8000], metric)
    for method, settings in SETTINGS:
        for setting in settings:
            run = partial(GRAPHS[method], data.train, metric, **setting)
            label = ", ".join(f"{name}={value}" for name, value in setting.items()) or "default"
            say(f"{data.name}: {method}, {label}")
            seconds, found = timed(run)
            yield (trial := Trial(method, label, recall_of(found), seconds, run))
            if trial.recall >= TARGET:
                break


def compare(data: Dataset) -> str:
    tried = list(trials(data))
    quickest = {t.method: t for t in sorted(tried, key=lambda t: -t.seconds) if t.recall >= TARGET}
    again = in_turns({trial: duration(trial.run) for trial in quickest.values()}, rounds=2)
    seconds = {trial: min(trial.seconds, again.get(trial, trial.seconds)) for trial in tried}
    rows = [
        {"method": t.method, "setting": t.setting, "graph recall": f"{t.recall:.4f}", "seconds": seconds[t]}
        for t in tried
    ]
    if missing := [method for method in GRAPHS if method not in quickest]:
        verdict = f"{' and '.join(missing)} did not reach recall {TARGET}."
    else:
        ours = seconds[quickest.pop("jlann")]
        speeds = " and ".join(f"{figure(seconds[trial] / ours, '×')} {method}'s" for method, trial in quickest.items())
        verdict = f"At recall {TARGET}, with each at its quickest setting, jlann's speed is {speeds}."
    return f"{data.name}, {len(data.train):,} rows. {describe(machine())}\n\n{records(rows)}\n\n{verdict}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.knn_graph", description=__doc__)
    parser.add_argument("set", nargs="?", default="fashion-mnist", metavar="SET", help="(fashion-mnist)")
    parser.add_argument("--rows", type=int, help="use only the first rows")
    args = parser.parse_args()
    if args.rows is not None and args.rows <= K:
        parser.error(f"--rows must be above {K}")
    data = sets.load(args.set, queries=1)
    if data.metric not in METRICS:
        parser.error(f"{data.name} is an inner-product set, and a graph of neighbours needs a distance")
    print(compare(data.first_rows(args.rows) if args.rows else data))


if __name__ == "__main__":
    sets.run(main)
