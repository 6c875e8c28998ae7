"""The graph of neighbours, and the pairs within a radius."""

import numpy as np
import oracle
import pytest

import jlann


@pytest.fixture(scope="module")
def rows():
    return oracle.clustered(6000, 32)


@pytest.fixture(scope="module")
def index(rows):
    return jlann.Index.build(rows, "l2")


@pytest.mark.parametrize("k", [1, 15])
def test_a_graph_has_the_recall_asked_for(index, rows, k):
    ids, distances = index.graph(k)
    table = oracle.distances(rows, rows[:800], "l2")
    np.fill_diagonal(table, np.inf)
    assert ids.shape == (6000, k) and (ids != np.arange(6000)[:, None]).all() and (np.diff(distances) >= 0).all()
    assert oracle.recall_of(ids[:800], table) >= 0.94
    assert distances[:800] == pytest.approx(np.take_along_axis(table, ids[:800], axis=1), rel=1e-4)


def test_pairs_have_the_recall_asked_for(index, rows):
    firsts, seconds, distances = index.pairs(3.0)
    found = set(zip(firsts.tolist(), seconds.tolist(), strict=True))
    assert len(found) == len(firsts) and (firsts < seconds).all() and (distances <= 3).all()
    assert distances == pytest.approx(np.linalg.norm(rows[firsts] - rows[seconds], axis=1), rel=1e-4)
    true = {(i, j) for i, j in np.argwhere(oracle.distances(rows, rows[:800], "l2") <= 3).tolist() if i < j}
    assert len(true) > 100 and len(true & found) >= 0.95 * len(true)


def test_a_row_is_never_its_own_neighbour_among_copies():
    index = jlann.Index.build(np.ones((40, 3)), ids=[f"r{i}" for i in range(40)])
    ids = index.graph(3).ids
    assert ids.shape == (40, 3) and (ids != index.ids[:, None]).all() and all(len(set(some)) == 3 for some in ids)
    assert len(index.pairs(1e-6)[0]) == 40 * 39 // 2


def test_rows_follow_the_order_of_ids():
    index = jlann.Index.build([[0], [1], [3], [7], *np.arange(100, 2000, 100)[:, None]], "l2")
    index.upsert([8], 0)
    index.remove(2)
    assert index.ids[[0, 1, -1]].tolist() == [1, 3, 0]
    assert index.graph(1).ids[[0, 1, -1], 0].tolist() == [3, 0, 3]
    assert [part.tolist() for part in index.pairs(6)] == [[1, 3], [3, 0], [6, 1]]


@pytest.mark.parametrize("count", [0, 1, 2])
def test_too_few_rows(count):
    index = jlann.Index.build(np.eye(2)[:count])
    assert index.graph().ids.shape == (count, max(count - 1, 0))
    assert [len(part) for part in index.pairs(5)] == [count // 2] * 3


def test_sets_of_vectors_count_a_pair_at_its_lesser_distance():
    index = jlann.MultiVectorIndex.build([[[1, 0]], [[1, 0], [1, 0]], [[0, 1], [0.5, 0]]], ids=list("abc"))
    assert index.graph(1).ids.tolist() == [["b"], ["a"], ["a"]]
    assert [part.tolist() for part in index.pairs(-1)] == [["a", "b"], ["b", "c"], [-2, -1]]
