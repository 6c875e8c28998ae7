import numpy as np
import oracle
import pytest

import jlann


def live_recall(index, queries, **options):
    ids = index.ids
    rows = np.argsort(ids)[np.searchsorted(np.sort(ids), index.search(queries, **options).ids)]
    return oracle.recall_of(rows, oracle.distances(index.get(ids), queries, index.metric))


def test_ids_count_up_and_are_never_reused(tmp_path):
    index = jlann.Index(3)
    assert index.search([1, 0, 0]).ids.shape == (0,)
    assert index.add(np.eye(3)).tolist() == [0, 1, 2]
    index.remove([2, 0])
    index.save(tmp_path / "index")
    index = jlann.load(tmp_path / "index")
    assert index.add([0, 0, 1]).tolist() == [3]
    assert (index.ids.tolist(), 2 in index, 3 in index, "3" in index, len(index)) == ([1, 3], False, True, False, 2)


@pytest.mark.parametrize("ids", [[2**62, -5, -(2**63), 2**63 - 1], ["007", "名前", "", "a\0\n\udc80" + "x" * 10_000]])
def test_unusual_ids_come_back_unchanged(ids, tmp_path):
    jlann.Index.build(np.eye(4), ids=ids).save(tmp_path / "index")
    index = jlann.load(tmp_path / "index")
    assert index.search(np.eye(4), 1).ids.ravel().tolist() == index.ids.tolist() == ids
    assert index.get(ids[1]).tolist() == [0, 1, 0, 0]
    assert (tmp_path / "index").stat().st_size < 12_000


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda index: index.add(np.ones((2, 3)), [7, 1]), ValueError, "id 1 is already"),
        (lambda index: index.add(np.ones((2, 3)), [7, 7]), ValueError, "id 7 is given twice, for rows 0 and 1"),
        (lambda index: index.add(np.ones((2, 3)), [7]), ValueError, "2 vectors but 1 ids"),
        (lambda index: index.add(np.ones((2, 3)), [7, "a"]), TypeError, "position 1"),
        (lambda index: index.add(np.ones(3), "a"), TypeError, "has int ids"),
        (lambda index: index.add(np.ones(3), [1.5]), TypeError, "1.5"),
        (lambda index: index.add(np.ones(3), 2**63), ValueError, "64 bits"),
        (lambda index: index.upsert([[1, 1, 1], [np.nan, 0, 0]], [0, 1]), ValueError, "row 1"),
        (lambda index: index.add(np.ones((2, 3)), {7, 8}), TypeError, "no order"),
        (lambda index: index.calibrate(np.ones((2, 3))), ValueError, "20 queries or more"),
        (lambda index: index.remove([0, 9]), KeyError, "id 9"),
        (lambda index: index.get([0, -1]), KeyError, "id -1"),
    ],
)
def test_a_call_that_fails_changes_nothing(call, error, message):
    index = jlann.Index.build(np.eye(3))
    with pytest.raises(error, match=message):
        call(index)
    assert (index.ids.tolist(), index.get(index.ids).tolist()) == ([0, 1, 2], np.eye(3).tolist())


def test_only_the_new_vector_is_found(built, vectors, queries):
    index = built()
    index.remove(5)
    assert 5 not in index.search(vectors[5]).ids
    index.add(queries[0], 5)
    index.upsert(queries[1:3], [6, 10**9])
    assert index.search(queries[:3], 1).ids.ravel().tolist() == [5, 6, 10**9]
    assert index.search(vectors[5:7], 1).distances.min() > 0
    assert len(index) == 20_001


def test_rows_added_one_at_a_time_are_found(built, queries):
    index = built()
    ids = [index.add(query)[0] for query in queries]
    assert index.search(queries, 1).ids.ravel().tolist() == ids
    assert live_recall(index, oracle.clustered(400, 96, seed=3)) >= 0.94


def test_recall_holds_as_every_row_is_replaced(vectors, buckets, queries):
    index, fresh = jlann.Index.build(vectors[:8000], "l2", buckets=buckets), oracle.clustered(8000, 96, seed=4)
    for ids in np.arange(8000).reshape(10, -1):
        index.upsert(fresh[ids], ids)
        assert live_recall(index, queries) >= 0.935
        assert index.info()["vector_bytes"] <= 1.25 * fresh.nbytes


def test_removing_the_oldest_rows_adds_little_work(built, queries):
    index = built()
    before = sum(index.explain(query)["buckets_probed"] for query in queries)
    index.remove(range(2000))
    assert sum(index.explain(query)["buckets_probed"] for query in queries) < 1.35 * before


def test_recall_holds_where_a_region_is_removed(built, vectors, queries):
    index, side = built(), vectors[:, 0]
    index.remove(np.flatnonzero(side > np.quantile(side, 0.85)))
    assert index.info()["removed"] == 3000
    assert live_recall(index, queries[np.argsort(-queries[:, 0])[:100]]) >= 0.94
    index.compact()
    assert (index.info()["removed"], len(index)) == (0, 17_000)


@pytest.mark.parametrize(("first", "later"), [(100, 20_000), (10_000, 4000)])
def test_an_index_follows_its_data_elsewhere(vectors, buckets, first, later):
    unlike, queries = (oracle.clustered(count, 96, seed=count)[:, ::-1] * 2 + 3 for count in (later, 400))
    index = jlann.Index.build(vectors[:first], "l2", buckets=buckets)
    for batch in np.array_split(unlike, 20):
        index.add(batch)
    fresh = jlann.Index.build(index.get(index.ids), "l2", buckets=buckets)
    assert live_recall(index, queries) >= 0.93
    scanned, usual = (sum(one.explain(query)["codes_scanned"] for query in queries) for one in (index, fresh))
    assert scanned < 2.2 * usual


def test_an_interrupted_add_leaves_nothing_behind(built, vectors, queries, monkeypatch):
    index = built()
    index.add(queries[:5], np.arange(5) + 50_000)
    assert 50_000 in index
    with monkeypatch.context() as patch:
        patch.setattr(
            "jlann._collection.collection.Collection._advance", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt)
        )
        with pytest.raises(KeyboardInterrupt):
            index.add(queries[5:50], np.arange(45) + 60_000)
    assert (len(index), 60_000 in index) == (20_005, False)
    ids = index.add(queries[50:95], np.arange(45) + 70_000)
    assert 60_000 not in index
    assert (index.search(queries[50:95], 1).ids.ravel() == ids).all()
    assert index._collection.snapshot.segment.delta.stages.lists.added == 50 * index.info()["buckets_per_point"]
