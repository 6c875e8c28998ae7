"""The ann-benchmarks plug-in, driven by its config.yml as that project's runner drives it."""

import importlib.util
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import oracle
import pytest
import yaml
from scipy.spatial.distance import cdist

FOLDER = Path(__file__).parents[2] / "bench/ann_benchmarks"
CONFIG = yaml.safe_load((FOLDER / "config.yml").read_text())
ENTRIES = CONFIG["float"]["any"]


def constructor(entry, monkeypatch):
    monkeypatch.setitem(sys.modules, "ann_benchmarks.algorithms.base.module", SimpleNamespace(BaseANN=object))
    spec = importlib.util.spec_from_file_location(f"{entry['module']}.module", FOLDER / "module.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    assert entry["base_args"] == ["@metric", "@dimension"]
    return getattr(module, entry["constructor"])


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry["name"])
@pytest.mark.parametrize(("distance", "metric"), [("euclidean", "l2"), ("angular", "cosine")])
def test_each_entry_finds_the_neighbours(entry, distance, metric, monkeypatch):
    (group,) = entry["run_groups"].values()
    (options,), (recalls,) = group["arg_groups"], group["query_args"]
    train, test = oracle.clustered(6000, 200), oracle.clustered(100, 200, seed=1).astype(float)
    table = oracle.distances(train, test, metric)

    algorithm, reached = constructor(entry, monkeypatch)(distance, 200, options), []
    algorithm.fit(train)
    assert algorithm.index.info()["buckets"] == options["buckets"]
    for recall in (recalls[0], recalls[-1]):
        algorithm.set_query_arguments(recall)
        assert str(algorithm) == f"jlann(buckets={options['buckets']}, recall={recall})"
        algorithm.batch_query(test, 10)
        for found in (algorithm.get_batch_results(), np.array([algorithm.query(query, 10) for query in test])):
            reached.append(oracle.recall_of(found, table))
            assert reached[-1] > recall - 0.03
    assert reached[0] < reached[-1]


@pytest.mark.parametrize(("distance", "as_sets"), [("hamming", False), ("jaccard", False), ("jaccard", True)])
def test_bits_come_as_bools_or_as_lists_of_members(distance, as_sets, rows, monkeypatch):
    (entry,) = CONFIG["bit"]["any"]
    train, test = rows[50:350, :61] > 1, rows[:20, :61] > 1
    train[:, -1], train[7] = False, False  # a member that only queries have, and an empty set
    table = cdist(test, train, distance)
    if as_sets:
        train, test = (list(map(np.flatnonzero, part)) for part in (train, test))
    algorithm = constructor(entry, monkeypatch)(distance, 61, {})
    algorithm.fit(train)
    algorithm.set_query_arguments(1)
    algorithm.batch_query(test, 10)
    for found in (algorithm.get_batch_results(), np.array([algorithm.query(query, 10) for query in test])):
        assert np.allclose(np.take_along_axis(table, found, 1), np.sort(table)[:, :10])
