import gzip
import io
import pickle
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jlann import read_vectors
from jlann._read import decode_text

gzipped = partial(gzip.compress, mtime=0)  # the same bytes, and so the same test names, in every process


def pipe(monkeypatch, stream):
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=stream))


def test_types_and_notes(write):
    with pytest.warns(UserWarning) as notes:
        vectors, ids = read_vectors(str(write("ü v.csv", "id,text,x\n7,a,0.5\n")))
    assert "no column holds embeddings" in str(notes[0].message) and "left out column 'text'" in str(notes[1].message)
    assert_array_equal(vectors, np.array([[0.5]], np.float32), strict=True)
    assert_array_equal(ids, np.array([7], np.int64), strict=True)
    vectors, ids = read_vectors(write("v.csv", "9,9,9\n7,1,0.5\n"), header=True, id_column=1, skip_columns=[2])
    assert (vectors.tolist(), ids.tolist()) == ([[0.5]], [7])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("data", [b"0.5,1.5\n", b"a 0.5 1.5\n", b'{"v": [0.5, 1.5]}\n', b"[0.5 1.5]\n", "npy"])
def test_standard_input(monkeypatch, pack, data):
    if data == "npy":
        np.save(saved := io.BytesIO(), np.array([0.5, 1.5]))
        data = saved.getvalue()
    pipe(monkeypatch, io.BytesIO(pack(data)))
    assert read_vectors("-")[0].tolist() == [[0.5, 1.5]]


@pytest.mark.parametrize(
    "text", ["a,1,2,item 5\nb,3,4,item 6\n", "a, 1, 2\nb, 3, 4\n", '[{\n"x": 1,\n"y": 2\n}, {\n"x": 3,\n"y": 4\n}]']
)
def test_lines_that_end_in_a_number_are_not_always_word_vectors(write, read, text):
    assert read(write("v", text))[0].tolist() == [[1, 2], [3, 4]]


def test_several_files(write):
    first = write("a.csv", "id,x,y\n1,0.5,1.5\n")
    vectors, ids = read_vectors([first, write("b.csv", "Y,X,ID\n3.5,2.5,b\n")])
    assert (vectors.tolist(), ids.tolist()) == ([[0.5, 1.5], [2.5, 3.5]], ["1", "b"])
    for text, problem in {
        "id,x,y\n2,0.5,1.5\n1,0.5,1.5\n": r"b\.csv, line 3: the id 1 is already at .*a\.csv, line 2",
        "id,x\n2,0.5\n": r"b\.csv has vectors of 1 number, but .*a\.csv has 2",
        "x,y\n0.5,1.5\n": r"a\.csv has ids, but .*b\.csv has none",
    }.items():
        with pytest.raises(ValueError, match=problem):
            read_vectors([first, write("b.csv", text)])


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (pickle.dumps([[1.0]]), "pickle"),
        (gzipped(b"0.5,1.5\n" * 99)[:-9], "incomplete gzip"),
        (bytes(range(32)) * 9, "--input-format"),
        (b"<!DOCTYPE html>", "web page"),
        ("0.5,1.5\n".encode("utf-16")[:-1], "--encoding"),
    ],
)
def test_other_files_are_named_for_what_they_are(write, data, problem):
    with pytest.raises(ValueError, match=problem):
        read_vectors(write("v", data))


def test_bad_arguments(write, tmp_path):
    path = write("v.csv", "x\n0.5\n")
    for options in ({"input_format": "xml"}, {"encoding": "nonesuch"}, {"header": "maybe"}, {"id_column": "nonesuch"}):
        with pytest.raises(ValueError, match="--" + next(iter(options)).replace("_", "-")):
            read_vectors(path, **options)
    with pytest.raises(TypeError, match="path"):
        read_vectors(3)
    with pytest.raises(FileNotFoundError):
        read_vectors(tmp_path / "absent.csv")


class Endless(io.RawIOBase):
    def __init__(self, start, unit):
        self.pending, self.unit, self.given = start, unit, 0

    def readinto(self, buffer):
        data = self.pending + self.unit * (len(buffer) // len(self.unit) + 1)
        buffer[:], self.pending = data[: len(buffer)], data[len(buffer) :][-len(self.unit) :]
        self.given += len(buffer)
        return len(buffer)


@pytest.mark.parametrize(
    ("start", "unit"),
    [
        (b"", b"1"),
        (b"", b"1.5,"),
        (b"a", b" 1.5"),
        (b"[[", b"1234567,"),
        (b'{"a": "', b"x"),
        (b'x,y\n1,2\n"', b"a" * 99 + b"\n"),
    ],
)
def test_an_endless_row_is_refused(monkeypatch, start, unit):
    pipe(monkeypatch, stream := Endless(start, unit))
    with pytest.raises(ValueError, match="standard input, line"):
        read_vectors("-")
    assert stream.given < 40e6


@pytest.mark.parametrize("name", ["v.csv", "v.txt", "v.jsonl"])
def test_memory_is_the_vectors_plus_a_chunk(write, name):
    script = """if True:  # in its own process, since tracemalloc counts the threads that other tests leave running
        import sys, tracemalloc
        from jlann._read import read_vectors
        from jlann._read.text import collector
        collector.BATCH, collector.COMPILE_FROM = 1 << 16, 1 << 40
        for path in sys.argv[1:]:
            tracemalloc.start()
            read_vectors(path, id_column="none", skip_columns="none")
            print(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    """
    numbers = ["0.12345678901234567"] * 100
    row = {"v.csv": ",".join(numbers), "v.txt": " ".join(["a", *numbers]), "v.jsonl": f"[{','.join(numbers)}]"}[name]
    paths = [write(f"{rows}{name}", f"{row}\n" * rows) for rows in (5, 600, 1600)]  # the first pays for imports
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True, check=True)
    peaks = [int(peak) for peak in done.stdout.split()[1:]]
    assert peaks[1] - peaks[0] < 1.2 * 1000 * 100 * 4


def test_a_base_install_reads_text_without_numba_and_asks_for_pyarrow(write):
    paths = [write("v.csv", "0.5,1.5\n"), write("v.txt", "a 0.5\n"), write("v.json", "[1]"), write("v.parquet", "PAR1")]
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['numba', 'pyarrow', 'pandas', 'scipy'])); import jlann\n"
        "for path in sys.argv[1:]: print(jlann.read_vectors(path)[0].shape)"
    )
    result = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert result.stdout.splitlines() == ["(1, 2)", "(1, 1)", "(1, 1)"]
    assert "pip install pyarrow" in result.stderr


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_decode_text(encoding, end):
    text = '# café – “quoted”\nmetric = "l2"\n'
    assert decode_text(text.replace("\n", end).encode(encoding), "r.toml") == text
