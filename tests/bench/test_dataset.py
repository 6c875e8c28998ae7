import h5py
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from bench.dataset import Dataset, exact_neighbours


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_exact_neighbours_match_float64(rows, metric):
    train, test = rows[50:].astype(float), rows[:50].astype(float)
    table = -test @ train.T if metric == "ip" else cdist(test, train, {"l2": "euclidean"}.get(metric, metric))
    assert np.array_equal(exact_neighbours(rows[50:], rows[:50], metric, 20), np.argsort(table)[:, :20])


@pytest.mark.parametrize(
    ("answer", "recall"),
    [([0, 1], 1), ([2, 0], 1), ([0, 3], 0.5), ([0, 0], 0.5), ([-1, 99], 0), ([0], 0.5), ([3, 4, 0, 1], 0)],
)
def test_recall_forgives_ties_and_nothing_else(answer, recall):
    train = np.array([[0], [1], [-1], [1.0005], [0.1e3]], np.float32)
    data = Dataset("line", "l2", train, np.zeros((1, 1), np.float32), np.array([[0, 1, 2, 3]]))
    assert data.recall([np.array(answer)], 2) == recall


def test_a_file_without_neighbours_is_solved(set_file, rows):
    data = Dataset.read(set_file, queries=7)
    assert (data.name, data.metric, data.neighbours.shape) == ("my set", "l2", (7, 100))
    assert data.neighbours[3, 0] == np.linalg.norm(rows[50:] - rows[3], axis=1).argmin()


def test_an_unknown_distance_is_refused(set_file):
    with h5py.File(set_file, "a") as file:
        file.attrs["distance"] = "jaccard"
    with pytest.raises(ValueError, match="distance 'jaccard'"):
        Dataset.read(set_file)
