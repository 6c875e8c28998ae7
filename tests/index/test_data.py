"""Awkward data, and the right result for each kind."""

import h5py
import numpy as np
import oracle
import pandas as pd
import pytest

import jlann


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e39])
def test_a_bad_number_names_its_first_row(bad):
    rows = np.ones((50_000, 8))
    rows[[31_007, 45_000], 3] = bad
    index = jlann.Index.build(oracle.clustered(2000, 8))
    for call in (jlann.Index.build, index.add, index.search):
        with pytest.raises(ValueError, match=r"row 31007: .* column 3"):
            call(rows)
    assert len(index) == 2000


@pytest.mark.parametrize("recall", [0.95, 1.0])
def test_a_bad_query_is_refused_on_the_fast_path_too(built, queries, recall):
    index, query = built(), queries[0].copy()
    index.search(query, recall=recall)
    query[5] = np.nan
    with pytest.raises(ValueError, match="column 5"):
        index.search(query, recall=recall)


def test_zero_vectors_are_at_cosine_distance_one(vectors, queries, buckets):
    vectors = vectors[:8000].copy()
    vectors[::20] = 0
    index = jlann.Index.build(vectors, buckets=buckets)
    assert oracle.recall(index, vectors, queries) >= 0.94
    assert index.search(np.zeros(96)).distances.tolist() == [1] * 10
    assert index.search(queries[0], allow=[0, 20]).distances.tolist() == [1, 1]


@pytest.mark.parametrize("metric", oracle.METRICS)
def test_copies_of_one_vector(vectors, queries, buckets, metric):
    rows = np.vstack([vectors[:5000], np.tile(vectors[0], (3000, 1))])
    assert oracle.recall(jlann.Index.build(rows, metric, buckets=buckets), rows, queries) >= 0.93
    ids, distances = jlann.Index.build(rows[5000:], metric, buckets=buckets).search(vectors[0])
    assert (len(set(ids)), len(set(distances))) == (10, 1)


@pytest.mark.parametrize(("copies", "noise"), [(2, 0), (2, 0.05), (10, 0.02)])
@pytest.mark.parametrize("metric", ["cosine", "l2"])
def test_twins_in_the_data_do_not_flatter_the_calibration(vectors, queries, copies, noise, metric):
    rows = np.repeat(vectors[: 12_000 // copies], copies, axis=0)
    rows += noise * np.random.default_rng(0).normal(size=rows.shape).astype(np.float32)
    index = jlann.Index.build(rows, metric)
    assert oracle.recall(index, rows, queries, 1) >= 0.925
    assert oracle.recall(index, rows, queries, 10) >= 0.925


@pytest.mark.parametrize("metric", oracle.METRICS)
def test_ties_among_the_rows_do_not_flatter_the_index_to_queries_without_ties(metric):
    rng = np.random.default_rng(0)
    vectors, queries = np.split(rng.integers(2, size=(6500, 16)), [6000])
    queries = queries + 0.01 * rng.normal(size=queries.shape)
    index = jlann.Index.build(vectors, metric)
    assert oracle.recall(index, vectors, queries) >= 0.93  # the floor for queries that are unlike the rows
    index.calibrate(vectors[:1000] + 0.01 * rng.normal(size=(1000, 16)))
    assert oracle.recall(index, vectors, queries) >= 0.94


def test_the_nearest_is_found_within_small_clumps_that_lie_far_apart(buckets):
    rng = np.random.default_rng(0)
    rows = 1000 * rng.normal(size=(250, 24))[rng.integers(0, 250, 4000)] + rng.normal(size=(4000, 24))
    vectors, queries = np.split(rows.astype(np.float32), [3000])
    assert oracle.recall(jlann.Index.build(vectors, "l2", buckets=buckets), vectors, queries, k=1) >= 0.94


@pytest.mark.parametrize("scale", [1e-30, 1e25])
def test_inner_products_beyond_float32_keep_their_recall(scale):
    vectors, queries = np.split((np.random.default_rng(0).normal(size=(5400, 24)) * scale).astype(np.float32), [5000])
    assert oracle.recall(jlann.Index.build(vectors, "ip"), vectors, queries) >= 0.94


@pytest.mark.parametrize(("dim", "shift"), [(1, 0), (32, 10)])
def test_inner_products_where_all_queries_have_the_same_answers(dim, shift):
    vectors, queries = np.split(np.random.default_rng(0).normal(size=(6000, dim)) + shift, [5000])
    index = jlann.Index.build(vectors, "ip")
    for k in (1, 10, 30):
        assert oracle.recall(index, vectors, queries, k, recall=0.8) >= 0.78


@pytest.mark.parametrize("rows", [[[1, 2], [1, None]], np.ma.masked_equal([[1, 2], [1, 9]], 9)])
def test_a_missing_number_names_its_row(rows):
    with pytest.raises(ValueError, match=r"row 1: .* column 1"):
        jlann.Index.build(rows)


def test_int8_storage_keeps_whole_numbers_as_it_widens():
    index = jlann.Index.build([[0, 1, 2, 200]], storage="int8")
    index.add([0.5, 0, 0, 1])
    assert index.get(0).tolist() == [0, 1, 2, 200]


@pytest.mark.parametrize("count", [0, 1, 2, 50])
def test_a_small_index_is_exact(count, buckets):
    vectors, queries = oracle.clustered(count, 8), oracle.clustered(20, 8, seed=1)
    ids = jlann.Index.build(vectors, "l2", buckets=buckets).search(queries).ids
    np.testing.assert_array_equal(ids, np.argsort(oracle.distances(vectors, queries, "l2"))[:, :10])


@pytest.mark.parametrize("dim", [1, 3, 25, 65, 1009, 4096])
def test_any_dimension(dim, buckets):
    count = 3000 if dim > 1000 else 10_000
    vectors, queries = oracle.clustered(count, dim), oracle.clustered(400, dim, seed=1)
    assert oracle.recall(jlann.Index.build(vectors, "l2", buckets=buckets), vectors, queries) >= 0.935


@pytest.mark.parametrize("metric", oracle.METRICS)
@pytest.mark.parametrize(("scale", "shift"), [(1, 1e4), (1e-30, 0), (1e30, 0)])
def test_any_place_and_scale(vectors, queries, buckets, metric, scale, shift):
    scale = scale**0.5 if metric == "ip" else scale  # or the distances themselves would not fit float32
    vectors, queries = ((rows * np.float64(scale) + shift).astype(np.float32) for rows in (vectors[:6000], queries))
    index = jlann.Index.build(vectors, metric, buckets=buckets)
    assert oracle.recall(index, vectors, queries) >= 0.935
    assert oracle.recall(index, vectors, queries[:50], recall=1.0) == 1
    if metric != "ip":
        ids, distances = index.search(vectors[:200], 2, probes=10**6)
        assert (ids[:, 0] == np.arange(200)).all()
        assert (distances[:, 0] == 0).all()
        assert (distances[:, 1] > 0).all()


def test_a_wild_row_or_query_spoils_nothing(vectors, queries, buckets):
    vectors = vectors[:3000].copy()
    vectors[::500] *= 1e25
    index = jlann.Index.build(vectors, "l2", buckets=buckets)
    table = np.stack([np.linalg.norm(vectors - query.astype(np.float64), axis=1) for query in queries])
    assert oracle.recall_of(index.search(queries).ids, table) >= 0.935
    assert index.search(vectors[500], 1).ids.tolist() == [500]


@pytest.mark.parametrize("spread", [0.3, 2.5])
def test_inner_product_with_spread_lengths(vectors, queries, buckets, spread):
    vectors = vectors * np.random.default_rng(0).lognormal(0, spread, (len(vectors), 1)).astype(np.float32)
    index = jlann.Index.build(vectors[:15_000], "ip", buckets=buckets)
    assert oracle.recall(index, vectors[:15_000], queries) >= 0.935
    index.add(vectors[15_000:])
    assert oracle.recall(index, vectors, queries) >= 0.93


def test_every_form_of_array_gives_the_same_index(tmp_path):
    plain = np.rint(oracle.clustered(1500, 12) * 50) + np.float32(0)
    np.save(tmp_path / "rows.npy", plain)
    frozen = plain.copy()
    frozen.flags.writeable = False
    expected = jlann.Index.build(plain, "l2").search(plain[:20], probes=1)
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        forms = [plain.astype(dtype) for dtype in (np.float64, np.float16, np.int16, ">f4")]
        forms += [np.asfortranarray(plain), np.repeat(plain, 2, axis=1)[:, ::2], frozen, plain.tolist(), list(plain)]
        forms += [np.load(tmp_path / "rows.npy", mmap_mode="r"), file.create_dataset("rows", data=plain)]
        for form in [*forms, pd.DataFrame(plain), pd.DataFrame(plain).astype("Int64"), pd.Series(list(plain))]:
            np.testing.assert_equal(tuple(jlann.Index.build(form, "l2").search(form[:20], probes=1)), tuple(expected))


@pytest.mark.parametrize(
    ("rows", "error", "message"),
    [
        (np.ones((4, 5)), ValueError, r"\(4, 5\).*\(rows, 3\)"),
        (np.ones((2, 2, 3)), ValueError, r"\(2, 2, 3\).*\(rows, 3\)"),
        ([[1, 2, 3], [1, 2]], ValueError, r"row 1: shape \(2,\).*\(3,\)"),
        ([["a", "b", "c"]], TypeError, r"strings of shape \(1, 3\)"),
        (np.ones((1, 3), complex), TypeError, "complex"),
        (None, TypeError, "real numbers"),
    ],
)
def test_a_wrong_shape_or_type_is_described(rows, error, message):
    index = jlann.Index.build(np.eye(3))
    for call in (index.add, index.search):
        with pytest.raises(error, match=message):
            call(rows)


def test_limits_are_refused_before_any_work():
    with pytest.raises(ValueError, match="65,536"):
        jlann.Index.build(np.broadcast_to(np.float32(1), (10**6, 65_537)))
    with pytest.raises(ValueError, match="2,147,483,647"):
        jlann.Index.build(np.broadcast_to(np.float32(1), (2**31, 2)))
    with pytest.raises(ValueError, match=r"row 1: .*float16"):
        jlann.Index.build([[1.5], [1e5]], storage="float16")


def test_the_callers_arrays_are_neither_changed_nor_kept():
    vectors, ids = oracle.clustered(2000, 8), np.arange(2000) * 3
    original = vectors.copy()
    index = jlann.Index.build(vectors, ids=ids)
    before = index.search(vectors[:5])
    np.testing.assert_array_equal(vectors, original)
    vectors[:], ids[:], index.ids[:], index.get([0])[:] = 0, 0, 0, 0
    np.testing.assert_equal(tuple(index.search(original[:5])), tuple(before))
    np.testing.assert_array_equal(index.get(index.ids), original)


def test_auto_storage_widens_when_it_must():
    index, rows = jlann.Index(2, "l2"), [[1, 200], [-1, 3], [0.5, -0.0], [0.1, 1e20]]
    for row, stored_as in zip(rows, ["uint8", "float16", "float16", "float32"], strict=True):
        index.add(row)
        assert index.info()["stored_as"] == stored_as
    assert index.get(index.ids).tobytes() == np.array(rows, np.float32).tobytes()
