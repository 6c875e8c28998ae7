"""Input that is far too large is refused after little of it has been read."""

import gzip
import io
import struct
import sys
import time
from types import SimpleNamespace

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal
from safetensors.numpy import save

from jlann import read_vectors
from jlann._read import open_vectors


def npy_header(*shape):
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), {"descr": "<f4", "fortran_order": False, "shape": shape})
    return file.getvalue()


def hdf5(x, **options):
    with h5py.File(file := io.BytesIO(), "w", **options) as archive:
        archive["train"] = x
    return file.getvalue()


class Zeros(io.RawIOBase):
    """A start, and then zeros without end."""

    def __init__(self, start):
        self.start, self.given = io.BytesIO(start), 0

    def readinto(self, buffer):
        buffer[:] = self.start.read(len(buffer)).ljust(len(buffer), b"\0")
        self.given += len(buffer)
        assert self.given < 10e6
        return len(buffer)


@pytest.mark.parametrize(
    ("form", "start", "problem"),
    [
        ("npy", npy_header(1, 500_000_000), "65,536"),
        ("npy", npy_header(10**15, 8), "there is room for"),
        ("npy", npy_header(2, 8), "goes on past the 192 bytes"),
        ("fbin", struct.pack("<II", 2, 8), "goes on past the 72 bytes"),
        ("fbin", struct.pack("<II", 2, 10**9), "65,536"),
        ("fvecs", struct.pack("<i", 7), "row 1: dimension 0"),
        ("safetensors", save({"x": np.ones((2, 8))}), "goes on past"),
        ("hdf5", hdf5(np.ones((2, 8))), "goes on past"),
        ("parquet", b"", "does not start as"),
        ("word2vec-binary", b"1 2\na ", "more follows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_stream_is_read_no_further_than_its_header_declares(monkeypatch, form, start, problem):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=Zeros(start)))
    with pytest.raises(ValueError, match=problem):
        read_vectors("-", input_format=form)


@pytest.mark.parametrize("options", [{}, {"libver": "latest"}, {"userblock_size": 1024}], ids=str)
def test_all_of_a_compressed_hdf5_file_is_read(write, options):
    x = np.arange(100_000, dtype=np.float32).reshape(-1, 10)
    assert_array_equal(read_vectors(write("v.h5.gz", gzip.compress(hdf5(x, **options), 1)))[0], x)


def test_the_checksum_of_a_compressed_file_still_counts(write):
    packed = bytearray(gzip.compress(npy_header(100_000, 1) + bytes(400_000), 0))
    packed[-1000] ^= 1
    with pytest.raises(ValueError, match="damaged"):
        read_vectors(write("v.npy.gz", bytes(packed)))


@pytest.mark.parametrize(
    ("name", "start", "cell", "end"),
    [
        ("v.csv", "", "1,", "1"),
        ("v.csv", '"a",', "1,", "1"),
        ("v.txt", "", "1 ", "1"),
        ("v.vec", "a", " 1", ""),
        ("v.json", "[", "1,", "1]"),
    ],
)
def test_two_million_columns(write, name, start, cell, end):
    with pytest.raises(ValueError, match=r"has 2,000,00\d columns"):
        read_vectors(write(name, start + cell * 2_000_000 + end + "\n"))


@pytest.mark.parametrize(
    ("name", "row", "blank"),
    [
        ("v.csv", "{},0.5,1.5", "\n"),
        ("v.csv", "{},0.5,1.5", " ,,\r\n"),
        ("v.txt", "{} 0.5 1.5", " \n"),
        ("v.jsonl", '{{"id": "{}", "v": [0.5, 1.5]}}', "\n"),
    ],
)
def test_blank_lines_are_counted_but_not_taken_one_by_one(write, name, row, blank):
    lines = 4_000_000
    path = write(name, f"{row.format('a')}\n{blank * lines}{row.format('b')}\n{blank * 20}{row.format('c')}x\n")
    start = time.thread_time()
    with pytest.raises(ValueError, match=f"line {lines + 23}"):
        read_vectors(path)
    assert time.thread_time() - start < 1.5


def test_a_row_of_many_lines_is_limited_as_a_whole(write):
    with pytest.raises(ValueError, match=r"line 3: .* goes on past 8,388,608 characters"):
        read_vectors(write("v.csv", "id,x\na,1.5\n" + ('"' + "a" * 1000 + '\n",') * 9000))


def test_json_records_that_each_bring_a_new_field(write):
    path = write("v.jsonl", "".join(f'{{"vec": [0.5], "key{row}": 1}}\n' for row in range(2000)))
    with pytest.raises(ValueError, match="line 1025: an index holds up to 1,024 fields"):
        open_vectors(path, keep="all")


def test_a_long_list_in_parquet_is_refused_before_it_is_converted(tmp_path):
    lists = pa.FixedSizeListArray.from_arrays(pa.array(np.zeros(2_000_000, np.float32)), 1_000_000)
    pq.write_table(pa.table({"v": lists}), tmp_path / "v.parquet")
    with pytest.raises(ValueError, match="has 1,000,000 columns"):
        read_vectors(tmp_path / "v.parquet")


def test_a_row_of_many_quoted_cells_is_refused_before_all_are_split(write):
    with pytest.raises(ValueError, match="line 302 has 400,001 columns"):
        read_vectors(write("v.csv", "id,x\n" + "a,1.5\n" * 300 + '"",' * 500_000 + "1"))
