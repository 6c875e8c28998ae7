import h5py
import numpy as np
import pytest


@pytest.fixture(autouse=True)
def data_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JLANN_DATA", str(tmp_path / "data"))
    return tmp_path / "data"


@pytest.fixture
def rows():
    """1,550 rows near an 8-dimensional subspace of 64 dimensions, with lengths that differ."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(1550, 8)) @ rng.normal(size=(8, 64)) + 0.3 * rng.normal(size=(1550, 64))
    return points.astype(np.float32)


@pytest.fixture
def set_file(tmp_path, rows):
    with h5py.File(path := tmp_path / "my set.hdf5", "w") as file:
        file.update(train=rows[50:], test=rows[:50])
        file.attrs["distance"] = np.bytes_("euclidean")
    return path
