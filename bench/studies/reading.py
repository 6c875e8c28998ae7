"""Time and peak memory of `read_vectors`: GloVe text beside gensim, and a wide CSV beside pandas.

    python -m bench.reading [--rows 40000 400000]

Each reading runs in a new process. Time and memory are counted from after the reader's own import, to a float32 matrix
with its ids, and every reader's result is checked against the numbers that were written.
The default sizes take one to two minutes, most of it gensim's.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

BLOCK = 1000
FORMS = {"GloVe text": ("v.txt", 50, "gensim"), "wide CSV": ("v.csv", 100, "pandas")}

Reader = Callable[[str], tuple[np.ndarray, Any]]


def jlann_reader() -> Reader:
    from jlann import read_vectors

    return read_vectors


def gensim_reader() -> Reader:
    from gensim.models import KeyedVectors

    def read(path: str) -> tuple[np.ndarray, Any]:
        words = KeyedVectors.load_word2vec_format(path, no_header=True)
        return words.vectors, words.index_to_key

    return read


def pandas_reader() -> Reader:
    import pandas as pd

    def read(path: str) -> tuple[np.ndarray, Any]:
        names = pd.read_csv(path, nrows=0).columns[1:]
        table = pd.read_csv(path, index_col="id", dtype=dict.fromkeys(names, np.float32))
        return table.to_numpy(), table.index

    return read


READERS = {"jlann": jlann_reader, "gensim": gensim_reader, "pandas": pandas_reader}


def block(dim: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(BLOCK, dim)).astype(np.float32)


def write(path: Path, rows: int, dim: int) -> None:
    """One block of rows over and over, with ids of their own: five digits as GloVe has, or all as pandas writes."""
    is_csv = path.suffix == ".csv"
    separator, show = (",", str) if is_csv else (" ", "{:.5g}".format)
    lines = [separator.join(map(show, row)) for row in block(dim)]
    with path.open("w") as file:
        if is_csv:
            file.write(",".join(["id", *(f"d{column}" for column in range(dim))]) + "\n")
        file.writelines(f"w{row}{separator}{lines[row % BLOCK]}\n" for row in range(rows))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def read_once(reader: str, path: str, rows: int) -> dict[str, float]:
    read = READERS[reader]()
    before, start = peak_megabytes(), time.perf_counter()
    vectors, ids = read(path)
    figures = {"seconds": time.perf_counter() - start, "megabytes": peak_megabytes() - before}
    if len(vectors) != rows or ids[rows - 1] != f"w{rows - 1}":
        raise SystemExit(f"{reader} misread {path}")
    np.testing.assert_allclose(vectors[-1], block(vectors.shape[1])[(rows - 1) % BLOCK], rtol=1e-4)
    return figures


def measure(reader: str, path: Path, rows: int) -> dict[str, float]:
    command = [sys.executable, "-m", "bench.reading", "--once", reader, str(path), "--rows", str(rows)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def race(form: str, folder: Path, rows: int) -> None:
    name, dim, peer = FORMS[form]
    write(path := folder / name, rows, dim)
    measure("jlann", path, rows)  # fills the caches of files and of compiled code
    ours = measure("jlann", path, rows)
    results = {"jlann": ours} | ({peer: measure(peer, path, rows)} if find_spec(peer) else {})
    for reader, figures in results.items():
        print(
            f"| {form} | {rows:,} × {dim} | {path.stat().st_size / 1e6:.0f} | {rows * dim * 4 / 1e6:.0f} | {reader} "
            f"| {figures['seconds']:.2f} | {figures['seconds'] / ours['seconds']:.1f}× | {figures['megabytes']:.0f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, nargs="+", default=[40_000, 400_000])
    parser.add_argument("--once", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.once:
        print(json.dumps(read_once(args.once[0], args.once[1], args.rows[0])))
        return
    for _, _, peer in FORMS.values():
        if not find_spec(peer):
            print(f"{peer} is left out: pip install {peer}", file=sys.stderr)
    print("| form | shape | file, MB | vectors, MB | reader | seconds | time / jlann's | peak memory, MB |")
    print("|---|---|--:|--:|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for form in FORMS:
            for rows in args.rows:
                race(form, Path(folder), rows)


if __name__ == "__main__":
    main()
