import contextlib
import gzip
import os
import resource
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import jlann


def test_flags_give_the_index_that_keywords_give(cli):
    vectors = np.random.default_rng(1).normal(size=(1500, 32)).astype(np.float32)
    np.save("a.npy", vectors[:700])
    np.save("b.npy", vectors[700:])
    flags = "--metric l2 --projection gaussian --reduce-to 16 --buckets simhash --storage float16 --seed 5 --threads 1"
    result = cli(f"build a.npy -o cli.jlann b.npy {flags}")
    options = {"projection": "gaussian", "reduce_to": 16, "buckets": "simhash", "storage": "float16", "seed": 5}
    jlann.Index.build(vectors, metric="l2", **options).save("python.jlann")
    assert Path("cli.jlann").read_bytes() == Path("python.jlann").read_bytes()
    assert result.out == "" and "1,500 vectors of 32 dimensions, l2" in result.err


def test_an_hdf5_set_gives_its_train_rows_and_metric(cli, rows):
    with h5py.File("set.hdf5", "w") as file:
        file["train"], file["test"], file.attrs["distance"] = rows[:50], rows[50:], "euclidean"
    cli("build set.hdf5 -o x")
    assert (len(jlann.load("x")), jlann.load("x").metric) == (50, "l2")
    assert len(cli("query x set.hdf5 --format jsonl").lines) == 10
    assert "is meant for l2" in cli("build set.hdf5 -o x --metric angular").err
    assert jlann.load("x").metric == "cosine"


def test_gzipped_text_on_standard_input(cli):
    Path("words.gz").write_bytes(gzip.compress(b"cat 1.5 0.5\n007 0.5 2.5\n"))
    with open("words.gz") as file, cli.start("build - -o x", stdin=file) as process:
        assert process.wait() == 0
    np.testing.assert_array_equal(jlann.load("x").get(["cat", "007"]), [[1.5, 0.5], [0.5, 2.5]])


def test_a_bad_row_is_located_and_the_old_index_stays(cli, rows):
    before = Path("rows.jlann").read_bytes()
    rows[41, 3] = np.nan
    np.save("bad.npy", rows)
    for line in ("build rows.npy bad.npy -o rows.jlann", "add rows.jlann rows.npy bad.npy", "distortion bad.npy"):
        assert "bad.npy, row 41: nan in column 3" in cli.refuses(line)
    Path("big.csv").write_text("id,x,y\na,0.5,1.5\n\nb,1e9,0.5\n")
    assert "big.csv, line 4: " in cli.refuses("build big.csv -o rows.jlann --storage float16")
    assert Path("rows.jlann").read_bytes() == before


def test_only_an_index_or_an_empty_file_is_replaced(cli, rows):
    Path("a.csv").write_text(text := "id,x,y\na,1.5,0.5\n")
    Path("b.csv").write_text("id,x\nb,0.5\n")
    assert "a.csv exists and is not a jlann index" in cli.refuses("build -o a.csv b.csv")
    assert Path("a.csv").read_text() == text
    Path("empty").touch()
    Path("damaged").write_bytes(Path("rows.jlann").read_bytes()[:100])
    for name in ("empty", "damaged", "rows.jlann"):
        message = cli(f"build b.csv -o {name}").err
        assert "1 vector of 1 dimension, " in message and " 0.0 " not in message
        assert jlann.load(name).ids.tolist() == ["b"]


def test_progress_shows_on_a_terminal_only(cli, rows):
    assert "%|" not in cli("build rows.npy -o x").err
    termios = pytest.importorskip("termios")
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    shown = b""
    with cli.start("build rows.npy -o x", stderr=terminal), contextlib.suppress(OSError):
        os.close(terminal)
        while piece := os.read(screen, 4096):
            shown += piece
    os.close(screen)
    assert b"%|" in shown


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mapped memory towards the limit")
def test_a_file_four_times_the_memory_limit(cli):
    limit, dim, block = 192 << 20, 1024, 4096  # the build takes about 150 MB, half of it for Python and its libraries
    rng = np.random.default_rng(0)
    basis = rng.normal(size=(12, dim)).astype(np.float32)
    big = np.lib.format.open_memmap("big.npy", "w+", np.float32, (limit // dim, dim))
    for start in range(0, len(big), block):
        big[start : start + block] = rng.standard_normal((block, 12), np.float32) @ basis
    jlann.Index.build(np.array(big[:3000]), metric="l2", links=True)  # the compiler's memory is not the matter here

    def confine():
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))

    try:
        assert os.path.getsize("big.npy") >= 4 * limit
        line = "build big.npy -o big.jlann --metric l2 --threads 2"
        process = cli.start(line, env={"OPENBLAS_NUM_THREADS": "1"}, preexec_fn=confine)
        _, messages = process.communicate()
        assert process.returncode == 0, messages
        picks = np.arange(0, len(big), 10_007)
        np.testing.assert_array_equal(jlann.load("big.jlann").search(big[picks], k=1).ids[:, 0], picks)
    finally:
        for path in Path().glob("big.*"):
            path.unlink()
