import numpy as np
import oracle
import pytest
from scipy import sparse

import jlann

COLUMNS = 1 << 24


def documents(count, seed):
    """Rows that draw 30 words from one of 100 topics, and the same rows without the unused columns."""
    rng, words = np.random.default_rng(seed), np.random.default_rng(0).choice(COLUMNS, 2000, replace=False)
    drawn = (20 * rng.integers(0, 100, (count, 1)) + rng.geometric(0.08, (count, 30))) % 2000
    values, rows = rng.random(30 * count, np.float32), np.arange(count).repeat(30)
    wide = sparse.coo_array((values, (rows, words[drawn.ravel()])), shape=(count, COLUMNS))
    return wide, sparse.coo_array((values, (rows, drawn.ravel())), shape=(count, 2000)).toarray()


@pytest.mark.parametrize("metric", oracle.METRICS)
def test_sparse_rows_are_searched_and_reranked_exactly(metric, buckets, tmp_path):
    (rows, narrow), (queries, narrow_queries) = documents(6000, 1), documents(300, 2)
    index = jlann.Index.build(rows.tocsr()[:5000], metric, buckets=buckets)
    index.add(rows.tocsr()[5000:])
    index.save(tmp_path / "index")
    assert (tmp_path / "index").stat().st_size < 8 * rows.nnz + 4e6
    index, table = jlann.load(tmp_path / "index"), oracle.distances(narrow, narrow_queries, metric)
    for options, least in (({}, 0.935), ({"recall": 1.0}, 1), ({"probes": 10**6}, 0.97)):
        ids, distances = index.search(queries, **options)
        assert oracle.recall_of(ids, table) >= least
        np.testing.assert_allclose(distances, np.take_along_axis(table, ids, 1), rtol=1e-5)
    assert abs(index.get([3, 5500]) - rows.tocsr()[[3, 5500]]).max() < 1e-6
    assert metric == "ip" or index.search(index.get([3]), 1).distances.tolist() == [[0]]


def test_dense_and_sparse_rows_mix():
    rows = np.diag([1.0, 2, 3])
    for first, second in ((sparse.csr_matrix, np.asarray), (np.asarray, sparse.csc_array)):
        index = jlann.Index(3, "l2")
        index.add(first(rows[:2]))
        index.add(second(rows[2:]))
        index.remove(0)
        assert index.search(second(rows), 1).ids.ravel().tolist() == [1, 1, 2]
    assert index.search(sparse.coo_array(rows[2]), 1).ids.tolist() == [2]


def test_a_bad_sparse_row_is_named():
    with pytest.raises(ValueError, match=r"row 2: nan in column 1"):
        jlann.Index.build(sparse.csr_array([[1, 0], [0, 0], [0, np.nan]]))
