"""Filters that have never come before: the work that they take, and what is kept of them."""

import tracemalloc

import numpy as np
import oracle
import pytest

import jlann
from jlann._metadata.filters import parse


@pytest.fixture(scope="module", params=[("fitted", "l2"), ("simhash", "cosine")], ids=str)
def sides(request):
    """Rows in no clusters, a number and a text that follow their first column, and queries from its low end."""
    buckets, metric = request.param
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(30_000, 10)) @ rng.normal(size=(10, 96))).astype(np.float32)
    side = rows[:, 0].argsort().argsort() / len(rows)
    table = {
        "side": side,
        "half": np.where(side < 0.5, "low", "high").tolist(),
        "tags": (side[:, None] // 0.5).astype(int).tolist(),
    }
    index = jlann.Index.build(rows, metric, buckets=buckets, links=False, metadata=table)
    return index, rows, side, rows[side < 0.05][:50]


FAR = [{"side": {"$gte": 0.5}}, {"half": "high"}, {"half": {"$prefix": "hi"}}, {"half": {"$ne": "low"}}]
UNMARKED = [{"tags": {"$contains": 1}}, {"$or": [{"half": "high"}, {"side": {"$gt": 0.9}}]}]


@pytest.mark.parametrize("where", FAR + UNMARKED, ids=str)
def test_a_far_filter_gets_its_recall(sides, where):
    index, rows, side, queries = sides
    ids = np.array([index.search(query, where=where).ids for query in queries])
    assert oracle.recall_of(ids, np.where(side >= 0.5, oracle.distances(rows, queries, index.metric), np.inf)) >= 0.94
    assert (side[ids] >= 0.5).all()


@pytest.mark.parametrize("sides", [("fitted", "l2")], indirect=True, ids=str)
@pytest.mark.parametrize("where", FAR, ids=str)
def test_buckets_with_no_passing_row_are_not_scanned(sides, where):
    index, _, _, queries = sides
    marked, unmarked = (
        sum(index.explain(query, probes=16, where=one)["codes_scanned"] for query in queries)
        for one in (where, UNMARKED[0])
    )
    assert 0 < marked < 0.9 * unmarked


def test_rows_that_come_to_pass_a_filter_are_found_in_buckets_that_it_had_ruled_out(index, table, vectors):
    far, near = {"side": {"$gte": 0.5}}, table["side"].argsort()[:40].tolist()
    assert not index.explain(vectors[near[0]], where=far)["exact"]
    for row in near:
        query = vectors[row] + 0.01
        assert index.search(query, where=far).ids[0] != row
        index.update(row, {"side": 0.75})
        assert index.search(query, where=far).ids[0] == row
        added = index.add(query + 0.001, metadata={"side": 0.6})
        assert index.search(query, where=far).ids[:2].tolist() == [added[0], row]
        index.update([row, added[0]], {"side": [None, 0.1]})
        assert not {row, added[0]} & set(index.search(query, where=far).ids)


@pytest.mark.parametrize("where", [{"luck": {"$lt": 0.3}}, {"side": {"$gt": 0.8}}, {"tenant": "t5"}], ids=str)
def test_a_filter_gives_the_same_answer_however_often_it_has_come(index, queries, where):
    first, again = ([index.search(query, recall=0.8, where=where).ids.tolist() for query in queries] for _ in range(2))
    assert first == again == index.search(queries, recall=0.8, where=where).ids.tolist()


def test_a_narrow_field_gets_postings_beside_a_broad_one_that_has_them(index, queries):
    index.search(queries[0], where={"luck": {"$lt": 0.5}})
    index.search(queries[0], where={"luck": {"$lt": 0.5}, "tenant": "t5"})
    assert len(index._collection.snapshot.fields.postings) == 2


def test_many_terms_on_one_field_become_one_test(index):
    fields, names = index._collection.snapshot.fields, [f"t{number}" for number in range(100)]
    assert parse({"$or": [{"tenant": name} for name in names]}, fields) == parse({"tenant": {"$in": names}}, fields)
    for field, values in (("tenant", names), ("region", list(range(100)))):
        terms = {"$and": [{field: {"$ne": value}} for value in values]}
        assert parse(terms, fields) == parse({field: {"$nin": values}}, fields)
    ranges = [{"region": {"$gte": low, "$lt": high}} for low, high in [(20, 30), (1, 5), (22, 25), (4, 8)]]
    assert parse({"$or": ranges}, fields).operands == (1, 7, 20, 29)


def test_what_is_remembered_of_filters_stays_within_its_room(index, queries):
    rng = np.random.default_rng(0)
    index.search(queries[0], where={"tenant": "t0"})
    tracemalloc.start()
    for _ in range(60):
        index.search(queries[0], where={"tenant": {"$in": [f"t{number}" for number in rng.integers(10**6, size=1000)]}})
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 1.2 * 2**20


def test_a_range_of_any_length_can_be_allowed_or_excluded():
    ids = [-(2**63), -7, *range(3, 900, 3), 2**62, 2**63 - 1]
    index = jlann.Index.build(np.arange(len(ids))[:, None], "l2", ids=ids)
    index.remove(6), index.upsert([[1000]], [9])
    for some in (
        range(10**30),
        range(-(10**30), 10**30, 2),
        range(2**62, 0, -5),
        range(5, 8),
        range(0),
        range(3, 2**70, 2**66),
    ):
        inside = [id for id in index.ids.tolist() if id in some]
        assert sorted(index.search([0], 1000, allow=some).ids) == sorted(inside)
        assert sorted(index.search([0], 1000, exclude=some).ids) == sorted(set(index.ids) - set(inside))
        assert [len(hits.ids) for hits in index.search([[0]] * 2, 1000, allow=[some, None])] == [
            len(inside),
            len(index),
        ]
        assert len(index.search([[0]], 1000, exclude=[some])[0].ids) == len(index) - len(inside)
    with pytest.raises(TypeError, match="has str ids, but was given the id 0"):
        jlann.Index.build([[1]], ids=["a"]).search([1], allow=range(10**18))
