"""The ann-benchmarks plug-in, driven by its config.yml as that project's runner drives it."""

import importlib.util
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import oracle
import pytest
import yaml

FOLDER = Path(__file__).parents[2] / "bench/ann_benchmarks"
ENTRIES = yaml.safe_load((FOLDER / "config.yml").read_text())["float"]["any"]


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry["name"])
@pytest.mark.parametrize(("distance", "metric"), [("euclidean", "l2"), ("angular", "cosine")])
def test_each_entry_finds_the_neighbours(entry, distance, metric, monkeypatch):
    monkeypatch.setitem(sys.modules, "ann_benchmarks.algorithms.base.module", SimpleNamespace(BaseANN=object))
    spec = importlib.util.spec_from_file_location(f"{entry['module']}.module", FOLDER / "module.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    (group,) = entry["run_groups"].values()
    (options,), (recalls,) = group["arg_groups"], group["query_args"]
    train, test = oracle.clustered(6000, 200), oracle.clustered(100, 200, seed=1).astype(float)
    table = oracle.distances(train, test, metric)

    algorithm, reached = getattr(module, entry["constructor"])(distance, options), []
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
