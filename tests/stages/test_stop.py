"""What ends a search whose rule is never satisfied."""

from dataclasses import replace

import numpy as np
import oracle
import pytest

import jlann
from jlann._calibration.table import RecallTable
from jlann._stages.stop.rule import NEVER_STOP


@pytest.mark.parametrize("metric", ["l2", "cosine"])
@pytest.mark.parametrize("dim", [3, 64])
def test_near_copies_of_a_query_end_its_search_and_no_neighbour_is_lost(metric, dim, monkeypatch):
    rng = np.random.default_rng(0)
    rows, queries = np.split(rng.normal(size=(30_200, dim)).astype(np.float32), [30_000])
    rows[:240] = np.repeat(queries[:20], 12, axis=0) + 1e-3 * rng.normal(size=(240, dim))
    index = jlann.Index.build(rows, metric, links=False)
    never = replace(NEVER_STOP, thresholds=np.full_like(NEVER_STOP.thresholds, -1e29))
    monkeypatch.setattr(RecallTable, "stopping", lambda *_: never)
    work = [index.explain(query, recall=0.9) for query in queries[:20]]
    assert all(not each["exact"] and 32 <= each["buckets_probed"] < 64 for each in work)
    assert oracle.recall_of(index.search(queries, recall=0.9).ids, oracle.distances(rows, queries, metric)) > 0.99
    assert index.explain(queries[0], probes=100)["buckets_probed"] == 100
