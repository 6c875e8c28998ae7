"""What an index of so many real rows takes: `python -m bench.studies.sizes ROWS [CHOICE...]`.

A choice is options for the build, such as `storage=4bit,memory=12GB`, or `default`. Each is built and saved in a
process of its own, from a file of float16 rows of 128 numbers. Past ten million, the rows are made as they are read,
and 200 queries are measured in place of 1,000. Memory is the most that the build adds to what the system cannot page
out to a file. Queries ask for a recall of 0.95, one a call. It needs Linux.
"""

import argparse
import os
import re
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import jlann
from bench import large, own_memory, sets
from bench.dataset import Dataset, data_dir
from bench.makers import linux
from bench.report import describe, machine, records, say
from bench.runner import in_new_process
from bench.timing import one_by_one, timed
from jlann._file.mapping import release_pages
from jlann._segment.request import Request
from jlann._stages.state.scratch import DISK_WAITS

MOST_IN_A_FILE, FEWER_QUERIES = 10_000_000, 200
COLD_QUERIES = 100


def options_of(choice: str) -> dict[str, Any]:
    pairs = [pair.partition("=") for pair in choice.split(",") if pair != "default"]
    return {name: {"True": True, "False": False}.get(value, value) for name, _, value in pairs}


def build(count: int, choice: str, path: Path) -> tuple[dict[str, Any], np.ndarray]:
    """What it took, and the queries' true neighbours."""
    tempfile.tempdir = os.fspath(path.parent)  # the system's may be in memory
    if count > MOST_IN_A_FILE:
        nearest = large.Nearest(large.queries(FEWER_QUERIES))
        source, true = nearest.watching(linux.Windows("rows", count).batches()), nearest.ids
    else:
        source, true = large.rows_file(count), large.load(count).neighbours
    jlann.Index.build(large.queries())  # so that the kernels are loaded
    with own_memory.watched() as samples:
        cpu = time.process_time()
        seconds = timed(lambda: jlann.Index.build(source, progress=True, **options_of(choice)).save(path))[0]
    figures = {"build, s": seconds, "CPU s": time.process_time() - cpu, "memory, MB": max(samples) - samples[0]}
    return figures, true


def drop_pages(path: Path, start: int = 0, length: int = 0) -> None:
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), start, length, os.POSIX_FADV_DONTNEED)


def cold_megabytes(path: Path) -> float:
    """Read from the disk by opening a file and searching it once."""

    def read() -> int:
        return int(re.findall(r"read_bytes: (\d+)", Path("/proc/self/io").read_text())[0])

    query = large.queries(1)[0]
    for _ in range(2):  # the first time reads the kernels too
        drop_pages(path)
        before = read()
        jlann.load(path).search(query)
    return (read() - before) / 1e6


def from_disk(path: Path, queries: np.ndarray) -> dict[str, Any]:
    """With the pages of the vectors, which are the last array of the file, dropped before each query."""
    index = jlann.load(path)
    snapshot, seconds, waits = index._collection.snapshot, [], []
    vectors, plan = snapshot.rows.vectors.rows.base, snapshot.segment.plan(snapshot.view, Request(10, 0.95))
    index.search(queries)
    for query in queries[:COLD_QUERIES, None]:
        release_pages(vectors)
        drop_pages(path, path.stat().st_size - vectors.nbytes)
        spent, work = timed(lambda: plan.run(query, np.empty((1, 10), np.int64), np.empty((1, 10), np.float32)))  # noqa: B023
        seconds.append(spent)
        waits.append(work[DISK_WAITS])
    return {"from disk, µs": 1e6 * np.mean(seconds), "rounds of reads": np.mean(waits), "most rounds": max(waits)}


def search(path: Path, true: np.ndarray) -> dict[str, Any]:
    index, queries = jlann.load(path), large.queries(len(true))
    stored = index.search(queries, recall=1.0).distances[:, -1:]
    hits, originals = index.search(queries), Dataset("", "cosine", linux.Windows("rows", len(index)), queries, true)
    return {
        "links": "yes" if index.info()["linked"] else "no",
        "query, µs": 1e6 * min(one_by_one(index.search, queries).mean for _ in range(3)),
        "recall": f"{(hits.distances <= stored).mean():.3f}",
        "against the originals": f"{originals.recall(hits.ids, 10):.3f}",
    }


def measured(count: int, choice: str, folder: Path) -> dict[str, Any]:
    figures, true = in_new_process(build, count, choice, path := folder / f"{count}-{choice}.jlann")
    say(f"{choice}: {figures}")
    np.save(path.with_suffix(".true.npy"), true)
    figures |= {"file, MB": path.stat().st_size / 1e6, "first query reads, MB": in_new_process(cold_megabytes, path)}
    figures |= in_new_process(search, path, true)
    if jlann.load(path)._collection.snapshot.segment.fitted.model.is_paged:
        figures |= in_new_process(from_disk, path, large.queries())
    return {"choice": choice, **figures}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.sizes", description=__doc__)
    parser.add_argument("rows", type=lambda text: int(float(text)), metavar="ROWS", help="such as 1e6")
    parser.add_argument("choices", nargs="*", default=["default"], metavar="CHOICE")
    parser.add_argument("--folder", type=Path, help="keep the indexes here")
    args = parser.parse_args(argv)
    with tempfile.TemporaryDirectory(dir=data_dir()) as scratch:
        rows = [measured(args.rows, choice, args.folder or Path(scratch)) for choice in args.choices]
    print(f"{describe(machine())}; {args.rows:,} rows\n\n{records(rows)}")


if __name__ == "__main__":
    sets.run(main)
