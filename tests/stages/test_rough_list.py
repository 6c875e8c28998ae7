"""Searches of the buckets that measure their candidates by 4-bit codes until the end."""

import numpy as np
import oracle
import pytest

import jlann
from jlann._fitting import fit
from jlann._stages.rerank.frontier import CAPACITY


def with_codes4(vectors, metric, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit, "_codes4_pay", lambda *_: True)
        index = jlann.Index.build(vectors, metric, links=False, **options)
    assert len(index._collection.snapshot.segment.fitted.stages.codes4) == len(vectors)
    return index


@pytest.mark.parametrize("metric", oracle.METRICS)
def test_answers_have_their_recall_and_exact_distances(metric):
    vectors, queries = oracle.clustered(12_000, 96, latent=24), oracle.clustered(300, 96, 1, latent=24)
    index = with_codes4(vectors, metric, metadata={"n": np.arange(12_000) % 4})
    table = oracle.distances(vectors, queries, metric)
    for where, true in ((None, table), ({"n": {"$gte": 1}}, np.where(np.arange(12_000) % 4, table, np.inf))):
        hits = index.search(queries, where=where)
        assert not index.explain(queries[0], where=where)["exact"]
        assert oracle.recall_of(hits.ids, true) >= 0.94
        np.testing.assert_allclose(hits.distances, np.take_along_axis(true, hits.ids, 1), rtol=1e-4, atol=1e-4)
    assert np.mean([index.explain(query)["vectors_reranked"] for query in queries[:50]]) < 25
    assert metric == "ip" or (index.search(vectors[:100], 1).ids[:, 0] == np.arange(100)).all()


def test_a_search_of_more_rows_than_the_frontier_holds_loses_none():
    vectors, k = oracle.clustered(CAPACITY + 12_000, 96, latent=24), CAPACITY + 2000
    queries = oracle.clustered(3, 96, 1, latent=24)
    hits, table = with_codes4(vectors, "l2").search(queries, k, probes=10**6), oracle.distances(vectors, queries, "l2")
    assert oracle.recall_of(hits.ids, table) > 0.9999
    np.testing.assert_allclose(hits.distances, np.take_along_axis(table, hits.ids, 1), rtol=1e-4)
