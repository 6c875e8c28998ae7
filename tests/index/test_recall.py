"""The promise of `recall=`, on rows that are related to each other and queries that are unlike them."""

import numpy as np
import oracle
import pytest
import structured

import jlann
from jlann._segment.planning import Planner


@pytest.fixture(params=[False, True], ids=["buckets", "links"])
def build(request, monkeypatch):
    """Builds an index without links, or one that follows them wherever it can, though it is too small to gain by it."""
    by_links = Planner._by_links
    monkeypatch.setattr(Planner, "_by_links", lambda *facts: by_links(*facts[:-1], to_beat=np.inf))

    def build(vectors, metric, **options):
        index = jlann.Index.build(vectors, metric, links=request.param, **options)
        assert (index.explain(vectors[0])["linked_rows_scored"] > 0) == request.param
        return index

    return build


def assert_reached(index, vectors, queries, slack=0.01, ks=(1, 10, 100), **options):
    """Within the slack, and two standard errors of these queries' own mean."""
    ids = options.get("allow", np.arange(len(vectors)))
    table = oracle.distances(vectors[ids], queries, index.metric)
    ranked = np.sort(np.partition(table, max(ks), axis=1)[:, : max(ks)])
    for k in ks:
        for asked in (0.9, 0.95, 0.99):
            found = np.take_along_axis(
                table, ids.searchsorted(index.search(queries, k, recall=asked, **options).ids), 1
            )
            kth = ranked[:, k - 1, None]
            recalls = (found <= kth + 1e-6 * np.abs(kth)).mean(axis=1)
            assert recalls.mean() >= asked - slack - 2 * recalls.std() / len(queries) ** 0.5, (k, asked)


@pytest.mark.parametrize("seed", range(9))
def test_recall_and_self_queries_on_structured_data(build, seed):
    vectors, alike, strangers = structured.draw(seed, 5000, 300)
    options = {"buckets": "simhash"} if seed % 4 == 1 else {}
    index = build(vectors, "cosine" if seed % 5 == 1 else "l2", **options)
    assert_reached(index, vectors, alike)
    assert_reached(index, vectors, strangers, slack=0.02)
    assert_reached(index, vectors, alike, ks=(10,), allow=np.flatnonzero(vectors[:, 0] < np.median(vectors[:, 0])))
    assert not index.search(vectors, 1, recall=0.5).distances.any()
    assert all(len(hits.ids) for hits in index.within(vectors[::10], 0))


def test_a_dense_city_keeps_its_recall_without_being_read_whole(build):
    rng = np.random.default_rng(0)
    city = ((48.85, 2.35) + 0.002 * rng.normal(size=(3300, 2))).astype(np.float32)
    vectors = np.vstack([rng.uniform((-60, -180), (60, 180), (20_000, 2)).astype(np.float32), city[300:]])
    index = build(vectors, "l2")
    assert_reached(index, vectors, city[:300])
    assert np.mean([index.explain(query)["vectors_reranked"] for query in city[:50]]) < 300


def flat_rows(rng, count, dim):
    """Near a subspace of twelve dimensions."""
    return (structured.subspace(rng, count, 12, dim) + 0.1 * rng.normal(size=(count, dim))).astype(np.float32)


@pytest.mark.parametrize("offset", [0, 300])
def test_ip_queries_outside_the_span_of_the_rows(build, offset):
    rng = np.random.default_rng(0)
    vectors, queries = flat_rows(rng, 15_000, 64) + offset, rng.normal(size=(200, 64)).astype(np.float32)
    index = build(vectors, "ip")
    assert_reached(index, vectors, queries, ks=(10,))
    assert_reached(index, vectors, queries, ks=(10,), allow=np.arange(0, 15_000, 3))


def test_queries_just_outside_dense_spots(build):
    rng = np.random.default_rng(0)
    vectors = flat_rows(rng, 16_000, 64)
    vectors[8000:] = vectors[rng.integers(0, 3, 8000)] + 0.003 * rng.normal(size=(8000, 64))
    queries = (vectors[-300:] + 0.01 * rng.normal(size=(300, 64))).astype(np.float32)
    assert_reached(build(vectors, "l2"), vectors, queries, ks=(1, 10))


@pytest.mark.parametrize("metric", ["ip", "l2"])
def test_a_new_kind_of_row_is_noticed_where_dense_spots_make_outliers_ordinary(build, metric):
    rng = np.random.default_rng(0)
    old = flat_rows(rng, 8000, 64)
    old[6400:] = old[rng.integers(0, 30, 1600)] + 0.02 * flat_rows(rng, 1600, 64)
    new = flat_rows(rng, 600, 64) * 1.5 + 1
    index = build(old, metric)
    index.add(new[200:])
    assert_reached(index, np.vstack([old, new[200:]]), new[:200], ks=(10,))


def test_queries_whose_own_document_is_filtered_out_or_removed(build):
    rng, document = np.random.default_rng(0), np.arange(20_000) // 200
    points = rng.normal(size=(100, 24))[document] + 0.35 * rng.normal(size=(20_000, 24))
    vectors = (points @ rng.normal(size=(24, 64)) / 24**0.5 + 0.05 * rng.normal(size=(20_000, 64))).astype(np.float32)
    index, rows = build(vectors, "cosine", metadata={"document": document}), np.arange(0, 20_000, 50)
    table = np.where(document[rows, None] == document, np.inf, oracle.distances(vectors, vectors[rows], "cosine"))
    found = [index.search(vectors[row], where={"document": {"$ne": document[row].item()}}).ids for row in rows]
    assert oracle.recall_of(np.array(found), table) >= 0.94
    index.remove(range(2800))
    queries = vectors[:2800:7]
    assert (
        oracle.recall_of(index.search(queries).ids - 2800, oracle.distances(vectors[2800:], queries, "cosine")) >= 0.94
    )


def test_given_queries_get_the_recall_that_was_asked_and_little_more(build, vectors):
    index, queries = build(vectors[:8000], "l2"), oracle.clustered(2500, 96, seed=3)
    index.calibrate(queries[:1000])
    assert 0.94 <= oracle.recall(index, vectors[:8000], queries[1000:]) <= 0.975


def test_the_fewest_given_queries_still_give_the_recall(build, vectors, queries):
    index = build(vectors[:8000], "l2")
    index.calibrate(queries[:20])
    assert_reached(index, vectors[:8000], queries[20:])


def test_rows_that_are_too_close_for_the_working_space_are_still_told_apart(build):
    rng = np.random.default_rng(0)
    speck = 1e-9 * rng.normal(size=(400, 8))
    vectors = np.vstack([5 + rng.normal(size=(3000, 8)), speck[100:]]).astype(np.float32)
    assert_reached(build(vectors, "l2"), vectors, speck[:100].astype(np.float32), ks=(10,))


@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_added_rows_of_a_new_kind_are_found_at_once_and_after_a_save(build, metric, tmp_path):
    rng = np.random.default_rng(0)
    old, new = oracle.clustered(6000, 48, latent=4), (2 * rng.normal(size=48) + rng.normal(size=(700, 48))).astype("f4")
    index = build(old, metric)
    model = index._collection.snapshot.segment.fitted.model
    for some in np.split(new[200:], [1, 2, 40]):
        index.add(some)
    assert index._collection.snapshot.segment.fitted.model is model, "a merge would make this test too easy"
    index.save(tmp_path / "index")
    for each in (index, jlann.load(tmp_path / "index")):
        assert_reached(each, np.vstack([old, new[200:]]), new[:200], slack=0.02, ks=(1, 10))


@pytest.mark.parametrize("storage", ["auto", "int8"])
def test_a_stored_row_is_found_whatever_the_effort_and_whichever_copy_is_left(build, storage, tmp_path):
    walk = np.cumsum(np.random.default_rng(0).normal(size=(4000, 40)), axis=0)
    index = build(walk[:3500], "l2", storage=storage)
    index.add(walk[3500:])
    index.add(walk[:50])
    index.remove(range(50))
    index.save(tmp_path / "index")
    for each in (index, jlann.load(tmp_path / "index")):
        hits = each.search(each.get(each.ids), 1, probes=1)
        assert (hits.ids[:, 0] == each.ids).all()
        assert not hits.distances.any()


def test_evaluate_agrees_with_brute_force(build, vectors, queries):
    index, table = build(vectors, "l2"), oracle.distances(vectors, queries, "l2")
    found = np.take_along_axis(table, index.search(queries, recall=0.7).ids, 1)
    kth = np.partition(table, 9)[:, 9]
    recalls = (found <= kth[:, None] * (1 + 1e-7)).mean(axis=1)
    report = index.evaluate(queries, recall=0.7)
    assert report.pop("per_query") == pytest.approx(recalls)
    assert report == pytest.approx(
        {
            "recall": recalls.mean(),
            "standard_error": recalls.std(ddof=1) / 500**0.5,
            "hardest_tenth": recalls[np.argsort(kth)[-50:]].mean(),
        },
        abs=1e-3,
    )
    assert 0.65 < index.evaluate(recall=0.7)["recall"] < 0.95 < index.evaluate(recall=0.99)["recall"]


def test_calibrate_designs_the_index_anew_for_the_queries_and_keeps_removed_rows_out(build):
    rng = np.random.default_rng(0)
    vectors, unlike = oracle.clustered(12_000, 300, latent=3), rng.normal(size=(600, 300)).astype(np.float32) * 10
    index = build(vectors, "l2")
    index.remove(range(0, 12_000, 10))
    before = index.info()["reduce_to"]
    index.calibrate(unlike[:400])
    assert index.info()["reduce_to"] > before
    assert_reached(index, vectors, unlike[400:], ks=(10,), allow=index.ids)
    assert (index.search(unlike).ids % 10).all()
