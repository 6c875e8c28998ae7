import numpy as np
import oracle
import pytest

import jlann


def recall_among(index, vectors, queries, ids, **options):
    found = index.search(queries, **options).ids
    assert np.isin(found, ids).all()
    return oracle.recall_of(np.searchsorted(ids, found), oracle.distances(vectors[ids], queries, index.metric))


@pytest.mark.parametrize("share", [0.9, 0.5, 0.1, 0.001])
@pytest.mark.parametrize("far", [False, True])
def test_recall_holds_under_a_filter(built, vectors, queries, share, far):
    index, rank = built(), vectors[:, 0] if far else np.random.default_rng(0).random(len(vectors))
    ids, queries = np.sort(np.argsort(rank)[: int(share * len(vectors))]), queries[np.argsort(-queries[:, 0])[:150]]
    others = np.setdiff1d(index.ids, ids)
    for options in (
        {"allow": ids},
        {"allow": index.subset(ids)},
        {"exclude": others},
        {"exclude": index.subset(others)},
    ):
        assert recall_among(index, vectors, queries, ids, **options) >= 0.94


def test_a_narrow_filter_is_searched_exactly_and_a_prepared_one_scans_only_its_own_codes(built, queries):
    index = built()
    assert index.explain(queries[0], allow=range(20)) == {
        "exact": True, "buckets_probed": 0, "codes_scanned": 0, "bytes_scanned": 0, "vectors_reranked": 20,
        "linked_rows_scored": 0,
    }  # fmt: skip
    half = index.subset(range(0, 20_000, 2))
    before = index.explain(queries[0], allow=half)["codes_scanned"]
    singly = [index.search(query, allow=half).ids for query in queries[:50]]
    assert index.explain(queries[0], allow=half)["codes_scanned"] < 0.8 * before
    assert (np.array(singly) % 2 == 0).all()


@pytest.mark.parametrize("metric", oracle.METRICS)
def test_a_repeated_narrow_filter_that_is_far_from_the_queries_scans_only_its_own_codes(
    built, vectors, queries, metric
):
    index, ids = built(metric), np.sort(np.argsort(vectors[:, 0])[:1000])
    far, subset = queries[np.argsort(-queries[:, 0])[:100]], index.subset(ids)
    for k in (1, 10):
        assert recall_among(index, vectors, far, ids, k=k, allow=subset) >= 0.95
    assert index.explain(far[0], allow=subset)["codes_scanned"] < len(vectors) / 2


@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_a_subset_tells_apart_the_rows_of_a_dense_spot_beside_wild_and_zero_rows(metric):
    vectors, rng = oracle.clustered(6000, 64), np.random.default_rng(0)
    vectors[:500] = vectors[0] + 1e-3 * rng.normal(size=(500, 64))
    vectors[500], vectors[501:510] = 1e9, 0
    index, ids = jlann.Index.build(vectors, metric), np.arange(1400)
    subset, asked = index.subset(ids), np.r_[0:50, 600:650]
    near = vectors[asked] + 1e-3 * rng.normal(size=(100, 64)).astype(np.float32)
    assert recall_among(index, vectors, near, ids, allow=subset) >= 0.95
    assert index.search(vectors[asked], 1, allow=subset).ids[:, 0].tolist() == asked.tolist()


def test_excluding_the_results_so_far_gives_the_next_ones(built, vectors, queries):
    index, table, found = built(), oracle.distances(vectors, queries, "l2"), []
    for query, row in zip(queries, table, strict=True):
        seen = np.argsort(row)[:50]
        found.append(index.search(query, exclude=seen).ids)
        row[seen] = np.inf
    assert oracle.recall_of(np.array(found), table) >= 0.94


def test_a_subset_follows_the_index():
    index = jlann.Index.build(np.eye(4), ids=list("abcd"))
    subset, query = index.subset({"a", "b", "later"}), np.array([4, 3, 2, 1], np.float32)
    for _ in range(3):
        assert index.search(query, allow=subset).ids.tolist() == ["a", "b"]
    index.remove("a")
    index.add(query, "later")
    assert index.search(query, allow=subset).ids.tolist() == ["later", "b"]
    assert index.search(query, allow=subset, exclude="b").ids.tolist() == ["later"]
    assert index.search(query, allow=[]).ids.tolist() == []
    assert index.within(query, 2, exclude=subset).ids.tolist() == ["c", "d"]
    with pytest.raises(TypeError, match=r"your_ids\[mask\]"):
        index.search(query, allow=np.array([True, False]))
