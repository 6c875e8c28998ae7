"""A user's own file, as a benchmark set."""

from argparse import ArgumentParser

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import jlann
from bench import own, race
from bench.dataset import Dataset


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def made(name, *flags):
    own.add_arguments(parser := ArgumentParser())
    parser.set_defaults(queries=30)
    args = parser.parse_args(flags)
    assert own.is_own(name, args)
    return Dataset.read(own.make(name, args))


def save_hdf5(name, rows):
    with h5py.File(name, "w") as file:
        file["embeddings"] = rows


WRITERS = {
    "v.npy": np.save,
    "v.h5": save_hdf5,
    "v.csv": lambda name, rows: pd.DataFrame(rows).add_prefix("x").rename_axis("id").to_csv(name),
    "v.parquet": lambda name, rows: pd.DataFrame({"title": "a", "vector": list(rows)}).to_parquet(name),
    "v.jlann": lambda name, rows: jlann.Index.build(rows, "l2").save(name),
}


@pytest.mark.parametrize("name", WRITERS)
def test_queries_are_held_out_and_their_neighbours_found(rows, name):
    WRITERS[name](name, rows)
    data = made(name, *([] if name == "v.jlann" else ["--metric", "euclidean"]))
    assert (data.name, data.metric, len(data.test)) == ("v", "l2", 30)
    assert np.array_equal(np.unique(np.vstack([data.train, data.test]), axis=0), np.unique(rows, axis=0))
    assert len(data.train) == len(rows) - 30
    assert np.array_equal(data.neighbours, cdist(data.test, data.train).argsort(axis=1)[:, :100])


def test_given_queries_leave_all_rows_in_and_a_changed_file_is_a_new_set(rows):
    np.save("v.npy", rows[50:])
    for queries in (rows[:20], rows[20:40]):
        np.save("q.npy", queries)
        data = made("v.npy", "--query-file", "q.npy")
        assert np.array_equal(data.train, rows[50:]) and np.array_equal(data.test, queries)
        assert np.array_equal(data.neighbours[:, 0], cdist(queries, rows[50:], "cosine").argmin(axis=1))


@pytest.mark.parametrize("flags", [["--packed"], ["--metric", "hamming"]])
def test_bits_come_packed_or_not(rows, flags):
    np.save("v.npy", np.packbits(rows > 0, axis=1) if flags == ["--packed"] else rows > 0)
    data = made("v.npy", *flags, "--query-file", "v.npy")
    assert data.metric == "hamming" and np.array_equal(data.train, np.packbits(rows > 0, axis=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["bad.npy"], "bad.npy, row 7: inf is not a finite float32"),
        (["v.npy", "--query-file", "bad.npy"], "bad.npy, row 7"),
        (["v.npy", "--metric", "jaccard"], "v.npy, row 0: .* is not 0 or 1"),
        (["v.npy", "--packed", "--metric", "l2"], "--metric must be hamming or jaccard"),
        (["v.npy", "--query-file", "few.npy"], "few.npy has rows of 8, but v.npy of 64"),
        (["few.npy"], "few.npy has 5 rows"),
        (["sparse.npz"], "sparse.npz holds sparse rows"),
        (["sift", "--metric", "ip"], "sift is not a file of vectors"),
        (["absent.npy"], "'absent.npy' is neither a file nor a known set"),
    ],
)
def test_a_file_that_cannot_be_compared_is_named(rows, arguments, message):
    np.save("v.npy", rows), np.save("few.npy", rows[:5, :8]), sparse.save_npz("sparse.npz", sparse.csr_array(rows))
    np.save("bad.npy", np.where(np.arange(len(rows))[:, None] == 7, 1e300, rows.astype(float)))
    with pytest.raises(ValueError, match=message):
        race.main(arguments)
