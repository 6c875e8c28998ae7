import numpy as np
import oracle
import pytest
from scipy import sparse
from sklearn.cluster import KMeans

import jlann


def test_the_cost_is_close_to_scikit_learns_and_centres_are_means():
    x = oracle.clustered(6000, 500)
    centres, labels = jlann.kmeans(x, 40)
    np.testing.assert_allclose(centres, [x[labels == label].mean(axis=0) for label in range(40)], atol=1e-4)
    assert np.square(x - centres[labels]).sum() < 1.03 * KMeans(40, random_state=0).fit(x).inertia_
    np.testing.assert_array_equal(labels, jlann.kmeans(x, 40)[1])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_separate_blobs_are_found(form):
    truth = np.arange(900) % 6
    x = 30 * np.eye(200)[truth] + np.random.default_rng(0).normal(size=(900, 200)) * 0.1
    centres, labels = jlann.kmeans(form(x), 6, reduce_to=64)
    np.testing.assert_allclose(centres[labels], 30 * np.eye(200)[truth], atol=0.05)


@pytest.mark.parametrize("k", [1, 5, 20])
def test_no_cluster_is_empty_even_among_equal_rows(k):
    centres, labels = jlann.kmeans(np.ones((20, 3)), k)
    assert (centres.tolist(), set(labels)) == ([[1, 1, 1]] * k, set(range(k)))


def test_more_clusters_than_rows_is_an_error():
    with pytest.raises(ValueError, match="k must be from 1 to 3"):
        jlann.kmeans(np.eye(3), 4)
