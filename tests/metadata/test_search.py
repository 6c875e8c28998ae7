"""Searching by fields: recall among the rows that pass, groups, and the work that it takes."""

import threading

import numpy as np
import oracle
import pytest

import jlann
from jlann._metadata import program
from jlann._metadata.filters import parse
from jlann._stages.common.predicate import IN_RANGES, UNLISTED, Predicate


def never_repeated(field, share, number):
    return {field: {"$lt": share - 1e-12 * (number + 1)}}


@pytest.mark.parametrize("field", ["luck", "side"])
@pytest.mark.parametrize("share", [0.5, 0.05, 0.002])
def test_recall_holds_among_the_rows_that_pass(index, table, queries, distances, field, share):
    passing = np.where(table[field] < share, distances, np.inf)
    where = never_repeated(field, share, 0)
    new = [index.search(query, where=never_repeated(field, share, i)).ids for i, query in enumerate(queries)]
    repeated = [index.search(query, where=where).ids for query in queries]
    for ids in (np.array(new), np.array(repeated), index.search(queries, where=where).ids):
        assert ids.shape == (len(queries), 10) and (table[field][ids] < share).all()
        assert oracle.recall_of(ids, passing) >= 0.93


def test_new_filters_take_no_pass_over_all_rows(vectors, table, queries, index, monkeypatch):
    index.search(queries[0], where={"tenant": "t0"})  # which makes the postings
    index.update(5, {"tenant": "t7"})
    index.remove(np.flatnonzero(np.array(table["tenant"]) == "t8")[:3])
    added = index.add(vectors[0], metadata={"tenant": "t9"})
    tested, passing = [], program.passing
    monkeypatch.setattr(program, "passing", lambda *args: tested.append(args[-1]) or passing(*args))

    tenants = dict(zip(index.ids.tolist(), (row["tenant"] for row in index.metadata(index.ids)), strict=True))
    assert tenants[5] == "t7" and tenants[added[0]] == "t9"
    for tenant in ("t7", "t8", "t9", table["tenant"][5]):
        found = index.search(queries[0], 1000, where={"tenant": tenant}).ids
        assert sorted(found) == [id for id, own in tenants.items() if own == tenant]
    assert all(isinstance(rows, np.ndarray) and len(rows) < 200 for rows in tested) and tested

    tested.clear()
    index.search(queries[0], 1, recall=0.8, where={"luck": {"$lt": 0.9}})
    assert not tested


def test_more_neighbours_than_pass_gives_those_that_do(index, table, queries):
    expected = np.flatnonzero(table["luck"] < 0.03)
    for k in (len(expected) // 2 + 1, len(expected) + 1, 10**6):
        ids = index.search(queries[0], k, probes=1, where=never_repeated("luck", 0.03, k)).ids
        assert len(set(ids)) == min(k, len(expected)) and np.isin(ids, expected).all()
    few = {"luck": {"$lte": np.sort(table["luck"])[6]}}
    for effort in ({}, {"probes": 1}, {}):
        assert sorted(index.search(queries[0], where=few, **effort).ids) == sorted(table["luck"].argsort()[:7])
    assert index.search(queries[:3], where={"tenant": "nobody"}).ids.shape == (3, 0)
    assert index.search(queries[:0], where={"luck": {"$lt": 0.5}}).ids.shape == (0, 10)


def test_a_wrong_estimate_or_a_far_query_still_gets_the_right_answer(index, table, queries, monkeypatch):
    far = np.full(48, 1e30, np.float32)
    assert (table["luck"][index.search(far, where=never_repeated("luck", 0.5, 0)).ids] < 0.5).sum() == 10
    monkeypatch.setattr(program, "sampled_share", lambda *_: 0.9)
    few = {"luck": {"$lte": np.sort(table["luck"])[2]}}
    assert sorted(index.search(queries[0], where=few).ids) == sorted(table["luck"].argsort()[:3])


@pytest.mark.parametrize("prepared", [False, True])
@pytest.mark.parametrize("where", [{"luck": {"$lt": 0.5}}, {"tenant": "t3"}])
def test_where_works_beside_allow_and_exclude(index, table, queries, distances, where, prepared):
    passes = table["luck"] < 0.5 if "luck" in where else np.array(table["tenant"]) == "t3"
    even, thirds = (np.arange(len(index)) % n == 0 for n in (2, 3))
    allow, exclude = (index.subset(ids) if prepared else ids for ids in map(np.flatnonzero, (even, thirds)))
    for filters, kept in [
        ({"allow": allow}, even),
        ({"exclude": exclude}, ~thirds),
        ({"allow": allow, "exclude": exclude}, even & ~thirds),
    ]:
        ids = np.array([index.search(query, where=where, **filters).ids for query in queries[:40]])
        assert (passes & kept)[ids].all()
        assert oracle.recall_of(ids, np.where(passes & kept, distances[:40], np.inf)) >= 0.9


def test_each_query_may_have_its_own_filter(index, table, queries, distances):
    tenants = np.array(table["tenant"])
    filters = [{"tenant": "t1"}, None, {"tenant": "nobody"}, {"tenant": "t1"}, {"tenant": "t2"}]
    masks = [tenants == where["tenant"] if where else tenants != "" for where in filters]
    radius = float(np.median(distances[:5]))
    nearest = index.search(queries[:5], 4, recall=1.0, where=filters)
    inside = index.within(queries[:5], radius, recall=1.0, where=filters)
    for hits, close, mask, row in zip(nearest, inside, masks, distances, strict=False):
        order = np.flatnonzero(mask)[row[mask].argsort()]
        assert hits.ids.tolist() == order[:4].tolist()
        assert abs(len(close.ids) - (row[order] <= radius).sum()) <= 1 and mask[close.ids].all()
    alternating = index.search(queries[:40], 4, recall=1.0, where=[filters[0], filters[4]] * 20)
    assert [hits.ids.tolist() for hits in alternating] == [
        np.where(mask, row, np.inf).argsort()[:4].tolist()
        for mask, row in zip([masks[0], masks[4]] * 20, distances, strict=False)
    ]
    with pytest.raises(ValueError, match="one for each query, but has 5 for 1"):
        index.search(queries[0], where=filters)


def nearest_of_groups(groups, row, k):
    order = row.argsort()
    return order[np.sort(np.unique(groups[order], return_index=True)[1])[:k]]


@pytest.mark.parametrize("field", ["tenant", "region"])
def test_recall_holds_for_groups(index, table, queries, distances, field):
    groups = np.array(table[field])
    true = np.array([nearest_of_groups(groups, row, 10) for row in distances[:60]])
    hits = index.search(queries[:60], group_by=field)
    assert all(len(set(some)) == 10 for some in groups[hits.ids].tolist())
    assert (np.diff(hits.distances) >= 0).all()
    assert np.mean([np.isin(found, wanted).mean() for found, wanted in zip(hits.ids, true, strict=True)]) >= 0.94
    assert index.search(queries[0], recall=1.0, group_by=field).ids.tolist() == true[0].tolist()


def test_a_huge_group_and_rows_in_no_group():
    line = np.arange(1500.0)[:, None]
    docs = [None if i % 7 == 0 else "big" if i < 1400 else f"small {i // 50}" for i in range(1500)]
    index = jlann.Index.build(line, "l2", metadata={"doc": docs, "odd": line[:, 0] % 2 == 1})
    assert index.search([0], 2, group_by="doc").ids.tolist() == [1, 1401]
    assert index.search([[0], [1500]], 5, group_by="doc").ids.tolist() == [[1, 1401, 1450], [1499, 1448, 1399]]
    assert index.search([0], 5, group_by="doc", where={"odd": False}).ids.tolist() == [2, 1402, 1450]
    assert index.search([0], group_by="doc", where={"doc": "none"}).ids.tolist() == []
    assert index.search(line[:0], 3, group_by="doc").ids.shape == (0, 3)


def test_a_search_sees_fields_in_step_with_the_vectors():
    index = jlann.Index.build(np.zeros((50, 1)), "l2", metadata={"at": [0] * 50})
    done, seen = threading.Event(), []

    def watch():
        while not done.is_set():
            at = len(seen) % 2
            seen.append((at, index.search(np.zeros(1, np.float32), 50, where={"at": at}).distances.tolist()))

    (watcher := threading.Thread(target=watch)).start()
    for step in range(1, 60_000):
        index.upsert(np.full((50, 1), step % 2), range(50), metadata={"at": [step % 2] * 50})
        if step >= 60 and any(found for _, found in seen):  # on a busy machine, the watcher may start late
            break
    done.set()
    watcher.join()
    assert all(found in ([], [at] * 50) for at, found in seen) and any(found for _, found in seen)


def test_sparse_rows_and_sets_of_vectors_have_fields_too(tmp_path):
    sparse = pytest.importorskip("scipy.sparse")
    rows, table = np.diag([4.0, 3, 2, 1]), {"doc": ["a", "a", "b", "c"], "year": [1, 2, 3, 4]}
    for index, query in [
        (jlann.Index.build(sparse.csr_array(rows), "ip", metadata=table), np.ones(4)),
        (jlann.MultiVectorIndex.build(rows[:, None], metadata=table), np.ones((1, 4))),
    ]:
        index.update(3, {"year": 0})
        index.save(tmp_path / "index.jlann")
        index = jlann.load(tmp_path / "index.jlann")
        assert index.search(query, where={"year": {"$gt": 1}}).ids.tolist() == [1, 2]
        assert index.search(query, group_by="doc").ids.tolist() == [0, 2, 3]
        assert index.within(query, -2, where={"year": {"$ne": 2}}).ids.tolist() == [0, 2]
        assert [hits.ids.tolist() for hits in index.search([query] * 2, where=[{"doc": "c"}, {"year": 1}])] == [
            [3],
            [0],
        ]
        assert index.select({"doc": "a"}).tolist() == [0, 1]
        assert index.metadata(3) == {"doc": "c", "year": 0}
        assert index.info()["fields"] == {"doc": "text", "year": "int"}


def test_exact_search_honours_a_predicates_program(index, table, queries, distances):
    snapshot, rows = index._collection.snapshot, np.empty((1, 5), np.int64)
    tests = program.compiled(parse({"luck": {"$lt": 0.1}}, snapshot.fields))
    plan = snapshot.segment.row_by_row(snapshot.view, 5)
    plan.run(queries[:1], rows, rows.astype(np.float32), predicate=Predicate(tests, snapshot.fields.cells, UNLISTED))
    assert (
        snapshot.ids.of_rows(rows[0]).tolist()
        == np.where(table["luck"] < 0.1, distances[0], np.inf).argsort()[:5].tolist()
    )


def test_updating_one_field_keeps_the_postings_of_the_others():
    index = jlann.Index.build(np.ones((3000, 1)), metadata={"doc": np.arange(3000), "views": np.zeros(3000, int)})
    for name, value in (("doc", 1), ("views", 1)):
        index.select({name: value})
    before = index._collection.snapshot.fields.postings[0, IN_RANGES]
    index.update(range(1000), {"views": [1] * 1000})
    assert index._collection.snapshot.fields.postings == {(0, IN_RANGES): before}
    assert (index.select({"doc": 5}).tolist(), len(index.select({"views": 1}))) == ([5], 1000)
