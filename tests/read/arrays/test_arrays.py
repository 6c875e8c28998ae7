"""The binary forms: .npy, .npz, .safetensors, HDF5, and the .fvecs and .fbin families."""

import gzip
import io
import json
import pickle
import struct
import zipfile
from contextlib import nullcontext

import h5py
import numpy as np
import pytest
import scipy.sparse
from faiss.contrib import vecs_io
from numpy.testing import assert_array_equal
from safetensors.numpy import save_file

from jlann import read_vectors
from jlann._read import ReadOptions, Rows, open_vectors


def save_hdf5(path, attrs=(), **arrays):
    with h5py.File(path, "w") as file:
        file.attrs.update(attrs)
        file.update(arrays)
    return path


def save_bin(path, x, dtype):
    path.write_bytes(struct.pack("<II", *x.shape) + x.astype(dtype).tobytes())


def save_bvecs(path, x):
    path.write_bytes(b"".join(struct.pack("<i", len(row)) + row.astype("u1").tobytes() for row in x))


LAZY = {
    "v.npy": np.save,
    "fortran.npy": lambda path, x: np.save(path, np.asfortranarray(x, ">f8")),
    "half.npy": lambda path, x: np.save(path, x.astype(np.float16)),
    "v.hdf5": lambda path, x: save_hdf5(path, **{"group/embeddings": x}),
    "v.safetensors": lambda path, x: save_file({"bias": x[0], "weight": x}, path, metadata={"format": "np"}),
    "v.fvecs": lambda path, x: vecs_io.fvecs_write(str(path), x),
    "v.IVECS": lambda path, x: vecs_io.ivecs_write(str(path), x.astype(np.int32)),
    "v.bvecs": save_bvecs,
    "v.fbin": lambda path, x: save_bin(path, x, "<f4"),
    "v.f16bin": lambda path, x: save_bin(path, x, "<f2"),
    "v.u8bin": lambda path, x: save_bin(path, x, "u1"),
    "v.i8bin": lambda path, x: save_bin(path, x, "i1"),
}


@pytest.fixture
def whole():
    return np.random.default_rng(0).integers(0, 128, size=(12, 5)).astype(np.float32)


@pytest.mark.parametrize("name", LAZY)
def test_arrays_stay_on_disk_and_give_any_rows(tmp_path, whole, name):
    LAZY[name](tmp_path / name, whole)
    vectors = pickle.loads(pickle.dumps(open_vectors(tmp_path / name).vectors))
    assert isinstance(vectors, Rows)
    assert vectors.shape == (12, 5)
    for rows in (slice(3, 7), slice(None), slice(9, 99), slice(5, 5), slice(None, None, -3), -1, np.array([7, 0, 7])):
        assert_array_equal(vectors[rows], whole[rows])
        assert vectors[rows].dtype == vectors.dtype


@pytest.mark.parametrize("name", LAZY)
def test_gzipped_and_cut_short(tmp_path, write, whole, name):
    LAZY[name](tmp_path / name, whole)
    data = (tmp_path / name).read_bytes()
    vectors, ids = read_vectors(write(f"{name}.gz", gzip.compress(data)))
    assert_array_equal(vectors, whole, strict=True)
    assert ids is None
    with pytest.raises(ValueError, match=name):
        read_vectors(write(name, data[:-3]))


def test_several_files_of_several_forms(tmp_path, whole):
    names = ["v.npy", "v.bvecs", "v.hdf5"]
    for name, part in zip(names, np.split(whole, [2, 7]), strict=True):
        LAZY[name](tmp_path / name, part)
    source = open_vectors([tmp_path / name for name in names])
    for start in range(12):
        for stop in range(start, 13):
            assert_array_equal(source.vectors[start:stop], whole[start:stop])
    assert source.locate(7).endswith("v.hdf5, row 0")


def test_a_file_of_more_than_2_to_the_31_numbers(tmp_path):
    rows = 2**25 + 1
    with open(tmp_path / "v.u8bin", "wb") as file:
        file.write(struct.pack("<II", rows, 128))
        file.seek(8 + (rows - 1) * 128)
        file.write(bytes(range(128)))
    assert open_vectors(tmp_path / "v.u8bin").vectors[rows - 1 :].tolist() == [list(range(128))]


def test_a_row_count_that_spells_gzip(tmp_path):
    save_bin(tmp_path / "v.u8bin", np.ones((0x088B1F, 1)), "u1")
    assert open_vectors(tmp_path / "v.u8bin").vectors.shape == (0x088B1F, 1)


def test_bfloat16(write):
    header = json.dumps({"w": {"dtype": "BF16", "shape": [1, 3], "data_offsets": [0, 6]}}).encode()
    path = write("w", struct.pack("<Q", len(header)) + header + struct.pack("<3H", 0x3F80, 0xC000, 0x4049))
    assert read_vectors(path)[0].tolist() == [[1.0, -2.0, 3.140625]]


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_with_ids_and_several_arrays(tmp_path, x, save):
    path = tmp_path / "v.npz"
    save(path, a=x, b=2 * x, ids=np.arange(12).astype(str), other=np.arange(12, dtype=np.uint8))
    with pytest.raises(ValueError, match=r"'a', 'b'.*--dataset"):
        read_vectors(path)
    vectors, ids = read_vectors(path, dataset="B")
    assert_array_equal(vectors, 2 * x)
    assert ids.tolist() == [str(row) for row in range(12)]
    assert_array_equal(read_vectors(path, dataset="a", id_column="other")[1], np.arange(12), strict=True)


def test_ragged_sets(tmp_path, x):
    np.savez(tmp_path / "v.npz", vectors=x, counts=[5, 7], ids=["a", "b"])
    save_hdf5(tmp_path / "v.h5", {"distance": "chamfer"}, train=x, train_counts=[2, 10], test=x[:3], test_counts=[3])
    source = open_vectors(tmp_path / "v.npz")
    assert (source.counts.tolist(), source.ids.tolist()) == ([5, 7], ["a", "b"])
    assert open_vectors(tmp_path / "v.h5").counts.tolist() == [2, 10]
    assert open_vectors(tmp_path / "v.h5", role="test").counts.tolist() == [3]
    np.savez(tmp_path / "v.npz", vectors=x, counts=[5, 6])
    with pytest.raises(ValueError, match="add up to the 12 vectors"):
        open_vectors(tmp_path / "v.npz")


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_sparse_npz(tmp_path, layout):
    matrix = scipy.sparse.random(9, 1000, density=0.01, format=layout, random_state=0)
    scipy.sparse.save_npz(tmp_path / "v.npz", matrix)
    vectors, _ = read_vectors([tmp_path / "v.npz"] * 2)
    assert (vectors.format, vectors.dtype) == ("csr", np.float32)
    assert_array_equal(vectors.toarray(), np.tile(matrix.toarray().astype(np.float32), (2, 1)))


def test_sparse_indices_out_of_range(tmp_path):
    np.savez(tmp_path / "v.npz", format="csr", shape=[1, 3], data=[1.0], indices=[10**6], indptr=[0, 1])
    with pytest.raises(ValueError, match="not a usable sparse matrix"):
        read_vectors(tmp_path / "v.npz")


@pytest.mark.parametrize(
    ("distance", "metric"),
    [("angular", "cosine"), (np.bytes_("Euclidean"), "l2"), ("normalized", "cosine"), ("ip", "ip"), (None, None)],
)
def test_benchmark_sets(tmp_path, x, distance, metric):
    answers = {"neighbors": np.array([[3, 1], [0, 2]]), "distances": x[:2, :2]}
    path = save_hdf5(tmp_path / "v.hdf5", {"distance": distance} if distance else {}, train=x, test=x[:2], **answers)
    train, test = open_vectors(path), open_vectors(path, role="test")
    assert (train.metric, train.neighbors, train.vectors.shape) == (metric, None, (12, 5))
    assert_array_equal(test.vectors[:], x[:2])
    assert_array_equal(test.neighbors, answers["neighbors"])
    assert_array_equal(test.distances, answers["distances"])
    assert open_vectors(path, ReadOptions(dataset="train"), "test").neighbors is None


def test_hdf5_text_ids(tmp_path, x):
    assert read_vectors(save_hdf5(tmp_path / "v.h5", v=x[:2], ids=["007", "名前"]))[1].tolist() == ["007", "名前"]


@pytest.mark.parametrize(
    ("array", "problem"),
    [
        (np.zeros((2, 3, 4)), r"shape \(2, 3, 4\)"),
        (np.zeros((2, 2), complex), "not real numbers"),
        (np.array([[1], [1, 2]], object), "never loads"),
        (np.array([[1.0], [np.nan]]), "row 1: a number is NaN"),
        (np.array([[1.0], [1e300]]), "row 1: .*too large"),
    ],
)
def test_arrays_that_are_not_vectors(tmp_path, array, problem):
    np.save(tmp_path / "v.npy", array)
    np.savez(tmp_path / "v.npz", array)
    for name in ("v.npy", "v.npz"):
        with pytest.raises(ValueError, match=problem):
            read_vectors(tmp_path / name)


def test_headers_that_claim_too_much(tmp_path, write):
    npy = io.BytesIO()
    np.lib.format.write_array_header_1_0(npy, {"descr": "<f4", "fortran_order": False, "shape": (10**12, 128)})
    with zipfile.ZipFile(tmp_path / "v.npz", "w") as archive:
        archive.writestr("v.npy", npy.getvalue())
    for name, chunks in (("plain.h5", None), ("chunked.h5", (64, 128))):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("train", (10**10, 128), "f4", chunks=chunks)
    write("v.npy", npy.getvalue())
    write("v.fbin", struct.pack("<II", 2**32 - 1, 2**32 - 1))
    write("v.fvecs", struct.pack("<i", 2**31 - 1) + bytes(64))
    write("v.safetensors", struct.pack("<Q", 2**60) + b"{}")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=path.name):
            open_vectors(path)


def test_fvecs_with_a_row_of_another_dimension(write):
    with pytest.raises(ValueError, match="row 1: dimension 1, but the first row has 3"):
        read_vectors(write("v.fvecs", struct.pack("<i3fififi3f", 3, 0, 0, 0, 1, 0, 1, 0, 3, 0, 0, 0)))


@pytest.mark.parametrize("link", ["external", "soft", "hard", "group"])
def test_hdf5_links_are_followed(tmp_path, read, x, link):
    with h5py.File(tmp_path / "base.h5", "w") as base, h5py.File(tmp_path / "set.h5", "w") as file:
        base["deep/rows"], file["test"], file["all/data"], file["all/loop"] = x, x[:3], x, h5py.SoftLink("/all")
        file["train"] = {
            "external": h5py.ExternalLink("base.h5", "/deep/rows"),
            "soft": h5py.SoftLink("/all/data"),
            "hard": file["all/data"],
            "group": h5py.ExternalLink("base.h5", "/deep"),
        }[link]
    assert_array_equal(read(tmp_path / "set.h5", dataset="train/rows" if link == "group" else None)[0], x)


def test_hdf5_rows_in_a_missing_file_are_not_passed_over(tmp_path, read, x):
    with h5py.File(tmp_path / "set.h5", "w") as file:
        file["train"], file["test"] = h5py.ExternalLink("gone.h5", "/train"), x
        layout = h5py.VirtualLayout(x.shape, x.dtype)
        layout[:] = h5py.VirtualSource("gone.h5", "train", x.shape)
        file.create_virtual_dataset("virtual", layout)
    for dataset in (None, "virtual"):
        with pytest.raises(ValueError, match=r"'gone\.h5', which"):
            read(tmp_path / "set.h5", dataset=dataset)
    assert_array_equal(read(tmp_path / "set.h5", dataset="test")[0], x)


@pytest.mark.parametrize("name", ["truth.ibin", "truth.fbin", "truth.bin", "msturing-gt100"])
def test_a_big_ann_truth_file_is_refused_by_name(write, read, name):
    ids, distances = np.arange(6, dtype="<i4"), np.ones(6, "<f4")
    with pytest.raises(ValueError, match="Big-ANN truth file, with 3 neighbours"):
        read(write(name, np.array([2, 3], "<u4").tobytes() + ids.tobytes() + distances.tobytes()))


@pytest.mark.parametrize(
    ("parts", "problem"),
    [
        ({0: "a", 6: "b"}, None),
        ({0: "a", 6: "renamed"}, "'renamed' in 'parts.h5', which is missing"),
        ({0: "a"}, "not all of its rows"),
        ({0: "a", 3: "a"}, "not all of its rows"),
        ({0: "a", 6: "unwritten"}, "not all of its rows"),
        ({0: "a", 6: "short"}, "not all of its rows"),
    ],
)
def test_a_virtual_set_is_whole_or_refused(tmp_path, read, x, parts, problem):
    layout = h5py.VirtualLayout(x.shape, x.dtype)
    for start, key in parts.items():
        layout[start : start + 6] = h5py.VirtualSource("parts.h5", key, (6, 5))
    with h5py.File(tmp_path / "parts.h5", "w") as source, h5py.File(tmp_path / "v.h5", "w") as file:
        source["a"], source["b"], source["short"] = x[:6], x[6:], x[6:9]
        source.create_dataset("unwritten", (6, 5), x.dtype)
        file.create_virtual_dataset("v", layout)
    with pytest.raises(ValueError, match=problem) if problem else nullcontext():
        assert_array_equal(read(tmp_path / "v.h5")[0], x)


def test_rows_of_the_shape_1_by_d_and_ids_in_their_group(tmp_path, read, x):
    np.save(tmp_path / "v.npy", np.asfortranarray(x[:, None]))
    with h5py.File(tmp_path / "v.h5", "w") as file:
        file["data/vectors"], file["data/ids"] = x[:, None], range(10, 22)
    assert_array_equal(read(tmp_path / "v.npy")[0], x)
    vectors, ids, notes = read(tmp_path / "v.h5")
    assert (vectors.tolist(), ids, "left out 'data/ids'" in notes) == (x.tolist(), None, True)
    assert read(tmp_path / "v.h5", id_column="data/ids")[1] == list(range(10, 22))


def test_no_other_array_stands_in_for_one_behind_a_broken_link(tmp_path, x):
    with h5py.File(tmp_path / "set.h5", "w") as file:
        file["deep"], file["train"] = h5py.ExternalLink("gone.h5", "/"), x
    with pytest.raises(ValueError, match=r"'deep' is a link to 'gone\.h5'"):
        open_vectors(tmp_path / "set.h5", origin={"dataset": "deep/rows"})
    with pytest.warns(UserWarning, match=r"'deep' is a link to 'gone\.h5'"):
        assert_array_equal(read_vectors(tmp_path / "set.h5")[0], x)
    with h5py.File(tmp_path / "names.h5", "w") as file:
        file[b"donn\xe9es"], file["other"] = x, x[:1]
    with pytest.raises(ValueError, match="could be the vectors"):
        read_vectors(tmp_path / "names.h5")


def test_ids_that_are_spelt_in_hex_get_a_note(tmp_path):
    np.savez(tmp_path / "a.npz", vectors=np.eye(3), ids=np.array(["é".encode(), b"\xff\x01", b"\xfe"]))
    with pytest.warns(UserWarning, match="row 1: the id is not UTF-8, so it became 'ff01'") as notes:
        assert read_vectors(tmp_path / "a.npz")[1].tolist() == ["é", "ff01", "fe"]
    assert len(notes) == 1
