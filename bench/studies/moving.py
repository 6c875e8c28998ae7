"""What it costs to move rows in and out: a build from faiss, a merge and an export, beside a build from .npy.

    python -m bench.studies.moving [--rows N]

Each command runs in a process of its own, without links, which would hide the reading behind a longer build. Peak
memory is the largest resident set, which counts the pages of mapped files too.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jlann
from bench.dataset import data_dir

DIM, LISTS = 128, 256


def made(rng: np.random.Generator, count: int) -> np.ndarray:
    """Rows around a thousand centres."""
    rows = rng.standard_normal((count, DIM), np.float32)
    rows *= np.linspace(1, 0.1, DIM, dtype=np.float32)
    rows += rng.standard_normal((1000, DIM), np.float32)[rng.integers(1000, size=count)]
    return rows


def prepare(folder: Path, count: int) -> None:
    """A faiss index with a tenth of its rows removed, and the rest as an array and as two jlann indexes."""
    import faiss

    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    rows, ids, kept = made(rng, count), rng.permutation(count) * 7, rng.permutation(count) >= count // 10
    old = faiss.index_factory(DIM, f"IDMap,IVF{LISTS},Flat")
    old.train(rows[: 40 * LISTS])
    old.add_with_ids(rows, ids)
    old.remove_ids(ids[~kept])
    faiss.write_index(old, str(folder / "old.faiss"))
    del old
    rows, ids = rows[kept], ids[kept]
    for name, half in zip("ab", np.array_split(np.arange(len(ids)), 2), strict=True):
        fields = {"year": 1990 + half % 35, "title": [f"Title {row}" for row in half]}
        jlann.Index.build(rows[half], "l2", ids=ids[half], metadata=fields, links=False).save(folder / f"{name}.jlann")
    np.save(folder / "rows.npy", rows)
    np.save(folder / "ids.npy", ids)


def cost(*words: object) -> tuple[float, float, float]:
    """A command's seconds, its seconds of CPU, and its peak memory in MB."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, "-m", "jlann", *map(str, words)], stderr=subprocess.PIPE) as process:
        said, (_, status, usage) = process.stderr.read(), os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(said.decode())
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def has_the_rows(path: Path, folder: Path) -> bool:
    index, ids, rows = jlann.load(path), np.load(folder / "ids.npy"), np.load(folder / "rows.npy", mmap_mode="r")
    parts = (slice(at, at + 50_000) for at in range(0, len(ids), 50_000))
    return np.array_equal(index.ids, ids) and all(np.array_equal(index.get(ids[part]), rows[part]) for part in parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    args = parser.parse_args()
    folder = data_dir() / f"moving-{args.rows}"
    if not (folder / "ids.npy").exists():  # in another process, since a child starts with its parent's peak memory
        (preparing := multiprocessing.get_context("spawn").Process(target=prepare, args=(folder, args.rows))).start()
        preparing.join()
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        plain, moved, merged = (Path(scratch, name) for name in ("plain", "moved", "merged"))
        build = "build", "--links", "no", "--metric", "l2", "-o"
        costs = {
            "build from `.npy`": cost(*build, plain, folder / "rows.npy"),
            "build from faiss": cost(*build, moved, folder / "old.faiss"),
            "merge two halves": cost(*build, merged, folder / "a.jlann", folder / "b.jlann"),
            "export to Parquet": cost("export", merged, "-o", Path(scratch, "rows.parquet")),
        }
        same = has_the_rows(moved, folder) and has_the_rows(merged, folder)
    print("| command | seconds | CPU seconds | peak MB |\n|---|---|---|---|")
    first = next(iter(costs.values()))
    for name, figures in costs.items():
        cells = (
            f"{x:,.{digits}f} ({x / base:.2f}×)" for x, base, digits in zip(figures, first, (1, 1, 0), strict=True)
        )
        print(f"| {name} | {' | '.join(cells)} |")
    print(f"\nThe ids and vectors from faiss and from the merge are {'' if same else 'NOT '}the original ones.")


if __name__ == "__main__":
    main()
