import numpy as np
import oracle
import pytest

import jlann


@pytest.mark.parametrize("metric", oracle.METRICS)
def test_recall_is_what_was_asked_for(built, vectors, metric):
    index, queries = built(metric), oracle.clustered(1500, 96, seed=2)
    table = oracle.distances(vectors, queries, metric)
    ranked = np.sort(np.partition(table, 400, axis=1)[:, :400])
    for k in (1, 4, 10, 100, 400):
        kth = ranked[:, k - 1, None]
        for asked in (0.8, 0.95, 0.99):
            ids = np.sort(index.search(queries, k, recall=asked).ids)
            assert np.diff(ids).all()
            found = (np.take_along_axis(table, ids, axis=1) <= kth + 1e-6 * np.abs(kth)).mean()
            noise = 2 * (asked * (1 - asked) * (1 / len(queries) + 1 / 667) / k) ** 0.5  # with the build's own sample
            assert found >= asked - max(0.005 if asked == 0.99 else 0.01, noise), (k, asked)
            assert k != 10 or 1 - found > (1 - asked) / 4, "it tries far harder than it needs to"


@pytest.mark.parametrize("metric", oracle.METRICS)
def test_distances_are_exact_and_ascending(built, vectors, queries, metric):
    ids, distances = built(metric).search(queries)
    assert (ids.dtype, distances.dtype, ids.shape) == (np.int64, np.float32, (500, 10))
    assert (np.diff(distances) >= 0).all()
    np.testing.assert_allclose(
        distances, np.take_along_axis(oracle.distances(vectors, queries, metric), ids, 1), rtol=1e-4
    )


def test_one_query_a_batch_and_any_thread_count_agree(built, queries):
    index = built()
    batch = index.search(queries[:60], threads=1)
    assert isinstance(batch, jlann.Hits)
    np.testing.assert_array_equal(batch.ids, index.search(queries[:60], threads=5).ids)
    for query, ids in zip(queries[:60], batch.ids, strict=True):
        np.testing.assert_array_equal(index.search(query).ids, ids)
        np.testing.assert_array_equal(index.search(np.repeat(query, 2)[::2]).ids, ids)
    assert index.search(queries[:0]).ids.shape == (0, 10)


def test_the_stages_spare_most_of_the_work(built, queries):
    index = built()
    work, exact = index.explain(queries[0]), index.explain(queries[0], recall=1.0)
    assert 0 < work["buckets_probed"] < index.info()["bucket_count"]
    assert 10 <= work["vectors_reranked"] < work["codes_scanned"] / 5
    assert (exact["exact"], exact["vectors_reranked"]) == (True, 20_000)
    assert index.explain(queries[0], probes=3)["buckets_probed"] == 3


def test_a_large_k_with_few_probes_gives_real_neighbours(built, queries):
    index = built()
    for k in (1000, 10**6):
        ids = index.search(queries[0], k, probes=1).ids
        assert len(set(ids)) == len(ids) == min(k, 20_000)
        assert ids.min() >= 0


def test_the_recall_holds_on_hard_data():
    rng = np.random.default_rng(0)  # each row mixes three words, so its neighbours lie in far buckets
    words = rng.normal(size=(3000, 256)).astype(np.float32)
    rows = words[rng.integers(0, 3000, (60_500, 3))].sum(axis=1)
    index, vectors, queries = jlann.Index.build(rows[500:]), rows[500:], rows[:500]
    assert index.info()["linked"]
    table = oracle.distances(vectors, queries, "cosine")
    assert oracle.recall_of(index.search(queries).ids, table) >= 0.94
    assert oracle.recall_of(index.search(queries, allow=np.arange(0, 60_000, 2)).ids // 2, table[:, ::2]) >= 0.94


def test_within_finds_all_that_is_inside(built, vectors, queries):
    index, table = built(), oracle.distances(vectors, queries[:100], "l2")
    radius = float(np.median(np.sort(table)[:, 60]))
    exact, hits = index.within(queries[:100], radius, recall=1.0), index.within(queries[:100], radius)
    for found, row in zip(exact, table, strict=True):
        assert set(np.flatnonzero(row < radius - 1e-4)) <= set(found.ids) <= set(np.flatnonzero(row < radius + 1e-4))
    assert sum(len(found.ids) for found in hits) >= 0.95 * (table <= radius).sum()
    assert index.within(vectors[5], 0).ids.tolist() == [5]
    assert len(index.within(vectors[5], np.inf).ids) == 20_000


def test_unlike_queries_keep_their_recall_and_their_calibration_survives_a_merge(vectors):
    index, unlike = jlann.Index.build(vectors, "l2"), np.random.default_rng(0).normal(size=(1500, 96)) / 4
    assert oracle.recall(index, vectors, unlike[1000:]) >= 0.93
    index.calibrate(unlike[:1000])
    assert oracle.recall(index, vectors, unlike[1000:]) >= 0.94
    calibrated = index.search(unlike[1000:]).ids
    index.compact()
    np.testing.assert_array_equal(index.search(unlike[1000:]).ids, calibrated)


@pytest.mark.parametrize("projection", jlann.projections.NAMES)
def test_every_projection_works_through_save_and_load(projection, buckets, tmp_path):
    vectors, queries = oracle.clustered(4000, 150), oracle.clustered(300, 150, seed=1)
    index = jlann.Index.build(vectors, "l2", projection=projection, buckets=buckets, reduce_to=100)
    index.save(tmp_path / "index")
    loaded = jlann.load(tmp_path / "index")
    assert (loaded.info()["projection"], loaded.info()["reduce_to"]) == (projection, 100)
    assert oracle.recall(loaded, vectors, queries) >= 0.935
    assert oracle.recall(loaded, vectors, queries, probes=10**6) >= 0.9
    np.testing.assert_array_equal(loaded.search(queries).ids, index.search(queries).ids)


@pytest.mark.parametrize(("storage", "error"), [("float16", 2**-11), ("int8", 1 / 255)])
def test_lossy_storage_is_smaller_and_as_close_as_it_says(vectors, queries, storage, error):
    index = jlann.Index.build(vectors, "l2", storage=storage)
    assert index.info()["vector_bytes"] <= vectors.nbytes * (0.5 if storage == "float16" else 0.28)
    kept = index.get(index.ids)
    assert (np.abs(kept - vectors).max(axis=1) <= 1.01 * error * np.abs(vectors).max(axis=1)).all()
    assert oracle.recall(index, kept, queries) >= 0.94


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"k": 0}, ValueError, "k must be"),
        ({"k": 2**31}, ValueError, "k must be"),
        ({"k": 10.0}, TypeError, "k must be"),
        ({"k": True}, TypeError, "k must be"),
        ({"recall": 95}, ValueError, "recall must be"),
        ({"recall": float("nan")}, ValueError, "recall must be"),
        ({"recall": "high"}, TypeError, "recall must be"),
        ({"recall": 0.9, "probes": 3}, ValueError, "only one of"),
        ({"probes": 0}, ValueError, "probes must be"),
        ({"threads": 0}, ValueError, "threads must be"),
        ({"recal": 0.9}, TypeError, "recal"),
    ],
)
def test_a_bad_search_option_is_named(options, error, message):
    index, query = jlann.Index.build(np.eye(20)), np.ones(20, np.float32)
    index.search(query), index.search(query, 1)
    with pytest.raises(error, match=message):
        index.search(query, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "manhattan"}, "cosine, l2, ip"),
        ({"projection": "gauss"}, "gaussian"),
        ({"buckets": "lsh"}, "fitted, simhash"),
        ({"storage": "half"}, "float16"),
        ({"reduce_to": 5000}, "4,096"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_index_option_says_what_is_allowed(options, message):
    with pytest.raises(ValueError, match=message):
        jlann.Index(8, **options)


def test_names_are_forgiven_their_case_but_attributes_are_not_invented():
    index = jlann.Index(8, " Euclidean ")
    assert index.metric == "l2"
    with pytest.raises(AttributeError):
        index.recall = 0.99


def test_a_batch_that_is_put_in_order_gives_each_query_its_own_answer(built):
    index, queries = built(), oracle.clustered(600, 96, seed=2)
    batch = index.search(queries, k=30)
    np.testing.assert_array_equal(batch.ids, [index.search(query, k=30).ids for query in queries])


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_4_bit_codes_spare_reranks_and_lose_no_neighbours(metric, tmp_path):
    rng = np.random.default_rng(0)
    vectors, queries = np.split(rng.normal(size=(8200, 100)) * rng.uniform(0.8, 1.2, (8200, 1)), [8000])
    vectors[::500] = 0
    index = jlann.Index.build(vectors[:7900], metric, links=False, reduce_to=128)
    index.add(vectors[7900:])
    index.save(tmp_path / "index")
    index, table = jlann.load(tmp_path / "index"), oracle.distances(vectors, queries, metric)
    assert oracle.recall_of(index.search(queries, probes=1000).ids, table) >= 0.999
    assert np.mean([index.explain(query, probes=1000)["vectors_reranked"] for query in queries[:20]]) < 150
