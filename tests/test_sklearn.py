"""The estimators against scikit-learn's own, alone and in pipelines."""

import doctest
import re
from pathlib import Path

import numpy as np
import oracle
import pytest
import sklearn
from scipy import sparse
from scipy.spatial.distance import pdist
from sklearn.exceptions import DataDimensionalityWarning, NotFittedError
from sklearn.manifold import TSNE, Isomap, trustworthiness
from sklearn.neighbors import KNeighborsClassifier, KNeighborsTransformer
from sklearn.pipeline import make_pipeline
from sklearn.random_projection import GaussianRandomProjection
from sklearn.utils.estimator_checks import check_estimator

import jlann
import jlann.sklearn
from jlann.sklearn import NeighborsTransformer, RandomProjection

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.EfficiencyWarning")  # a graph with unsorted rows

TRAIN, TEST = oracle.clustered(300, 20).astype(float), oracle.clustered(50, 20, seed=1).astype(float)


def assert_same_graph(ours, theirs):
    assert (type(ours), ours.shape, ours.dtype) == (type(theirs), theirs.shape, theirs.dtype)
    assert ours.indices.dtype == np.int32  # scipy's graph routines take no other
    np.testing.assert_array_equal(ours.indptr, theirs.indptr)
    np.testing.assert_array_equal(ours.indices, theirs.indices)
    np.testing.assert_allclose(ours.data, theirs.data, rtol=1e-5, atol=1e-6)
    assert ours.data.min() >= 0


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataDimensionalityWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [NeighborsTransformer(), NeighborsTransformer(metric="cosine"), RandomProjection(), RandomProjection(2)],
    ids=repr,
)
def test_check_estimator(estimator):
    assert sum(result["status"] == "passed" for result in check_estimator(estimator)) > 30


@pytest.mark.parametrize("mode", ["distance", "connectivity"])
@pytest.mark.parametrize("metric", ["euclidean", "minkowski", "sqeuclidean", "cosine"])
@pytest.mark.parametrize("k", [1, 7])
def test_the_exact_graph_is_scikit_learns(mode, metric, k):
    options = {"mode": mode, "metric": metric, "n_neighbors": k}
    ours, theirs = NeighborsTransformer(recall=1, **options), KNeighborsTransformer(**options)
    assert_same_graph(ours.fit_transform(TRAIN), theirs.fit_transform(TRAIN))
    for rows in (TRAIN, TEST):
        assert_same_graph(ours.transform(rows), theirs.transform(rows))
    for rows in (None, TEST):
        assert_same_graph(ours.kneighbors_graph(rows, 3, mode), theirs.kneighbors_graph(rows, 3, mode))
        assert (ours.kneighbors(rows, return_distance=False) == theirs.kneighbors(rows, return_distance=False)).all()


def test_sparse_rows_give_the_same_graph():
    rows = np.where(TRAIN > 0.5, TRAIN, 0)
    ours, theirs = NeighborsTransformer(recall=1), KNeighborsTransformer()
    assert_same_graph(ours.fit_transform(sparse.coo_matrix(rows)), theirs.fit_transform(rows))
    assert_same_graph(ours.transform(TEST), theirs.transform(TEST))
    assert_same_graph(ours.kneighbors_graph(), theirs.kneighbors_graph())


@pytest.mark.skipif("sparse_interface" not in sklearn.get_config(), reason="this scikit-learn has only sparse matrices")
def test_sparse_arrays_come_when_scikit_learn_is_set_to_them():
    with sklearn.config_context(sparse_interface="sparray"):
        assert_same_graph(NeighborsTransformer().fit_transform(TRAIN), KNeighborsTransformer().fit_transform(TRAIN))


def test_the_approximate_graph_has_its_recall_and_true_distances():
    rows, transformer = oracle.clustered(8000, 128), NeighborsTransformer(n_neighbors=15, n_jobs=2)
    graph = transformer.fit_transform(rows)
    assert not transformer.index_.explain(rows[0], 16)["exact"]
    ids, distances = graph.indices.reshape(-1, 16), graph.data.reshape(-1, 16)
    assert (ids[:, 0] == np.arange(8000)).all()
    assert (np.diff(distances) >= 0).all()
    table = oracle.distances(rows, rows[:500], "l2")
    np.testing.assert_allclose(distances[:500], np.take_along_axis(table, ids[:500], axis=1), atol=1e-4)
    np.fill_diagonal(table, np.inf)
    assert oracle.recall_of(ids[:500, 1:], table) > 0.94


def test_a_row_is_its_own_first_neighbour_among_its_copies():
    graph = NeighborsTransformer(n_neighbors=3).fit_transform(np.repeat(TRAIN[:4], 10, axis=0))
    ids = graph.indices.reshape(40, 4)
    assert (ids[:, 0] == np.arange(40)).all()
    assert (ids // 10 == ids[:, :1] // 10).all()
    assert (np.diff(np.sort(ids)) > 0).all()
    assert (graph.data == 0).all()


def test_a_classifier_predicts_as_it_does_alone():
    labels = TRAIN[:, :3].argmax(axis=1)
    pipeline = make_pipeline(NeighborsTransformer(), KNeighborsClassifier(metric="precomputed", weights="distance"))
    expected = KNeighborsClassifier(weights="distance").fit(TRAIN, labels).predict_proba(TEST)
    np.testing.assert_allclose(pipeline.fit(TRAIN, labels).predict_proba(TEST), expected, atol=1e-5)


def test_isomap_embeds_as_it_does_alone():
    pipeline = make_pipeline(NeighborsTransformer(n_neighbors=20), Isomap(n_neighbors=20, metric="precomputed"))
    expected = Isomap(n_neighbors=20).fit(TRAIN).transform(TEST)
    np.testing.assert_allclose(pipeline.fit(TRAIN).transform(TEST), expected, atol=1e-3)


def test_tsne_keeps_neighbours_together():
    tsne = TSNE(perplexity=8, metric="precomputed", init="random", max_iter=300, random_state=0)
    embedding = make_pipeline(NeighborsTransformer(n_neighbors=25), tsne).fit_transform(TRAIN[:150])
    assert trustworthiness(TRAIN[:150], embedding) > 0.85


@pytest.mark.parametrize("name", jlann.projections.NAMES)
def test_every_construction_is_offered(name):
    expected = jlann.projections.make(name, 20, reduce_to=8, seed=3).transform(TEST)
    estimator = RandomProjection(8, projection=name, random_state=3).fit(TRAIN)
    np.testing.assert_array_equal(estimator.transform(TEST), expected)
    np.testing.assert_allclose(estimator.transform(sparse.csc_matrix(TEST)), expected, atol=1e-4)
    assert estimator.get_feature_names_out()[-1] == "randomprojection7"


def test_auto_takes_scikit_learns_size_and_keeps_distances():
    rows = np.random.default_rng(0).normal(size=(50, 2000))
    projected = RandomProjection(eps=0.4, random_state=0).fit_transform(rows)
    assert projected.shape[1] == GaussianRandomProjection(eps=0.4).fit(rows).n_components_
    assert np.abs(pdist(projected, "sqeuclidean") / pdist(rows, "sqeuclidean") - 1).max() < 0.4
    with pytest.warns(DataDimensionalityWarning, match="only 20 features"):
        assert RandomProjection().fit(TRAIN).n_components_ == 20


@pytest.mark.parametrize(
    ("estimator", "error", "message"),
    [
        (NeighborsTransformer(metric="manhattan"), ValueError, "unknown metric 'manhattan'"),
        (NeighborsTransformer(mode="weights"), ValueError, "unknown mode 'weights'"),
        (NeighborsTransformer(n_neighbors=0), ValueError, "n_neighbors must be at least 1"),
        (NeighborsTransformer(n_neighbors=2.5), TypeError, "n_neighbors must be an integer"),
        (NeighborsTransformer(recall=95), ValueError, "recall must be"),
        (NeighborsTransformer(random_state=-1), ValueError, "random_state must be"),
        (RandomProjection(4, projection="pca"), ValueError, "unknown projection 'pca'"),
        (RandomProjection(0), ValueError, "n_components must be at least 1"),
        (RandomProjection(eps=1), ValueError, "eps must be"),
    ],
)
def test_a_bad_parameter_is_named_and_leaves_nothing_fitted(estimator, error, message):
    with pytest.raises(error, match=message):
        estimator.fit(TRAIN)
    with pytest.raises(NotFittedError):
        estimator.transform(TEST)


def test_too_few_rows_are_an_error():
    with pytest.raises(ValueError, match=r"needs 6 neighbours.* n_samples=5"):
        NeighborsTransformer().fit_transform(TRAIN[:5])


def test_the_examples_run():
    assert doctest.testmod(jlann.sklearn) == (0, 3)
    page, names = (Path(__file__).parents[1] / "docs/scikit-learn.md").read_text(encoding="utf-8"), {}
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, names)
    assert names["accuracy"] > 0.9
    assert names["reduced"].shape == (1797, 32)
