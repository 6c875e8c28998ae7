"""Searches over shards, against float64 brute force."""

import pickle

import numpy as np
import oracle
import pytest

import jlann
from jlann._search.searcher import SnapshotSearcher
from jlann.distributed import ShardedIndex, _shards
from jlann.distributed._cluster import place


def test_exact_search_is_brute_force(index, vectors, queries):
    table = oracle.distances(vectors, queries[:20], "l2")
    ids, distances = index.search(queries[:20], 7, recall=1.0)
    np.testing.assert_array_equal(ids, table.argsort(axis=1)[:, :7])
    np.testing.assert_allclose(distances, np.sort(table, axis=1)[:, :7], rtol=1e-5)
    assert (ids.dtype, distances.dtype) == (np.int64, np.float32)


@pytest.mark.parametrize("recall", [0.8, 0.95])
def test_recall_is_reached_and_not_by_exact_search(index, vectors, queries, recall):
    assert recall - 0.01 <= oracle.recall(index, vectors, queries, recall=recall) < 1


@pytest.mark.parametrize("metric", ["cosine", "ip"])
def test_recall_is_reached_when_sorted_data_makes_the_shards_differ(client, vectors, tmp_path, metric):
    ordered = vectors[np.argsort(vectors[:, 0] if metric == "cosine" else np.linalg.norm(vectors, axis=1))]
    index = ShardedIndex.build(ordered, tmp_path, client=client, shards=2, metric=metric)
    assert oracle.recall(index, ordered, oracle.clustered(600, 32, seed=1), recall=0.9) >= 0.885


def test_filters_take_global_ids(index, vectors, queries):
    allowed, table = np.arange(5, 20_000, 7), oracle.distances(vectors, queries, "l2")  # none in the last shard
    found = index.search(queries, allow=allowed, exclude=allowed[::2]).ids
    assert np.isin(found, allowed[1::2]).all()
    assert oracle.recall_of(np.searchsorted(allowed[1::2], found), table[:, allowed[1::2]]) >= 0.94
    assert sorted(index.search(queries[0], allow={3, 29_999, 10**9}).ids) == [3, 29_999]
    assert index.search(queries, allow=[]).ids.shape == (200, 0)


def test_shapes_and_batches(index, queries, monkeypatch):
    whole = index.search(queries, recall=1.0)
    np.testing.assert_array_equal(index.search(queries[3], recall=1.0).ids, whole.ids[3])
    assert index.search(queries[:0]).ids.shape == (0, 10)
    assert sorted(index.search(queries[0], 10**6).ids) == list(range(30_000))
    monkeypatch.setattr(_shards, "MESSAGE_NUMBERS", 32 * 70)
    np.testing.assert_array_equal(index.search(queries, recall=1.0).ids, whole.ids)


def test_ties_go_to_the_earlier_shard(client, tmp_path):
    index = ShardedIndex.build(np.ones((4, 3)), tmp_path, client=client, shards=9, metric="l2")
    assert index.info()["shards"] == 4
    assert index.search([1, 1, 1], 3).ids.tolist() == [0, 1, 2]


def test_delta_is_shared_out_among_the_shards(client, vectors, queries, tmp_path, monkeypatch):
    ShardedIndex.build(vectors[:400], tmp_path, client=client, shards=4, buckets="simhash")
    asked, search = [], SnapshotSearcher.search
    monkeypatch.setattr(SnapshotSearcher, "search", lambda *args: asked.append(args[2].request.delta) or search(*args))
    ShardedIndex._open_here(tmp_path).search(queries[0], delta=0.1)
    assert asked == [0.025] * 4


def test_looking_up(index, vectors):
    assert (len(index), index.dim, index.metric) == (30_000, 32, "l2")
    np.testing.assert_array_equal(index.ids, np.arange(30_000))
    np.testing.assert_array_equal(index.get([29_999, 0, 15_000]), vectors[[29_999, 0, 15_000]])
    assert [id in index for id in (29_999, 30_000, "7", None)] == [True, False, False, False]
    with pytest.raises(KeyError, match="30000"):
        index.get([1, 30_000])
    assert pickle.loads(pickle.dumps(index)).info() == index.info()


def test_a_shard_is_an_ordinary_index(folder, vectors):
    shard = jlann.load(sorted(folder.glob("*.jlann"))[1])
    assert shard.search(vectors[12_345], 1).ids.tolist() == [12_345]


def test_bad_searches(index, queries):
    with pytest.raises(ValueError, match=r"\(200, 31\).*32"):
        index.search(queries[:, :31])
    with pytest.raises(ValueError, match="queries, row 0: nan"):
        index.search(queries * np.nan)
    with pytest.raises(ValueError, match="simhash"):
        index.search(queries, delta=0.1)
    with pytest.raises(TypeError, match="int ids"):
        index.search(queries, allow=["a"])


def test_placement_is_even_and_moves_few_shards():
    before = place(10, "abcd", {})
    after = place(10, "abd", before)
    assert sorted(map(list(after.values()).count, "abd")) == [3, 3, 4]
    assert {shard for shard in before if before[shard] != after[shard]} == {2, 6}
    again = place(10, "abde", after)
    assert sorted(map(list(again.values()).count, "abde")) == [2, 2, 3, 3]
    assert sum(again[shard] != after[shard] for shard in again) == 2
    assert place(10, "abde", again) == again
