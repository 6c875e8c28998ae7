"""The kernels for packed rows, against float64 brute force. tests/simd runs these at every level."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import jlann


def any_density(count, dim):
    rng = np.random.default_rng([count, dim])
    rows = rng.random((count, dim)) < rng.random((count, 1))
    rows[0], rows[1] = False, True
    return rows


@pytest.mark.parametrize("metric", ["hamming", "jaccard"])
@pytest.mark.parametrize("dim", [1, 64, 65, 166, 256, 300, 1544, 1568, 65_536])
def test_a_sweep_counts_every_bit_of_built_and_added_rows(metric, dim):
    rows, queries = any_density(40 if dim > 2000 else 190, dim), any_density(5, dim)
    index, table = jlann.Index.build(rows[:-37], metric), oracle.distances(rows, queries, metric)
    index.add(rows[-37:])
    for k in (3, len(rows)):
        for ids, found in (index.search(queries, k), zip(*(index.search(query, k) for query in queries), strict=True)):
            assert_allclose(found, np.sort(table)[:, :k], rtol=1e-6)
            assert_allclose(found, np.take_along_axis(table, np.array(ids), axis=1), rtol=1e-6)


@pytest.mark.parametrize(("metric", "dim"), [("hamming", 448), ("jaccard", 70)])
def test_a_scan_of_every_bucket_of_short_rows_is_exact(metric, dim):
    rows, queries = any_density(1100, dim), any_density(30, dim)
    index = jlann.Index.build(rows[:1000], metric)
    index.add(rows[1000:])
    assert not index.explain(queries[2], probes=1000)["exact"]
    expected = np.sort(oracle.distances(rows, queries, metric))[:, :40]
    assert_allclose(index.search(queries, 40, probes=1000).distances, expected, rtol=1e-6)
