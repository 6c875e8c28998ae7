"""Inverted lists must give the very answers of exact search."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import oracle
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import jlann
from jlann._stages.common import bitmap
from jlann._stages.common.metric import CODES
from jlann._stages.common.predicate import UNLISTED
from jlann._stages.common.storage import SPARSE, Store
from jlann._stages.postings import plan as plan_module
from jlann._stages.postings.partition import MOST_ROWS
from jlann._stages.postings.plan import Postings, PostingsPlan

DIM, WORDS = 2**31 - 1, 600
COLUMNS = np.sort(np.r_[0, DIM - 1, 1 + np.random.default_rng(0).choice(DIM - 2, WORDS - 2, replace=False)])
VALUES = {
    "positive": lambda rng, shape: rng.random(shape),
    "signed": lambda rng, shape: rng.normal(size=shape),
    "negative": lambda rng, shape: -rng.random(shape),
    "tied": lambda rng, shape: np.ones(shape),
    "cancelling": lambda rng, shape: rng.choice([-1.0, 1.0], shape),
    "nearly equal": lambda rng, shape: 1 + 2e-7 * rng.integers(0, 4, shape),
    "spread": lambda rng, shape: rng.normal(size=shape) * 10 ** rng.uniform(-3, 3, (shape[0], 1)),
    "huge": lambda rng, shape: 1e18 * rng.normal(size=shape),
    "tiny": lambda rng, shape: 1e-40 * rng.normal(size=shape),
}


def texts(rng, count, kind="positive", words=8):
    """Dense rows with a few common columns and many rare ones. Some are empty."""
    present = rng.random((count, WORDS)) < words / 7 / np.arange(1, WORDS + 1) * rng.integers(0, 3, (count, 1))
    return (present * VALUES[kind](rng, present.shape)).astype(np.float32)


def wide(rows):
    rows = sparse.csr_array(rows)
    return sparse.csr_array((rows.data, COLUMNS[rows.indices], rows.indptr), shape=(rows.shape[0], DIM))


def answers(plan, queries, skip=None):
    rows, distances = np.empty((queries.shape[0], plan.k), np.int64), np.empty((queries.shape[0], plan.k), np.float32)
    work = plan.run(queries, rows, distances, skip)
    return rows, distances, work[2] / len(rows)


def plan_of(postings, vectors, metric, k, hidden=bitmap.EMPTY):
    return PostingsPlan(vectors, CODES[metric], UNLISTED, hidden, k, postings.covering(vectors))


def assert_nearest(ids, distances, table):
    """`table` is in float64, and infinite for the rows that must not be found."""
    assert all(len(set(row)) == len(row) for row in ids.tolist())
    best, found = np.sort(table, axis=1)[:, : ids.shape[1]], np.take_along_axis(table, ids, 1)
    np.testing.assert_allclose(found, best, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(distances, best, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("kind", VALUES)
def test_lists_find_what_brute_force_does(kind, monkeypatch):
    monkeypatch.setattr(plan_module, "MOST_ROWS", 700)
    rng = np.random.default_rng(list(VALUES).index(kind))
    rows = texts(rng, 1610, kind)
    queries = np.vstack([texts(rng, 12, kind), texts(rng, 6, "signed", 1), rows[:6]])
    vectors = Store.of(SPARSE, DIM).appended(wide(rows[:1600]))
    postings = Postings(vectors, 1600)
    assert [partition.count for partition in postings.covering(vectors)] == [700, 700, 200]
    vectors, skip = vectors.appended(wide(rows[1600:])), np.r_[np.full(18, -1), :6].astype(np.int32)[:, None]
    for metric in oracle.METRICS:
        whole = cdist(queries, rows) if metric == "l2" else oracle.distances(rows, queries, metric)  # no cancellation
        for k, share in ((1, 0), (10, 0), (10, 0.5), (30, 0.97), (900, 0.1)):
            hidden = rng.random(len(rows)) < share
            plan = plan_of(postings, vectors, metric, k, bitmap.pack(hidden))
            ids, distances, _ = answers(plan, wide(queries), skip)
            assert_nearest(ids, distances, np.where(hidden | (np.arange(len(rows)) == skip), np.inf, whole))
            same_ids, same_distances, _ = answers(plan.row_by_row, wide(queries), skip)
            np.testing.assert_array_equal(distances, same_distances)
            if metric != "l2" or kind in ("tied", "cancelling"):  # else keys may differ only by float64's rounding
                np.testing.assert_array_equal(ids, same_ids)


@pytest.mark.parametrize("metric", oracle.METRICS)
def test_rows_that_share_no_column_fill_the_answer_without_being_reranked(metric):
    count = MOST_ROWS + 100
    vectors = Store.of(SPARSE, DIM).appended(
        sparse.csr_array((np.ones(count, np.float32), np.arange(count), np.arange(count + 1)), shape=(count, DIM))
    )
    query = sparse.csr_array((np.float32([-1, 2, 1]), [1, MOST_ROWS - 1, MOST_ROWS], [0, 3]), shape=(1, DIM))
    ids, _, reranked = answers(plan_of(Postings(vectors, count), vectors, metric, 5), query)
    assert ids.tolist() == [[MOST_ROWS - 1, MOST_ROWS, 0, 2, 3]]
    assert reranked < 40


def test_added_rows_rebuild_few_partitions_and_leave_earlier_stores_their_answers():
    rng = np.random.default_rng(0)
    rows, queries = texts(rng, 3000), texts(rng, 10)
    stores = [Store.of(SPARSE, DIM).appended(wide(rows[:2400]))]
    postings = Postings(stores[0], 2400)
    (first,) = postings.covering(stores[0])
    for at in range(2400, 3000, 20):
        stores.append(stores[-1].appended(wide(rows[at : at + 20])))
        partitions = postings.covering(stores[-1])
        assert partitions[0] is first
        assert len(partitions) <= 4
    table = oracle.distances(rows, queries, "cosine")
    for vectors in stores:
        assert_nearest(*answers(plan_of(postings, vectors, "cosine", 10), wide(queries))[:2], table[:, : len(vectors)])


def test_threads_share_the_partitions_that_one_of_them_makes():
    vectors = Store.of(SPARSE, DIM).appended(wide(texts(np.random.default_rng(0), 3000)))
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(Postings(vectors, 3000).covering, [vectors] * 4))) == 1


def test_the_lists_are_priced_by_the_columns_that_rows_share():
    rows = np.random.default_rng(0).random((2000, WORDS), np.float32)
    for share in (0.05, 0.5, 1):
        vectors = Store.of(SPARSE, DIM).appended(wide(rows * (rows <= share)))
        assert Postings(vectors, 2000).overlap == pytest.approx(WORDS * share**2, rel=0.1)


def test_an_index_uses_its_lists_through_changes_and_filters(tmp_path):
    rng = np.random.default_rng(1)
    rows, queries, shelves = texts(rng, 6300, "signed"), texts(rng, 8, "signed", 20), np.arange(6300) % 4
    index = jlann.Index.build(sparse.csr_array(rows[:6000]), "ip", metadata={"shelf": shelves[:6000]})
    table = oracle.distances(rows, queries, "ip")
    assert_nearest(*index.search(queries), table[:, :6000])
    for recall in (0.95, 1.0):
        work = index.explain(queries[0], recall=recall)
        assert work["exact"]
        assert work["bytes_scanned"] > 0
        assert work["vectors_reranked"] < 600

    index.add(rows[6000:], metadata={"shelf": shelves[6000:]})
    index.remove(removed := np.unique(table.argmin(axis=1)))
    table[:, removed] = np.inf
    index.save(tmp_path / "index")
    for one in (index, jlann.load(tmp_path / "index")):
        assert_nearest(*one.search(queries), table)
        assert_nearest(*one.search(queries, where={"shelf": {"$gte": 1}}), np.where(shelves < 1, np.inf, table))
        assert_nearest(*one.search(queries, allow=np.flatnonzero(shelves)), np.where(shelves < 1, np.inf, table))
        assert_nearest(*one.search(queries, allow=range(40)), table[:, :40])
    assert index.info()["bucket_count"] == 0
    assert_nearest(*index.search(queries, probes=3), table)


def test_an_index_that_is_asked_for_codes_has_buckets_beside_its_lists():
    rng = np.random.default_rng(1)
    index, query = (
        jlann.Index.build(sparse.csr_array(texts(rng, 1500, "signed")), reduce_to=128),
        texts(rng, 1, "signed"),
    )
    assert index.explain(query, probes=3)["buckets_probed"] == 3
    assert index.explain(query, recall=1.0)["bytes_scanned"] > 0


def test_the_index_does_not_import_the_lists_until_it_has_sparse_rows():
    program = "import sys, jlann; jlann.Index(3); sys.exit('jlann._stages.postings' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_rows_with_every_column_are_left_to_the_buckets():
    rng = np.random.default_rng(2)
    rows = (rng.normal(size=(100, 24))[rng.integers(0, 100, 3100)] + 0.3 * rng.normal(size=(3100, 24))).astype("f")
    index, queries = jlann.Index.build(sparse.csr_array(rows[100:])), rows[:100]
    table = oracle.distances(rows[100:], queries, "cosine")
    assert not index.explain(queries[0])["exact"]
    assert oracle.recall_of(index.search(queries).ids, table) >= 0.93
    assert_nearest(*index.search(queries, recall=1.0), table)


def test_a_format_1_file_gets_lists():
    index = jlann.load(Path(__file__).parents[1] / "formats" / "1" / "sparse.jlann")
    rows = index.get(index.ids)
    rows = rows[:, np.unique(rows.indices)].toarray()
    queries = index.get(index.ids[:5])
    assert index.explain(queries[[0]], recall=1.0)["vectors_reranked"] < len(index) / 2
    best = np.sort(oracle.distances(rows, rows[:5], index.metric), axis=1)[:, :10]
    np.testing.assert_allclose(index.search(queries, recall=1.0).distances, best, rtol=1e-5, atol=1e-6)
