import numpy as np
import oracle
import pytest
from scipy.stats import binom

import jlann
from jlann._stages.scan.cosines import lowest_shares


def miss_rate(index, vectors, queries, k, delta):
    """The share of queries that lack any true neighbour."""
    table, ids = oracle.distances(vectors, queries, index.metric), index.search(queries, k, delta=delta).ids
    return np.mean([oracle.recall_of(ids[i : i + 1], table[i : i + 1]) < 1 for i in range(len(ids))])


@pytest.mark.parametrize(("bits", "risk"), [(64, 0.1), (512, 1e-3), (1000, 1e-12)])
def test_the_skipping_rule_uses_the_exact_binomial_tail(bits, risk):
    h, shares = np.arange(1, bits + 1), lowest_shares(bits, risk)[1:]
    assert (binom.sf(h - 1, bits, shares) <= risk * (1 + 1e-9)).all()
    assert (binom.sf(h - 1, bits, shares + 1 / 2048) > risk).all()


@pytest.mark.parametrize("metric", oracle.METRICS)
@pytest.mark.parametrize("projection", ["gaussian", "auto"])
def test_the_guarantee_holds_for_like_and_unlike_queries(vectors, queries, metric, projection):
    vectors = vectors * np.random.default_rng(0).uniform(0.5, 2, (len(vectors), 1)).astype(np.float32)
    index = jlann.Index.build(vectors, metric, buckets="simhash", projection=projection)
    unlike = np.random.default_rng(1).normal(size=(300, 96)) * 5 + 2
    for some in (queries, unlike):
        assert miss_rate(index, vectors, some, 10, 0.02) <= 0.02
    work = index.explain(queries[0], delta=0.02)
    assert not work["exact"]
    assert work["vectors_reranked"] < 2000


def test_a_planted_neighbour_is_found_and_the_bound_is_not_idle():
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(8000, 512)).astype(np.float32)
    queries = vectors[:1000] + 4.5 * rng.normal(size=(1000, 512)).astype(np.float32)  # barely nearer than the rest
    index = jlann.Index.build(vectors, buckets="simhash", projection="gaussian", reduce_to=2048)
    assert miss_rate(index, vectors, queries, 1, 0.01) <= 0.01
    assert 0.01 < miss_rate(index, vectors, queries, 1, 0.4) <= 0.4


@pytest.mark.parametrize("projection", ["auto", "orthogonal", "rademacher", "srht", "feature-hashing"])
def test_the_guarantee_holds_where_some_projections_signs_are_not_independent(projection):
    vectors, queries = np.split(np.random.default_rng(0).normal(size=(8300, 4)), [8000])
    index = jlann.Index.build(vectors, "l2", buckets="simhash", projection=projection)
    assert miss_rate(index, vectors, queries, 10, 0.01) <= 0.01


def test_without_random_hyperplanes_the_error_says_what_to_build():
    with pytest.raises(ValueError, match=r'buckets="simhash".*projection="gaussian"'):
        jlann.Index.build(np.eye(3)).search([1, 0, 0], delta=0.01)


@pytest.mark.parametrize("delta", [0, 1, -0.5])
def test_delta_is_a_probability(delta):
    with pytest.raises(ValueError, match="between 0 and 1"):
        jlann.Index(3, buckets="simhash").search([1, 0, 0], delta=delta)
