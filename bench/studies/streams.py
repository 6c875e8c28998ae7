"""The peak memory of a build from Parquet, CSV and a generator, beside that from .npy.

    python -m bench.studies.streams [--rows N]

Each build runs in a process of its own, without links, and saves its index. Its own memory is what the system cannot
page out to a file, sampled every 5 ms. The resident set counts the pages of scratch files too. It needs Linux.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jlann
from bench import own_memory
from bench.dataset import data_dir
from bench.runner import in_new_process
from bench.studies.moving import DIM

BATCH = 10_000
CASES = (
    ".npy",
    "generator",
    "Parquet, with ids",
    "CSV, with ids",
    "Parquet, with ids and fields",
    "added to 5,000 rows",
)


def batches(count: int) -> Iterator[np.ndarray]:
    """Rows around a thousand centres."""
    rng = np.random.default_rng(0)
    centres, spreads = rng.standard_normal((1000, DIM), np.float32), np.linspace(1, 0.1, DIM, dtype=np.float32)
    for size in (min(BATCH, count - start) for start in range(0, count, BATCH)):
        yield rng.standard_normal((size, DIM), np.float32) * spreads + centres[rng.integers(1000, size=size)]


def prepare(folder: Path, count: int) -> None:
    import pyarrow as pa
    from pyarrow import csv, parquet

    folder.mkdir(parents=True, exist_ok=True)
    rows, ids = np.concatenate(list(batches(count))), np.arange(count) * 7
    fields = {"year": 1990 + ids % 35, "title": [f"Title {id}" for id in ids]}
    vectors = pa.FixedSizeListArray.from_arrays(rows.ravel(), DIM)
    parquet.write_table(pa.table({"id": ids, **fields, "embedding": vectors}), folder / "rows.parquet")
    csv.write_csv(pa.table({"id": ids, **{f"d{at}": rows[:, at] for at in range(DIM)}}), folder / "rows.csv")
    np.save(folder / "rows.npy", rows)


def build(case: str, folder: Path, count: int) -> Any:
    if case.startswith("added"):
        index = jlann.Index.build(next(batches(5000)), "l2", links=False)
        index.add(batches(count))
        return index
    source = batches(count) if case == "generator" else folder / f"rows.{case.split(',')[0].strip('.').lower()}"
    return jlann.Index.build(source, "l2", metadata=["title", "year"] if "fields" in case else None, links=False)


def cost(case: str, folder: Path, count: int) -> tuple[float, float, float]:
    """Its own peak memory and its peak resident set in MB, and its seconds of CPU."""
    with own_memory.watched() as samples, tempfile.TemporaryDirectory(dir=folder) as scratch:
        tempfile.tempdir = scratch  # the system's may be in memory
        (index := build(case, folder, count)).save(Path(scratch, "index"))
    figures = max(samples), own_memory.megabytes("VmHWM"), time.process_time()
    assert np.array_equal(index.get(index.ids[-100:]), np.load(folder / "rows.npy", mmap_mode="r")[-100:])
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    count = parser.parse_args().rows
    folders = {size: data_dir() / f"streams-{size}" for size in (2 * BATCH, count)}
    for size, folder in folders.items():
        if not (folder / "rows.npy").exists():
            in_new_process(prepare, folder, size)
    for case in ("CSV", "added"):  # so that no kernel is compiled in a build that counts
        in_new_process(cost, case, folders[2 * BATCH], 2 * BATCH)
    print("| source | own memory, MB | resident set, MB | CPU seconds |\n|---|---|---|---|")
    first = None
    for case in CASES:
        figures = in_new_process(cost, case, folders[count], count)
        first = first or figures
        cells = (f"{x:,.0f} ({x / base:.2f}×)" for x, base in zip(figures, first, strict=True))
        print(f"| {case} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
