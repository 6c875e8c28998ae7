"""The graph of neighbours, the pairs within a radius, and duplicates."""

import tracemalloc

import numpy as np
import oracle
import pytest
import scipy.sparse

import jlann
from jlann._search import multi_index, radius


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
    assert [len(part) for part in index.duplicates(5)] == [count // 2] * 3


def test_sets_of_vectors_count_a_pair_at_its_lesser_distance():
    index = jlann.MultiVectorIndex.build([[[1, 0]], [[1, 0], [1, 0]], [[0, 1], [0.5, 0]]], ids=list("abc"))
    assert index.graph(1).ids.tolist() == [["b"], ["a"], ["a"]]
    assert [part.tolist() for part in index.pairs(-1)] == [["a", "b"], ["b", "c"], [-2, -1]]
    assert [part.tolist() for part in index.duplicates(-1)] == [["b"], ["a"], [-1]]


def test_duplicates_follow_no_chains():
    angles = np.radians(10 * np.arange(10))
    index = jlann.Index.build(np.column_stack([np.cos(angles), np.sin(angles)]))
    gone, kept, _ = index.duplicates(1 - np.cos(np.radians(11)))
    assert (gone.tolist(), kept.tolist()) == ([1, 3, 5, 7, 9], [0, 2, 4, 6, 8])


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize(("metric", "limit"), [("l2", 1.5), ("l2", 3.5), ("cosine", 0.05), ("ip", -14.5)])
def test_exact_answers_among_crowds_and_copies(form, metric, limit):
    rng = np.random.default_rng(0)
    rows = rng.integers(-3, 4, (300, 4))[rng.integers(300, size=900) * (rng.random(900) < 0.9)].astype(float)
    assert_exact(jlann.Index.build(form(rows), metric), oracle.distances(rows, rows, metric), limit)


@pytest.mark.parametrize(("dim", "limit"), [(64, 0), (64, 6.5), (64, 12), (61, 9), (13, 2), (3, 1), (3, 3), (65, 6)])
def test_hashes_are_paired_exactly(dim, limit, monkeypatch):
    rng = np.random.default_rng(0)
    rows = (rng.random((40, dim)) < 0.5)[rng.integers(40, size=900)] ^ (
        rng.random((900, dim)) < rng.random((900, 1)) / 6
    )
    monkeypatch.setattr(multi_index, "_HITS_AT_ONCE", 5000)
    if limit < dim <= 64:
        monkeypatch.delattr(radius, "answers")  # so the tables must do it
    form = scipy.sparse.csr_array if dim == 61 else np.array
    assert_exact(jlann.Index.build(form(rows), "hamming"), oracle.distances(rows, rows, "hamming"), limit)


def assert_exact(index, table, limit):
    firsts, seconds, distances = index.pairs(limit, recall=1)
    assert np.array_equal([firsts, seconds], np.nonzero(np.triu(table <= limit, 1)))
    assert np.allclose(distances, table[firsts, seconds], atol=1e-6)

    stay = []
    for row in range(len(table)):
        stay += [] if (table[row, stay] <= limit).any() else [row]
    gone, kept, distances = index.duplicates(limit, recall=1)
    assert np.array_equal(gone, np.setdiff1d(range(len(table)), stay)) and np.isin(kept, stay).all()
    assert (kept < gone).all() and np.allclose(distances, table[gone, kept], atol=1e-6)
    assert np.allclose(distances, [table[row, [one for one in stay if one < row]].min() for row in gone], atol=1e-6)


def test_a_search_that_misses_only_keeps_a_row_too_many(index, rows):
    gone, kept, distances = index.duplicates(4.0, recall=0.8)
    assert not np.isin(kept, gone).any() and (kept < gone).all() and (distances <= 4).all()
    assert distances == pytest.approx(np.linalg.norm(rows[gone] - rows[kept], axis=1), rel=1e-4)
    stay = np.delete(rows, gone, axis=0)
    missed = np.tril(oracle.distances(stay, stay[:1500], "l2") <= 4, -1).any(axis=1)
    assert len(gone) > 500 and missed.sum() <= 0.2 * (gone < 1500).sum()


@pytest.mark.parametrize(("row", "noise", "going"), [(1, 0, 599), (1, 1e-3, 599), (0, 0, 0)])
def test_a_crowd_takes_few_searches(row, noise, going, monkeypatch):
    index = jlann.Index.build(row + noise * np.random.default_rng(0).normal(size=(600, 8)))
    searched, answers = [], radius.answers
    monkeypatch.setattr(radius, "answers", lambda *both, **r: searched.append(len(both[1])) or answers(*both, **r))
    assert index.duplicates(0.01)[1].tolist() == [0] * going and 0 < sum(searched) < 20


def test_pairs_take_little_more_memory_than_their_answer():
    index = jlann.Index.build(np.ones((1000, 8)))
    index.pairs(0.01)  # compiles
    tracemalloc.start()
    answer = index.pairs(0.01)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(answer[0]) == 1000 * 999 // 2 and peak < 1.5 * sum(part.nbytes for part in answer)
