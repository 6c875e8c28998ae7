"""Writes through `jlann.open`, and how long they and the searches beside them take while an index is refitted."""

import argparse
import os
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

import jlann
from bench import sets
from bench.dataset import Dataset, data_dir
from bench.report import describe, figure, machine, say, section, share
from bench.timing import duration, in_turns, latency, timed

STEP = 500  # rows a call
CHECKS = 9  # of recall, in the course of a run
Rows = Iterator[dict[str, Any]]


class Study:
    """A set's rows in random order, and what several parts need of them."""

    def __init__(self, data: Dataset, rows: int, folder: Path, seconds: float) -> None:
        self.rows = data.train[np.random.default_rng(0).permutation(len(data.train))[:rows]]
        self.queries, self.metric, self.folder, self.seconds = data.test, data.metric, folder, seconds
        warm = self.build(self.rows[:5000])  # loads the kernels
        warm.add(self.rows[:10])
        self.recall(warm)

    def build(self, rows: np.ndarray) -> Any:
        return jlann.Index.build(rows, self.metric)

    @cached_property
    def fresh(self) -> tuple[float, Any]:
        """An index of all the rows, and the seconds that it took."""
        return timed(partial(self.build, self.rows))

    def file(self, name: str) -> Path:
        (path := self.folder / name).unlink(missing_ok=True)
        self.fresh[1].save(path)
        return path

    def new_rows(self) -> Iterator[np.ndarray]:
        """Endless batches of rows like the set's, but not copies: each has one number from another row."""
        rng = np.random.default_rng(1)
        while True:
            rows, others = self.rows[rng.integers(len(self.rows), size=(2, STEP))]
            column = rng.integers(rows.shape[1])
            rows[:, column] = others[:, column]
            yield rows

    def recall(self, index: Any) -> float:
        return index.evaluate(self.queries)["recall"]

    def against(self, index: Any, fresh: Any, snapshots: list[Any]) -> dict[str, Any]:
        """Compare the speed of the index as the last write left it, and after the refits that follow by themselves."""
        *past, at_once = map(self.frozen, snapshots)
        index._collection.finish_merge()
        seconds = in_turns({one: latency(one.search, list(self.queries)) for one in (at_once, index, fresh)}, 5)
        return {
            "QPS at once, against fresh": figure(seconds[fresh] / seconds[at_once], "×"),
            "when refits have ended": figure(seconds[fresh] / seconds[index], "×"),
            "lowest recall": f"{min(map(self.recall, [*past, at_once, index])):.3f}",
            "fresh recall": f"{self.recall(fresh):.3f}",
        }

    def run(self, index: Any, calls: list[Any]) -> tuple[np.ndarray, list[Any]]:
        """The seconds of each call, back to back, and the snapshots at some points between them.

        Recall is measured on those afterwards: a pause would give refits time for nothing.
        """
        seconds, snapshots = [], []
        for some in np.array_split(np.arange(len(calls)), CHECKS):
            seconds += [timed(calls[number])[0] for number in some]
            snapshots.append(index._collection.snapshot)
        return np.array(seconds), snapshots

    def frozen(self, snapshot: Any) -> Any:
        index = jlann.Index(self.rows.shape[1], self.metric)
        index._collection.snapshot = snapshot
        return index


def committing(study: Study) -> Rows:
    """One durable add of one row, against appending as many bytes to a file and syncing it. Medians, in µs."""
    path, ours, theirs = study.file("committing"), [], []
    with jlann.open(path) as index, open(study.folder / "plain", "ab", buffering=0) as plain:

        def append(raw: bytes) -> None:
            plain.write(raw)
            os.fsync(plain.fileno())

        for row in next(study.new_rows()):
            before = index._collection.disk.file.position.length
            ours.append(timed(partial(index.add, row))[0])
            theirs.append(
                timed(partial(append, bytes(size := max(index._collection.disk.file.position.length - before, 0))))[0]
            )
    add, sync = 1e6 * float(np.median(ours)), 1e6 * float(np.median(theirs))
    yield {"bytes": size, "add": add, "append and sync": sync, "times as long": figure(add / sync, "×")}


def growing(study: Study, durable: bool = False) -> Rows:
    """An index in memory grows tenfold by adds of 500 rows, against one build of all the rows; recall=0.95."""
    first, (build, fresh) = len(study.rows) // 10, study.fresh
    index = study.build(study.rows[:first])
    if durable:
        index.save(path := study.folder / "growing")
        index, fresh = jlann.open(path), jlann.load(study.file("fresh"))
    calls = [partial(index.add, study.rows[at : at + STEP]) for at in range(first, len(study.rows), STEP)]
    seconds, snapshots = study.run(index, calls)
    yield {
        "build, s": build,
        "median add, ms": 1e3 * float(np.median(seconds)),
        "slowest add, ms": 1e3 * float(seconds.max()),
        "slowest, of a build": share(seconds.max(), build),
        "all, against a build": figure(seconds.sum() / build, "×"),
        **study.against(index, fresh, snapshots),
    }
    index.close()


def growing_on_disk(study: Study) -> Rows:
    """The same growth through `jlann.open`."""
    return growing(study, durable=True)


def replacing(study: Study) -> Rows:
    """An index of half the rows has each replaced by one of the other half, 500 a call, one topic after another."""
    half = len(study.rows) // 2
    index, later = study.build(study.rows[:half]), study.rows[half : 2 * half]
    later = later[np.argsort(jlann.kmeans(later, 50)[1], kind="stable")]
    batches = np.split(np.arange(half), range(STEP, half, STEP))
    build, fresh = timed(partial(study.build, later))
    seconds, snapshots = study.run(index, [partial(index.upsert, later[ids], ids) for ids in batches])
    yield {
        "rows": f"{half:,}",
        "slowest upsert, ms": 1e3 * float(seconds.max()),
        "all, against a build": figure(seconds.sum() / build, "×"),
        **study.against(index, fresh, snapshots),
    }


def searching(study: Study) -> Rows:
    """Percentiles of one search, in µs, while another thread makes durable adds as fast as it can."""

    def latencies(index: Any, seconds: float) -> np.ndarray:
        found, end = [], time.monotonic() + seconds
        while time.monotonic() < end:
            found += [timed(partial(index.search, query))[0] for query in study.queries[:500]]
        return 1e6 * np.percentile(found, [50, 99, 99.9])

    def write(index: Any, step: int, done: threading.Event) -> None:
        for rows in study.new_rows():
            for at in range(0, STEP, step):
                if done.is_set():
                    return
                index.add(rows[at : at + step])

    for step in (1, STEP):
        index, done = jlann.open(study.file("searching")), threading.Event()
        latencies(index, study.seconds / 20)  # pages the file in
        alone, before = latencies(index, study.seconds / 5), len(index)
        (writer := threading.Thread(target=write, args=(index, step, done))).start()
        try:
            beside = latencies(index, study.seconds)
        finally:
            done.set()
            writer.join()
            index._collection.close_log()
        yield {
            "rows a call": step,
            "rows added": f"{len(index) - before:,}",
            "alone: 50th / 99th / 99.9th": " / ".join(map(figure, alone)),
            "beside the writer": " / ".join(map(figure, beside)),
            "99th, against alone": figure(beside[1] / alone[1], "×"),
        }


def opening(study: Study) -> Rows:
    """Opening a file whose log has 10,000 adds of one row (fewer if they would be folded), against an empty log; ms."""
    logged, calls = study.file("logged"), min(10_000, len(study.rows) // 100)
    plain, batches = shutil.copy(logged, study.folder / "unlogged"), study.new_rows()
    with jlann.open(logged) as index:
        for row in np.vstack([next(batches) for _ in range(0, calls, STEP)])[:calls]:
            index.add(row)
        assert index._collection.disk.file.logged_rows == calls
    for name, call in {"open": jlann.open, "open and search": lambda p: jlann.open(p).search(study.queries[0])}.items():
        seconds = in_turns({path: duration(partial(call, path)) for path in (plain, logged)}, 7)
        yield {
            "to": name,
            "logged calls": f"{calls:,}",
            "with none": 1e3 * seconds[plain],
            "with them": 1e3 * seconds[logged],
            "times as long": figure(seconds[logged] / seconds[plain], "×"),
        }


PARTS = {part.__name__: part for part in (committing, opening, searching, growing, growing_on_disk, replacing)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.durable", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"({', '.join(PARTS)})")
    parser.add_argument("--set", default="photosift", help="(%(default)s)")
    parser.add_argument("--rows", type=int, default=1_000_000, help="(%(default)s)")
    parser.add_argument("--seconds", type=float, default=20, help="of searching beside each writer (%(default)s)")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    data = sets.load(args.set, 1000)
    with tempfile.TemporaryDirectory(dir=data_dir()) as folder:  # the system's own may be in memory, and never sync
        study = Study(data, args.rows, Path(folder), args.seconds)
        print(f"{describe(machine())}; {len(study.rows):,} rows of {data.name}\n")
        for name in args.parts or PARTS:
            say(name)
            print(section(PARTS[name], list(PARTS[name](study))), flush=True)


if __name__ == "__main__":
    sets.run(main)
