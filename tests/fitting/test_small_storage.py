"""storage="4bit", "2bit" and "1bit"."""

import pickle

import numpy as np
import oracle
import pytest

import jlann

STORAGES = {"1bit": 1, "2bit": 2, "4bit": 4}
# The squared error of the best even levels for normal numbers (Max, 1960), once they are stretched to keep the length.
ERRORS = {bits: 2 - 2 * np.sqrt(1 - error) for bits, error in {1: 0.3634, 2: 0.1188, 4: 0.01154}.items()}


def clustered(count, dim, seed=0, centres=40):
    rng = np.random.default_rng(seed)
    spots, axes = np.random.default_rng(9).normal(size=(centres, dim)), np.random.default_rng(8).normal(size=(12, dim))
    rows = spots[rng.integers(centres, size=count)] + 0.3 * rng.normal(size=(count, 12)) @ axes
    return (rows + 0.2 * rng.normal(size=rows.shape) + 1).astype(np.float32)


def recall_against(rows, queries, found, metric):
    true = np.argsort(oracle.distances(rows, queries, metric), axis=1)[:, :10]
    return np.mean([np.isin(some, best).mean() for some, best in zip(found, true, strict=True)])


@pytest.mark.parametrize(
    ("storage", "metric", "dim"),
    [("1bit", "cosine", 128), ("1bit", "l2", 100), ("2bit", "ip", 70), ("4bit", "cosine", 100), ("4bit", "l2", 64)],
)
def test_distances_and_recall_are_those_of_the_stored_rows(storage, metric, dim, tmp_path):
    rows, queries = clustered(6000, dim), clustered(200, dim, 1)
    jlann.Index.build(rows, metric, storage=storage).save(tmp_path / "index")
    index = jlann.load(tmp_path / "index")
    stored = index.get(np.arange(len(rows)))
    table = oracle.distances(stored, queries, metric)
    assert index.info()["stored_as"] == storage
    for hits in (index.search(queries, recall=1.0), index.search(queries, probes=20)):
        np.testing.assert_allclose(hits.distances, np.take_along_axis(table, hits.ids, axis=1), rtol=1e-4, atol=1e-6)
    exact = index.search(queries, recall=1.0)
    np.testing.assert_allclose(exact.distances, np.sort(table, axis=1)[:, :10], rtol=1e-4, atol=1e-6)
    np.testing.assert_array_equal(index.search(queries[0], recall=1.0).distances, exact.distances[0])
    assert recall_against(stored, queries, index.search(queries).ids, metric) > 0.93
    if metric != "ip":
        own = index.search(stored[:200], k=1)
        found = own.ids[:, 0] == np.arange(200)
        assert found.mean() > 0.97
        assert own.distances[found].max() < 1e-6


@pytest.mark.parametrize("storage", STORAGES)
def test_the_error_is_that_of_the_best_even_levels(storage):
    rows = np.random.default_rng(0).normal(size=(4000, 256)).astype(np.float32)
    stored = jlann.Index.build(rows, "l2", storage=storage).get(np.arange(len(rows)))
    assert 0.88 < np.square(stored - rows).mean() / ERRORS[STORAGES[storage]] < 1  # the centres take a little off


@pytest.mark.parametrize(("storage", "metric"), [("1bit", "cosine"), ("2bit", "ip"), ("4bit", "l2")])
def test_a_file_takes_its_bits_and_32_bytes_a_row(storage, metric, tmp_path):
    jlann.Index.build(clustered(20_000, 256), metric, storage=storage).save(tmp_path / "index")
    assert (tmp_path / "index").stat().st_size / 20_000 <= 32 * STORAGES[storage] + 32


@pytest.mark.parametrize(("storage", "metric", "dim"), [("1bit", "cosine", 100), ("4bit", "ip", 64)])
def test_a_row_is_rounded_once(storage, metric, dim, tmp_path):
    rows = np.concatenate([clustered(5000, dim), clustered(4000, dim, 1) * 3 + 20])
    with jlann.open(tmp_path / "index", dim=dim, metric=metric, storage=storage) as index:
        stored = []
        for start, stop in [(0, 1500), (1500, 1501), (1501, 1600), (1600, 5000), (5000, 5400), (5400, 9000)]:
            stored.append(index.get(index.add(rows[start:stop])))
            np.testing.assert_array_equal(jlann.load(tmp_path / "index").get(np.arange(stop)), np.concatenate(stored))
        stored = np.concatenate(stored)
        for step in (2, 30):  # the second leaves too few rows for buckets
            index.remove(index.ids[index.ids % step != 0])
            index.compact()
            np.testing.assert_array_equal(index.get(index.ids), stored[::step])
        index.add(rows[:1200])
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(index)).get(np.arange(0, 9000, 30)), stored[::30])
        index.remove(index.ids)
        index.compact()
        np.testing.assert_array_equal(index.get(index.add(rows[:5])), rows[:5])


def test_an_index_that_grew_is_nearly_as_true_as_one_build():
    rows, queries = clustered(12_000, 128), clustered(400, 128, 1)
    grown = jlann.Index(128, "l2", storage="1bit")
    for start in range(0, len(rows), 500):
        grown.add(rows[start : start + 500])
    built = jlann.Index.build(rows, "l2", storage="1bit")
    recalls = [recall_against(rows, queries, index.search(queries).ids, "l2") for index in (grown, built)]
    assert grown.info()["stored_as"] == "1bit"
    assert recalls[0] > recalls[1] - 0.03


@pytest.mark.parametrize("in_a_file", [False, True])
def test_rows_that_are_added_during_a_merge_stay_as_they_were_rounded(in_a_file, tmp_path):
    rows = clustered(3000, 64)
    index = jlann.open(tmp_path / "x", dim=64, storage="1bit") if in_a_file else jlann.Index(64, storage="1bit")
    index.add(rows[:999])
    np.testing.assert_array_equal(index.get(index.ids), rows[:999])
    index.add(rows[999])
    stored = [index.get(index.ids)] + [index.get(index.add(some)) for some in np.split(rows[1000:], 100)]
    index.save(tmp_path / "x")
    assert index.info()["fitted"] > 1000
    np.testing.assert_array_equal(jlann.load(tmp_path / "x").get(index.ids), np.concatenate(stored))


def test_a_new_kind_in_small_calls_is_warned_of_and_found_and_in_a_large_one_gets_centres():
    index = jlann.Index.build(clustered(8000, 64), "l2", storage="4bit")
    new = clustered(1100, 64, 1, centres=3)[:, ::-1] + 6

    def error(rows):
        return np.square(index.get(index.add(rows)) - rows).mean()

    with pytest.warns(UserWarning, match="unlike those in the index"):
        coarse = error(new[:300])
    assert error(new[300:800]) < coarse / 10
    assert index.evaluate(new[800:])["recall"] > 0.93


@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_a_wild_row_among_the_first_is_rounded_as_any_other(metric):
    rows, index = clustered(1200, 24), jlann.Index(24, metric, storage="4bit")
    rows[17] *= 1e15
    index.add(rows[:900])
    index.add(rows[900:])
    errors = np.linalg.norm((index.get(index.ids) - rows).astype(float), axis=1) / np.linalg.norm(
        rows.astype(float), axis=1
    )
    assert index.info()["stored_as"] == "4bit" and errors.max() < 0.15
    assert index.search(rows[17] * 1.01, k=1).ids == [17]


def test_a_large_add_is_rounded_against_centres_of_its_own():
    rows = clustered(6000, 64) * 5 - 30
    index = jlann.Index.build(clustered(1000, 64, 1), "l2", storage="2bit")
    alone = jlann.Index.build(rows, "l2", storage="2bit").get(np.arange(len(rows)))
    assert np.square(index.get(index.add(rows)) - rows).mean() < 1.2 * np.square(alone - rows).mean()


@pytest.mark.parametrize("options", [{"buckets": "simhash"}, {"links": True}, {"reduce_to": 256}])
def test_other_options_go_with_it(options, tmp_path):
    rows, queries = clustered(3000, 64), clustered(200, 64, 1)
    jlann.Index.build(rows, storage="4bit", **options).save(tmp_path / "index")
    index = jlann.load(tmp_path / "index")
    assert recall_against(index.get(np.arange(3000)), queries, index.search(queries).ids, "cosine") > 0.93


@pytest.mark.parametrize("metric", ["cosine", "l2", "ip"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-18, 0), (1e17, 0), (1, 1e4)])
def test_any_scale_of_numbers(metric, scale, offset):
    rows = (clustered(1550, 20) + offset) * np.float32(scale)
    rows[7] = 0
    index = jlann.Index.build(rows[:1500], metric, storage="4bit")
    stored, hits = index.get(np.arange(1500)), index.search(rows[1500:], recall=1.0)
    true = np.sort(oracle.distances(stored, rows[1500:], metric), axis=1)[:, :10]
    np.testing.assert_allclose(hits.distances, true, rtol=1e-3, atol=1e-12 * (metric == "cosine"))
    assert np.median(np.abs(stored - rows[:1500])) < 0.1 * scale + 0.003 * offset * (metric == "cosine")
    assert metric != "cosine" or not stored[7].any()


def test_what_it_cannot_hold_is_refused():
    index = jlann.Index.build(rows := clustered(1000, 8), "l2", storage="1bit")
    with pytest.raises(ValueError, match=r'row 1: it is too large beside the first rows for storage="1bit"'):
        index.add(rows[:2] * [[1], [1e36]])
    assert len(index) == 1000
    with pytest.raises(ValueError, match="up to 4,096 dimensions, not 5,000"):
        jlann.Index(5000, storage="2bit")
    with pytest.raises(ValueError, match="is for single vectors"):
        jlann.MultiVectorIndex(8, storage="4bit")
