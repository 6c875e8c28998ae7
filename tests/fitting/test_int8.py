"""storage="int8" against float64 brute force, on columns that differ in place and in scale."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jlann

DIM = 43


def data(rows, offset=0.0, scale=1.0, seed=0):
    x = np.random.default_rng(seed).normal(size=(rows, DIM))
    x[:, 5] = x[:, 5] * scale + offset
    return x.astype(np.float32)


def recall(index, x, queries):
    truth = np.linalg.norm(x.astype(np.float64) - queries[:, None], axis=2).argsort(axis=1)[:, :10]
    found = index.search(queries, recall=1.0).ids
    return np.mean([len(set(a) & set(b)) for a, b in zip(found.tolist(), truth.tolist(), strict=True)]) / 10


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (100, 1), (-1e5, 1), (2000, 0), (0, 100), (1e4, 1000)])
@pytest.mark.parametrize("first", [1, 900])
def test_no_column_drowns_the_others(offset, scale, first):
    x, queries = data(900, offset, scale), data(40, offset, scale, seed=1)
    index = jlann.Index.build(x[:first], "l2", storage="int8")
    index.add(x[first:])
    assert recall(index, x, queries) >= (0.97 if first > 1 or scale <= 1 else 0.7)


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_distances_are_those_of_the_stored_rows_also_after_saving(tmp_path, metric):
    x, query = data(300, offset=50), data(1, offset=50, seed=1)[0].astype(np.float64)
    index = jlann.Index.build(x, metric, storage="int8")
    stored = index.get(index.ids).astype(np.float64)
    assert np.abs(stored - x).max() < 0.02
    expected = {
        "l2": np.linalg.norm(stored - query, axis=1),
        "cosine": 1 - stored @ query / np.linalg.norm(stored, axis=1) / np.linalg.norm(query),
        "ip": -stored @ query,
    }[metric]
    index.save(tmp_path / "i")
    for copy in (index, jlann.load(tmp_path / "i"), pickle.loads(pickle.dumps(index))):
        hits = copy.search(query, k=300)
        assert_allclose(hits.distances, expected[hits.ids], rtol=1e-4)


def test_a_format_1_file_takes_adds_and_keeps_its_rows(tmp_path):
    index = jlann.load(Path(__file__).parents[1] / "formats" / "1" / "simhash.jlann")
    assert index.info()["stored_as"] == "int8"
    old_ids, old = index.ids, index.get(index.ids)
    new = np.random.default_rng(0).normal(size=(3, index.dim))
    new_ids = index.add(new, [-1, -2, -3] if old_ids.dtype.kind == "i" else ["new 1", "new 2", "new 3"])
    index.save(tmp_path / "i")
    again = jlann.load(tmp_path / "i")
    assert_array_equal(again.get(old_ids), old)
    assert_allclose(again.get(new_ids), new, atol=0.02)


def test_rows_unlike_the_first_lose_nothing_by_them():
    index = jlann.Index.build(data(200, offset=1000), storage="int8")
    others = np.vstack([data(5) * 1e-6, np.zeros(DIM), np.arange(DIM), data(2) * 1e37])
    stored = index.get(index.add(others))
    assert (np.abs(stored - others).max(axis=1) <= np.ptp(others, axis=1) / 500).all()
    assert_array_equal(stored[5:7], others[5:7])


def test_the_columns_outlive_removals_and_a_start_with_small_integers():
    x = data(400, offset=1000)
    index = jlann.Index.build(np.ones((1, DIM)), "l2", storage="int8")
    ids = index.add(x)
    index.remove(ids[:300])
    assert np.abs(index.get(ids[300:]) - x[300:]).max() < 0.03
    assert_array_equal(index.get(0), np.ones(DIM))


def test_stored_values_do_not_depend_on_how_added_rows_are_divided():
    x = np.vstack([np.arange(DIM), data(40, offset=1000)])
    at_once, in_turn = (jlann.Index.build(np.ones((1, DIM)), storage="int8") for _ in range(2))
    ids = at_once.add(x)
    for row in x:
        in_turn.add(row)
    assert_array_equal(at_once.get(ids), in_turn.get(ids))


def test_sets_of_vectors_keep_their_columns_in_a_file(tmp_path):
    x = data(60, offset=1000)
    jlann.MultiVectorIndex.build(np.split(x, 6), storage="int8").save(tmp_path / "i")
    assert np.abs(jlann.load(tmp_path / "i").get(2) - x[20:30]).max() < 0.02


@pytest.mark.parametrize(("first", "later"), [(1, 0), (1, 1), (1, 5), (1, 60), (3, 0), (3, 60)])
def test_compact_erases_the_rows_that_set_the_centres(tmp_path, first, later):
    x, path = data(first + later, offset=1000), tmp_path / "i"
    with jlann.open(path, dim=DIM, storage="int8") as index:
        secret = index.add(x[:first])
        kept = index.add(x[first:])
        index.remove(secret)
        index.compact()
    assert not any(number.tobytes() in path.read_bytes() for number in x[:first].flat)
    assert_allclose(jlann.load(path).get(kept), x[first:], atol=0.04)


def test_a_row_does_not_drift_while_a_few_others_come_and_go():
    x = data(40, offset=1000)
    index = jlann.Index.build(x[:4], storage="int8")
    before = index.get(0)
    for id in range(4, 40):
        index.add(x[id])
        index.remove(id - 3)
    assert_array_equal(index.get(0), before)


@pytest.mark.parametrize("first", [1, 4])
@pytest.mark.parametrize(("offset", "scale"), [(0, 100), (1e4, 1000)])
def test_a_merge_finds_the_scales_that_the_first_rows_could_not_show(first, offset, scale):
    x, queries = data(960, offset, scale), data(40, offset, scale, seed=1)
    index = jlann.Index.build(x[:first], "l2", storage="int8")
    index.add(x[first:60])
    index.compact()
    index.add(x[60:])
    assert recall(index, x, queries) >= 0.96
