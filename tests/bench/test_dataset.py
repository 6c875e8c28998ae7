import h5py
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from bench import bits
from bench.dataset import Dataset, exact_neighbours
from bench.makers.layout import write_set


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
        file.attrs["distance"] = "manhattan"
    with pytest.raises(ValueError, match="distance 'manhattan'"):
        Dataset.read(set_file)


@pytest.mark.parametrize("metric", bits.METRICS)
def test_a_set_of_bits_is_written_as_ann_benchmarks_writes_it(rows, metric, data_folder):
    train, test = rows[50:, :13] > 0, rows[:50, :13] > -1
    write_set(f"some-13-{metric}", train, test)
    table = cdist(test, train, metric)  # scipy's Hamming distance is a fraction too
    with h5py.File(path := data_folder / f"some-13-{metric}.hdf5") as file:
        assert (file["train"].dtype, file.attrs["point_type"], file.attrs["dimension"]) == (bool, "bit", 13)
        assert np.allclose(file["distances"], np.sort(table)[:, :100])
    data, other_ties = Dataset.read(path), len(train) - 1 - np.argsort(table[:, ::-1], kind="stable")
    assert (other_ties[:, :10] != data.neighbours[:, :10]).any() and data.recall(other_ties, 10) == 1
    assert data.recall(other_ties[:, ::-1], 10) == 0


def test_sparse_sets_are_read_and_empty_ones_are_far_apart(tmp_path):
    with h5py.File(path := tmp_path / "sets-jaccard.hdf5", "w") as file:
        file.update(train=[3, 70_000, 3, 5, 9], size_train=[2, 0, 3], test=[3, 9, 11], size_test=[3, 0])
    data = Dataset.read(path)
    assert data.is_sparse and data.neighbours[0].tolist() == [2, 0, 1]
    assert bits.distances(data.train, data.test, "jaccard").tolist() == [[0.75, 1, 0.5], [1, 1, 1]]
    assert bits.to_sparse(data.train).sum(axis=1).tolist() == [2, 0, 3]
