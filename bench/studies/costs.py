"""What a default index costs besides its query time: `python -m bench.costs [MEASURE...] [--sets SET...]`.

Each set's index is built once, in a new process, and serves all the measures.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import jlann
from bench import sets
from bench.cache import timed_build
from bench.contenders import Contender, Flat, IvfPq, Jlann
from bench.contenders.jlann import warm_up
from bench.dataset import Dataset
from bench.report import cores, describe, figure, machine, say, section, share
from bench.results import RECALLS, spell
from bench.runner import in_new_process
from bench.timing import duration, in_turns, latency, timed

Rows = Iterator[dict[str, Any]]  # of a table, keyed by column
STATUS = Path("/proc/self/status")


def _resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+) kB", STATUS.read_text())[0])


def _build(path: Path, rows: int, folder: Path) -> dict[str, Any]:
    """Build on the first rows of a set and save; on Linux, also say how far the resident memory rose."""
    data = Dataset.read(path, queries=100)
    contender = Jlann(data.first_rows(rows))
    contender.warm_up()
    if not STATUS.exists():
        return {**timed_build(contender, cores(), folder), "peak": None}
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = _resident("VmRSS")
    return {**timed_build(contender, cores(), folder), "peak": (_resident("VmHWM") - before) / 1e6}


class Subject:
    """A set and its default index, which is built when first needed."""

    def __init__(self, path: Path, data: Dataset, folder: Path) -> None:
        self.path, self.whole, self.data, self.folder = path, data, data.first_queries(1000), folder
        self.file, self.queries = folder / "index", list(self.data.test)

    @cached_property
    def build(self) -> dict[str, Any]:
        self.folder.mkdir(exist_ok=True)
        return in_new_process(_build, self.path, len(self.data.train), self.folder)

    @cached_property
    def index(self) -> Any:
        _ = self.build
        return jlann.load(self.file, mmap=False)

    def recall(self, **setting: Any) -> float:
        return self.data.recall(self.index.search(self.data.test, 10, **setting).ids, 10)

    def latency(self, **setting: Any) -> Callable[[], float]:
        return latency(partial(self.index.search, **setting), self.queries, budget=1)


def threads(subject: Subject) -> Rows:
    """A batch of 1,000 at recall=0.95, on two threads against one: the medians of 60 turns."""
    search = partial(subject.index.search, subject.data.test, 10, recall=0.95)
    # Not the best times: on a shared host, one core has a quiet moment far more often than two have.
    turns = [[timed(partial(search, threads=count))[0] for count in (1, 2)] for _ in range(60)]
    one, two = len(subject.queries) / np.median(turns, axis=0)
    yield {"one thread, QPS": one, "two threads, QPS": two, "ratio": figure(two / one, "×")}


def build(subject: Subject) -> Rows:
    """Build time on all cores, calibration included, against faiss IVF-PQ fast scan, in turns."""
    warm_up(subject.data)
    (options,) = IvfPq.builds(subject.data)

    def seconds(make: Callable[[], Contender]) -> float:
        with tempfile.TemporaryDirectory() as folder:
            return timed_build(make(), cores(), Path(folder))["seconds"]

    makers = partial(Jlann, subject.data), partial(IvfPq, subject.data, **options)
    ours, theirs = in_turns({make: partial(seconds, make) for make in makers}, budget=20).values()
    yield {"jlann, s": ours, "faiss, s": theirs, "times as fast": figure(theirs / ours, "×")}


def exact(subject: Subject) -> Rows:
    """recall=1.0 on a batch of 1,000 against faiss Flat, on all cores."""
    flat, queries = Flat(subject.data), subject.data.test
    flat.build(cores())
    ours = partial(subject.index.search, k=10, recall=1.0, threads=cores())
    recall = subject.data.recall(ours(queries[:100]).ids, 10)
    calls = {"jlann": partial(ours, queries), "faiss": partial(flat.batch(10, cores()), flat.prepare(queries))}
    seconds = in_turns({name: duration(call) for name, call in calls.items()}, budget=3)
    speeds = {f"{name}, QPS": len(queries) / each for name, each in seconds.items()}
    yield {**speeds, "ratio": figure(seconds["faiss"] / seconds["jlann"], "×"), "recall": f"{recall:.4f}"}


def file(subject: Subject) -> Rows:
    """The file, and how much of it is not the stored vectors."""
    size, vectors, floats = subject.build["bytes"], subject.index.info()["vector_bytes"], subject.data.train.nbytes
    yield {
        "float32 data, MB": floats / 1e6,
        "file, MB": size / 1e6,
        "stored vectors, MB": vectors / 1e6,
        "the rest, of the float32 data": share(size - vectors, floats),
    }


def memory(subject: Subject) -> Rows:
    """Peak resident memory of a build and save, beyond the input and the loaded kernels."""
    peak, size = subject.build["peak"], subject.build["bytes"] / 1e6
    yield {"peak, MB": peak, "finished index, MB": size, "difference, MB": None if peak is None else peak - size}


def _python(code: str, *arguments: Any, **environment: str) -> Callable[[], float]:
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return duration(partial(subprocess.run, command, env={**os.environ, **environment}, check=True))


def start(subject: Subject) -> Rows:
    """A new process that imports jlann, maps the index and answers one query, kernels cached."""
    _ = subject.build
    np.save(query := subject.folder / "query.npy", subject.queries[0])
    code = "import sys, jlann, numpy; jlann.load(sys.argv[1]).search(numpy.load(sys.argv[2]))"
    seconds = in_turns({"jlann": _python(code, subject.file, query), "numba": _python("import numba")}, rounds=4)
    ours, numba = seconds.values()
    yield {"jlann, s": ours, "import numba, s": numba, "ratio": figure(ours / numba, "×")}


def compiling(subject: Subject) -> Rows:
    """The first build and search ever (20,000 rows of the first set), against the same with the kernels cached."""
    np.save(rows := subject.folder / "rows.npy", subject.data.train[:20_000])
    code = "import sys, jlann, numpy; x = numpy.load(sys.argv[1]); jlann.Index.build(x, sys.argv[2]).search(x[0])"
    with tempfile.TemporaryDirectory() as empty:
        run = _python(code, rows, subject.data.metric, JLANN_CACHE_DIR=empty)
        first, second = run(), run()
    yield {"first run, s": first, "second run, s": second, "compiling, s": first - second}


def scale(subject: Subject) -> Rows:
    """All the rows against the first tenth of them, at recall=0.95 (sets of a million rows or more)."""
    if (rows := len(subject.data.train)) < 1_000_000:
        return
    tenth = Subject(subject.path, subject.data.first_rows(rows // 10), subject.folder / "tenth")
    seconds = in_turns({each: each.latency(recall=0.95) for each in (tenth, subject)}, rounds=12)
    for each in (tenth, subject):
        yield {
            "rows": f"{len(each.data.train):,}",
            "build, s": each.build["seconds"],
            "build, ratio": figure(each.build["seconds"] / tenth.build["seconds"], "×"),
            "query, µs": seconds[each] * 1e6,
            "query, ratio": figure(seconds[each] / seconds[tenth], "×"),
            "recall": f"{each.recall(recall=0.95):.3f}",
        }


def recall(subject: Subject) -> Rows:
    """Recall on all test queries, for each recall= asked. Bold: more than 0.01 short (0.005 at 0.99)."""
    data = subject.whole
    for k in (k for k in (1, 10, 100) if k <= data.neighbours.shape[1]):
        row: dict[str, Any] = {"k": k}
        for asked, slack in ((0.8, 0.01), (0.9, 0.01), (0.95, 0.01), (0.99, 0.005)):
            got = data.recall(subject.index.search(data.test, k, recall=asked).ids, k)
            row[str(asked)] = f"{got:.3f}" if got >= asked - slack else f"**{got:.3f}**"
        yield row


def overshoot(subject: Subject) -> Rows:
    """Time at recall=r against the cheapest recall= or probes= that reaches r on the test queries."""
    choices = {
        "recall": np.unique((1 - np.geomspace(0.5, 0.001, 63)).round(4)).tolist(),
        "probes": np.unique(np.geomspace(1, subject.index.info()["bucket_count"], 63).round().astype(int)).tolist(),
    }
    for asked in RECALLS:
        rivals = {}
        for name, values in choices.items():
            settings = [{name: value} for value in values]
            place = bisect_left(settings, asked, key=lambda setting: subject.recall(**setting))
            if place < len(settings):
                rivals[spell(settings[place])] = subject.latency(**settings[place])
        seconds = in_turns({"asked": subject.latency(recall=asked), **rivals}, rounds=12, budget=1.5)
        cheapest = min(rivals, key=seconds.__getitem__, default=None)
        yield {
            "asked": f"{asked:.2f}",
            "got": f"{subject.recall(recall=asked):.3f}",
            "µs": seconds["asked"] * 1e6,
            "cheapest": cheapest,
            "its µs": cheapest and seconds[cheapest] * 1e6,
            "ratio": cheapest and figure(seconds["asked"] / seconds[cheapest], "×"),
        }


def memory_bandwidth() -> float:
    """Bytes a second that one thread reads from an array far larger than any cache: the best of two ways."""
    floats = np.ones(1 << 27, np.float32)
    with threadpool_limits(1):
        reads = (floats.view(np.int32).max, partial(np.dot, floats, floats))
        return floats.nbytes / min(timed(read)[0] for read in reads for _ in range(3))


def scan(subject: Subject) -> Rows:
    """Where a query's work goes, and code bytes over the whole query's time, beside one thread's memory bandwidth."""
    bandwidth = memory_bandwidth()
    seconds = in_turns({asked: subject.latency(recall=asked) for asked in (0.95, 0.99)}, rounds=12, budget=1)
    for asked, each in seconds.items():
        works = [subject.index.explain(query, k=10, recall=asked) for query in subject.queries]
        keys = ("buckets_probed", "codes_scanned", "vectors_reranked", "bytes_scanned")
        buckets, codes, reranked, scanned = (float(np.mean([work[key] for work in works])) for key in keys)
        yield {
            "recall=": f"{asked:.2f}",
            "µs": each * 1e6,
            "buckets": buckets,
            "codes": codes,
            "reranked": reranked,
            "scanned, GB/s": scanned / each / 1e9,
            "memory, GB/s": bandwidth / 1e9,
        }


MEASURES = {
    measure.__name__: measure
    for measure in (build, memory, file, threads, exact, start, compiling, scale, recall, overshoot, scan)
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.costs", description=__doc__)
    parser.add_argument("measures", nargs="*", metavar="MEASURE", help=f"any of {', '.join(MEASURES)} (all)")
    parser.add_argument("--sets", nargs="+", default=sets.DENSE, metavar="SET", help="(the nine dense sets)")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.measures if name not in MEASURES]:
        parser.error(f"unknown measure {unknown[0]!r}: choose from {', '.join(MEASURES)}")
    tables: dict[str, list[dict[str, Any]]] = {name: [] for name in args.measures or MEASURES}
    try:
        for path in [sets.fetch(name) for name in args.sets]:
            with tempfile.TemporaryDirectory() as folder:
                subject = Subject(path, Dataset.read(path), Path(folder))
                for name, rows in tables.items():
                    if name != "compiling" or not rows:
                        say(f"{subject.data.name}: {name}")
                        rows += [{"set": subject.data.name, **row} for row in MEASURES[name](subject)]
    finally:  # an interrupted run still shows what it has measured
        print(describe(machine()) + "\n")
        for name, rows in tables.items():
            if rows:
                print(section(MEASURES[name], rows))


if __name__ == "__main__":
    sets.run(main)
