"""Ten million rows against one million, and a query on a file that is not in memory: `python -m bench.scale`.

The rows are made: each is the sum of two rows of a real set, and each query the sum of two of its queries.
"""

import argparse
import gc
import json
import os
import re
import struct
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jlann
from bench import sets
from bench.contenders.jlann import warm_up
from bench.dataset import Dataset, data_dir, distances, exact_neighbours
from bench.report import describe, figure, machine, say, section
from bench.timing import in_turns, latency, one_by_one, timed

Rows = Iterator[dict[str, Any]]  # of a table, keyed by column
QUERIES, COLD_QUERIES = 300, 10
CHUNK = 250_000  # rows made, or searched exactly, at a time
IO_COUNTERS = Path("/proc/self/io")


def sums(rows: np.ndarray, count: int, seed: int) -> np.ndarray:
    rng, made = np.random.default_rng(seed), np.empty((count, rows.shape[1]), np.float32)
    for start in range(0, count, CHUNK):
        part = made[start : start + CHUNK]
        first, second = rng.integers(len(rows), size=(2, len(part)))
        np.add(rows[first], rows[second], out=part)
    return made


def solved(name: str, metric: str, rows: np.ndarray, queries: np.ndarray) -> Dataset:
    """Ten true neighbours a query, chunk by chunk so that the rows are never copied."""
    starts = range(0, len(rows), CHUNK)
    found = np.hstack([start + exact_neighbours(rows[start : start + CHUNK], queries, metric, 10) for start in starts])
    apart = [distances(rows[ids], query, metric) for ids, query in zip(found, queries, strict=True)]
    return Dataset(name, metric, rows, queries, np.take_along_axis(found, np.argsort(apart, kind="stable")[:, :10], 1))


def growth(sizes: list[Dataset], file: Path) -> Rows:
    """The build on all cores, and one query a call at recall=0.95, in turns."""
    warm_up(sizes[0])
    builds = {}
    for data in sizes:
        say(f"building on {len(data.train):,} rows")
        builds[data] = timed(partial(jlann.Index.build, data.train, metric=data.metric))
    searches = {data: partial(index.search, k=10, recall=0.95) for data, (_, index) in builds.items()}
    seconds = in_turns({data: latency(searches[data], list(data.test)) for data in sizes}, rounds=12, budget=3)
    for data, (build_seconds, index) in builds.items():
        works = [index.explain(query, k=10, recall=0.95) for query in data.test]
        yield {
            "rows": f"{len(data.train):,}",
            "build, s": build_seconds,
            "build, ratio": figure(build_seconds / builds[sizes[0]][0], "×"),
            "query, µs": seconds[data] * 1e6,
            "query, ratio": figure(seconds[data] / seconds[sizes[0]], "×"),
            "recall": f"{data.recall(searches[data](data.test).ids, 10):.3f}",
            "codes scanned": float(np.mean([work["codes_scanned"] for work in works])),
            "rows measured": float(np.mean([work["vectors_reranked"] for work in works])),
        }
    builds[sizes[-1]][1].save(file)


def _bytes_read() -> int:
    return int(re.findall(r"^read_bytes: (\d+)", IO_COUNTERS.read_text(), re.MULTILINE)[0])


def _vectors_in(file: Path) -> tuple[int, int]:
    """The offset and length of the stored vectors, as docs/file-format.md lays them out."""
    with file.open("rb") as stream:
        (header_size,) = struct.unpack("<12xI12x", stream.read(28))
        vectors = json.loads(stream.read(header_size))["arrays"]["vectors"]
        return stream.tell() + vectors["offset"], int(np.prod(vectors["shape"]))


def _drop(file: Path, offset: int = 0, length: int = 0) -> None:
    """Drop part of a file, or all of it, from the page cache. Pages that an index still maps would stay."""
    gc.collect()
    with file.open("rb") as stream:
        os.posix_fadvise(stream.fileno(), offset, length, os.POSIX_FADV_DONTNEED)


def _read_through(file: Path) -> None:
    with file.open("rb") as stream:
        while stream.read(1 << 24):
            pass


def _first_query(file: Path, query: np.ndarray) -> tuple[int, float]:
    """The bytes read from disk, and the seconds, of a newly mapped index's first query."""
    search = partial(jlann.load(file).search, k=10, recall=0.95)
    before = _bytes_read()
    seconds, _ = timed(partial(search, query))
    return _bytes_read() - before, seconds


def disk(file: Path, queries: np.ndarray) -> Rows:
    """What a query at recall=0.95 reads from disk, with more and more of the mapped file in the page cache."""
    _first_query(file, queries[-1])  # loads the kernels
    for cached, dropped in (("nothing", (0, 0)), ("all but the vectors", _vectors_in(file))):
        costs = []
        for query in queries[:COLD_QUERIES]:
            _drop(file, *dropped)
            costs.append(_first_query(file, query))
        read, seconds = np.mean(costs, axis=0)
        yield {"in memory": cached, "read, MB": read / 1e6, "query, µs": seconds * 1e6}
        _read_through(file)
    indexes = {"the whole file": jlann.load(file), "a copy (`mmap=False`)": jlann.load(file, mmap=False)}
    searches = {cached: partial(index.search, k=10, recall=0.95) for cached, index in indexes.items()}
    warm = in_turns({cached: latency(search, list(queries)) for cached, search in searches.items()}, 12, budget=3)
    for cached, search in searches.items():
        before = _bytes_read()
        one_by_one(search, list(queries))
        yield {
            "in memory": cached,
            "read, MB": (_bytes_read() - before) / len(queries) / 1e6,
            "query, µs": warm[cached] * 1e6,
        }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.scale", description=__doc__)
    parser.add_argument("--set", default="glove6b", help="whose rows are summed (glove6b)")
    parser.add_argument("--rows", type=int, default=10_000_000, help="of the larger index (10,000,000)")
    args = parser.parse_args(argv)
    real = sets.load(args.set)
    say(f"making {args.rows:,} rows, and finding the true neighbours")
    rows, queries = sums(real.train, args.rows, seed=0), sums(real.test, QUERIES, seed=1)
    sizes = [solved(real.name, real.metric, rows[:count], queries) for count in (args.rows // 10, args.rows)]
    print(f"Made rows: sums of two rows of {real.name}. {describe(machine())}\n")
    data_dir().mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=data_dir()) as folder:  # the usual folder may be held in memory
        file = Path(folder, "index")
        print(section(growth, list(growth(sizes, file))), flush=True)
        del rows, sizes
        if IO_COUNTERS.exists():
            print(section(disk, list(disk(file, queries))))
            print(f"The file has {figure(file.stat().st_size / 1e6)} MB.")
        else:
            print(f"Reads from disk are not measured: this system has no {IO_COUNTERS}.")


if __name__ == "__main__":
    sets.run(main)
