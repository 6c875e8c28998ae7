"""Ids to allow or exclude for each query of a batch."""

import numpy as np
import pytest
import scipy.sparse

import jlann


@pytest.mark.parametrize("nearest", [0, 1, 100, 1100])
@pytest.mark.parametrize("where", [None, {"luck": {"$lt": 0.7}}])
def test_recall_holds_without_each_querys_nearest_rows(index, queries, distances, table, nearest, where):
    order = np.where(table["luck"] < (0.7 if where else 1), distances, np.inf).argsort(axis=1)
    found = np.array([hits.ids for hits in index.search(queries, exclude=order[:, :nearest], where=where)])
    ranks = np.take_along_axis(order.argsort(axis=1), found, axis=1)
    assert ranks.min() >= nearest and (ranks < nearest + 10).mean() >= 0.94


@pytest.mark.parametrize("kind", ["dense", "sparse", "sets"])
@pytest.mark.parametrize("more", [{}, {"where": {"n": {"$gt": 0}}}, {"where": [{"n": 1}, None] * 3}, {"group_by": "n"}])
def test_each_query_gets_what_it_would_alone(kind, more):
    rows, names = np.random.default_rng(0).random((30, 8)), [f"r{row}" for row in range(30)]
    rows = {"dense": rows, "sparse": scipy.sparse.csr_matrix(rows), "sets": list(rows[:, None])}[kind]
    build = (jlann.MultiVectorIndex if kind == "sets" else jlann.Index).build
    index = build(rows, ids=names, metadata={"n": np.arange(30) % 7})
    index.remove("r9")
    index.upsert(rows[1:2], ["r1"], metadata={"n": [1]})
    own = [None, {"r1", "r9", "unknown"}, [], names[2:], index.subset(names[::2]), np.array(names)]
    for scope in (
        {"exclude": own},
        {"allow": own},
        {"allow": own[::-1], "exclude": own},
        {"allow": set(names[:20]), "exclude": own},
    ):
        arguments = scope | more
        for number, hits in enumerate(index.search(rows[:6], 4, **arguments)):
            alone = {name: value[number] if isinstance(value, list) else value for name, value in arguments.items()}
            expected = index.search(rows[number : number + 1], 4, **alone)
            assert hits.ids.tolist() == expected.ids[0].tolist()
            assert np.allclose(hits.distances, expected.distances[0], atol=1e-6)


def test_a_radius_and_an_empty_index_take_them_too():
    index = jlann.Index.build([[0], [1], [2], [9]], "l2")
    assert [hits.ids.tolist() for hits in index.within([[0], [2]], 2, exclude=[[0], [1]])] == [[1, 2], [2, 0]]
    assert [hits.ids.tolist() for hits in index.search([0], 2, exclude=[[0]])] == [[1, 2]]
    assert [len(hits.ids) for hits in jlann.Index(1).search([[1], [2]], exclude=[["a"], []])] == [0, 0]


@pytest.mark.parametrize("first", [0, -1])
def test_many_ids_find_the_rows_that_they_have_now(first):
    index = jlann.Index.build(np.arange(50)[:, None], "l2", ids=[first, *range(1, 50)])
    index.upsert([0.5], 7)
    hits = index.search([[0], [0]], 2, exclude=[[7, -1, -(2**63), 50, 2**63 - 1] * 20, [1, 0, -1]])
    assert [one.ids.tolist() for one in hits] == [[1, 2] if first else [0, 1], [7, 2]]


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        ([[0], [1], [2]], "a list of ids for each query, but has 3 for 2"),
        ([[0], 1], "at position 1 is 1"),
        ([[0], ["a"]], "has int ids, but was given the id 'a'"),
        ([[], [False, True]], "cannot be True or False"),
        ([[0], [1.0]], "position 0 is 1.0"),
        ([[0], [2**63]], "does not fit in 64 bits"),
        (np.eye(2, dtype=bool), "cannot be True or False"),
    ],
)
def test_slips_are_named(exclude, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jlann.Index.build(np.eye(2)).search(np.eye(2), exclude=exclude)


def test_a_row_added_after_a_subset_was_prepared_is_excluded_for_its_own_query_alone():
    index = jlann.Index.build(np.arange(10.0)[:, None], "l2")
    subset = index.subset([0, 1, 2])
    index.add([[10.0], [11.0]])
    hits = index.search(np.zeros((2, 1)), 2, allow=subset, exclude=[[11], []])
    assert [one.ids.tolist() for one in hits] == [[0, 1], [0, 1]]


def test_rows_added_after_a_subset_was_prepared_stay_out_of_it(index, queries):
    subset = index.subset(index.ids[100:])
    added = index.add(queries)
    for hits in (
        index.search(queries, allow=subset, exclude=[[0]] * len(queries)),
        [index.search(queries, allow=subset)],
    ):
        assert not np.isin([one.ids for one in hits], added).any()
