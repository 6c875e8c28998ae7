"""What writes cost, and what they cost searches. With --beside, an earlier version takes turns with this one."""

import argparse
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np

import jlann
from bench import sets
from bench.checkouts import Call, version_in
from bench.dataset import Dataset, data_dir
from bench.front import qps_at
from bench.report import describe, figure, machine, say, section
from bench.studies.sparse import tf_idf
from bench.timing import in_turns, one_by_one, timed

STEP = 500  # rows a call
ASKED = (0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.99)
Rows = Iterator[dict[str, Any]]


class Study(NamedTuple):
    versions: dict[str, Call]
    folder: Path
    args: argparse.Namespace

    def each(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """A function's result in each version. It is given a file name of that version's own."""
        return {name: call(function, self.folder / name, *arguments) for name, call in self.versions.items()}

    def least(self, rounds: int, function: Callable[..., float], *arguments: Any) -> dict[str, float]:
        measures = {
            name: partial(call, function, self.folder / name, *arguments) for name, call in self.versions.items()
        }
        return in_turns(measures, rounds)


class Point(NamedTuple):
    recall: float
    seconds: float


# What runs in each version's process. It uses the public interface alone.

held: dict[str, Any] = {}


@cache
def _data(name: str) -> Dataset:
    return sets.load(name, 1000)


def _points(index: Any, data: Dataset) -> dict[float, float]:
    """The two values of `recall=` whose measured recalls lie on either side of 0.95."""
    reached: dict[float, float] = {}
    for asked in ASKED:
        reached[asked] = data.recall(index.search(data.test, recall=asked).ids, 10)
        if reached[asked] >= 0.95:
            break
    return dict(list(reached.items())[-2:])


def _seconds_at(index: Any, data: Dataset, points: dict[float, float]) -> float:
    """Of one query, at a measured recall of 0.95."""
    timings = {asked: one_by_one(partial(index.search, recall=asked), list(data.test)).mean for asked in points}
    return 1 / (qps_at([Point(points[asked], timings[asked]) for asked in points], 0.95) or np.nan)


def _prepare_set(path: Path, name: str) -> None:
    held.clear(), _data.cache_clear()
    if not (file := path.with_name(f"{path.name}-{name}.jlann")).exists():
        index = jlann.Index.build(_data(name).train, _data(name).metric)
        if _data(name).learn is not None:
            index.calibrate(_data(name).learn)
        index.save(file)
    held.update(index=(index := jlann.load(file, mmap=False)), points=_points(index, _data(name)))


def _time_set(_: Path, name: str) -> float:
    return _seconds_at(held["index"], _data(name), held["points"])


def _written_bytes() -> int:
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def _grow(path: Path, name: str, rows: int, durable: bool) -> dict[str, Any]:
    train, metric = _data(name).train[:rows], _data(name).metric
    index = jlann.Index.build(train[:5000], metric)
    index.add(train[:STEP])  # which loads the kernels
    index = jlann.Index.build(train[: len(train) // 10], metric)
    if durable:
        index.save(path)
        index = jlann.open(path)
    before = _written_bytes()
    seconds = [timed(partial(index.add, train[at : at + STEP]))[0] for at in range(len(index), len(train), STEP)]
    closing = timed(index.close if durable else partial(index.save, path))[0]
    found = {"slowest add, ms": 1e3 * max(seconds), "all adds, s": sum(seconds)}
    if durable:
        found["closing, s"] = closing
        found["bytes written, against the file"] = figure((_written_bytes() - before) / path.stat().st_size, "×")
    return found


def _log(path: Path, name: str, rows: int) -> float:
    """Make a file with 10,000 logged calls, and one with none. Returns the median seconds of a call."""
    data = _data(name)
    held["query"] = data.test[0]
    calls = min(10_000, len(data.train[:rows]) // 100)
    jlann.Index.build(data.train[:rows][calls:], data.metric).save(path)
    with jlann.open(shutil.copy(path, path.with_suffix(".logged"))) as index:
        return float(np.median([timed(partial(index.add, row))[0] for row in data.train[:calls]]))


def _open(path: Path, suffix: str, searched: bool) -> float:
    start, index = time.perf_counter(), jlann.open(path.with_suffix(suffix))
    if searched:
        index.search(held["query"])
    return time.perf_counter() - start


def _name_rows(path: Path, name: str, rows: int) -> None:
    train = _data(name).train[:rows]
    ids = [f"https://example.org/{row}" for row in range(len(train))]
    jlann.Index.build(train, _data(name).metric, ids=ids).save(path.with_suffix(".named"))


def _search_subset(path: Path, name: str, size: int) -> tuple[float, float]:
    """The median seconds of a search through a subset: steady, and straight after an add."""
    index, queries = jlann.load(path.with_suffix(".named")), _data(name).test
    subset = index.subset(np.random.default_rng(0).choice(index.ids, size, replace=False))
    search, after = partial(index.search, allow=subset), []
    steady = [timed(partial(search, query))[0] for query in queries[:500]]
    for number, query in enumerate(queries[500:700]):
        index.add(query, f"new {number}")
        after.append(timed(partial(search, query))[0])
    return float(np.median(steady[300:])), float(np.median(after))


def _build_sparse(_: Path, rows: Any) -> float:
    return timed(lambda: jlann.Index.build(rows).search(rows[[0]]))[0]


def _search_beside_writer(path: Path, name: str, step: int) -> dict[str, str]:
    data, done = _data(name), threading.Event()

    def percentiles(seconds: float) -> str:
        found, end = [], time.monotonic() + seconds
        while time.monotonic() < end:
            found += [timed(partial(index.search, query))[0] for query in data.test[:500]]
        return " / ".join(map(figure, 1e6 * np.percentile(found, [50, 99])))

    def write() -> None:
        rng = np.random.default_rng(0)
        while not done.is_set():
            index.add(data.train[rng.integers(len(data.train), size=step)][:, ::-1])

    index = jlann.open(shutil.copy(path, path.with_suffix(".written")))
    alone = percentiles(0.3) and percentiles(0.5)
    (writer := threading.Thread(target=write)).start()
    beside = percentiles(2)
    done.set()
    writer.join()
    return {"alone": alone, "beside the writer": beside}


# The parts


def queries(study: Study) -> Rows:
    """One query at a measured recall of 0.95, in µs."""
    gains = []
    for name in study.args.sets:
        study.each(_prepare_set, name)
        seconds = study.least(5, _time_set, name)
        gains.append(seconds.get("earlier", np.nan) / seconds["this"])
        yield {"set": name, **{key: 1e6 * value for key, value in seconds.items()}, "speed": figure(gains[-1], "×")}
    if len(study.versions) > 1:
        yield {"set": "geometric mean", "speed": figure(geometric_mean(gains), "×")}


def growing(study: Study) -> Rows:
    """An index grows tenfold by adds of 500 rows, with no pause between them."""
    for durable in (False, True):
        for version, found in study.each(_grow, study.args.set, study.args.rows, durable).items():
            yield {"index": "from jlann.open" if durable else "in memory", "version": version, **found}


def opening(study: Study) -> Rows:
    """Opening a file, in ms: with 10,000 logged adds of one row, or with string ids, against one with neither."""
    add = study.each(_log, study.args.set, study.args.rows)
    study.each(_name_rows, study.args.set, study.args.rows)
    for searched in (False, True):
        seconds = {suffix: study.least(9, _open, suffix, searched) for suffix in ("", ".logged", ".named")}
        for version in study.versions:
            plain, logged, named = (1e3 * seconds[suffix][version] for suffix in seconds)
            yield {
                "to": "open and search" if searched else "open",
                "version": version,
                "plain": plain,
                "with the log": f"{figure(logged)} ({figure(logged / plain, '×')})",
                "with string ids": f"{figure(named)} ({figure(named / plain, '×')})",
                "one logged add": 1e3 * add[version],
            }


def subsets(study: Study) -> Rows:
    """A search through a prepared subset of string ids, in µs. This uses the files that `opening` makes."""
    for size in (100, 1000, 50_000):
        for version, (steady, after) in study.each(_search_subset, study.args.set, size).items():
            times = {"steady": 1e6 * steady, "after an add": 1e6 * after, "times as long": figure(after / steady, "×")}
            yield {"ids": f"{size:,}", "version": version, **times}


def searching(study: Study) -> Rows:
    """The 50th and 99th percentile of a search, in µs, while a thread adds rows as fast as it can. As `subsets`."""
    for step in (1, STEP):
        for version, found in study.each(_search_beside_writer, study.args.set, step).items():
            yield {"rows a call": step, "version": version, **found}


def sparse(study: Study) -> Rows:
    """Building an index of the TF-IDF of 10,000 dictionary entries and searching it once, in seconds."""
    yield study.least(2, _build_sparse, tf_idf(10_000))


def wear(study: Study) -> Rows:
    """This version just before each merge ends, against a fresh build of the same rows, at a measured recall of 0.95.

    The index grows tenfold, or has each row replaced, one topic after another. Recalls are for `recall=0.95`.
    """
    for name in study.args.worn:
        data = _data(name)
        train = data.train[: study.args.rows]
        half = len(train) // 2
        later = train[half : 2 * half]
        later = later[np.argsort(jlann.kmeans(later, 50)[1], kind="stable")]
        for change, first, rows, ids in (
            ("growing", train[: len(train) // 10], train[len(train) // 10 :], np.arange(len(train) // 10, len(train))),
            ("replacing", train[:half], later, np.arange(half)),
        ):
            moments = _worst_moments(jlann.Index.build(first, data.metric), rows, ids)
            found = [_against_fresh(worn, data) for worn in moments[:: max(len(moments) - 1, 1)]]
            yield {"set": name, "change": change, "merges": len(moments), **min(found, key=lambda row: row["speed"])}


def _worst_moments(index: Any, rows: np.ndarray, ids: np.ndarray) -> list[Any]:
    """The index as it was before each merge ended. Only the first and the last are kept."""
    moments, before = [], index._collection.snapshot
    for at in range(0, len(rows), STEP):
        index.upsert(rows[at : at + STEP], ids[at : at + STEP])
        if (now := index._collection.snapshot).subsets is not before.subsets:
            moments[1:] = [None] * len(moments[1:])
            moments.append(worn := jlann.Index(index.dim, index.metric))
            worn._collection.snapshot = before
        before = now
    index._collection.finish_merge()
    return moments


def _against_fresh(worn: Any, data: Dataset) -> dict[str, Any]:
    """Both have the ids 0 to n − 1."""
    snapshot, train = worn._collection.snapshot, worn.get(np.arange(len(worn)))
    now, fresh = Dataset.solved("worn", data.metric, train, data.test), jlann.Index.build(train, data.metric)
    seconds = in_turns({one: partial(_seconds_at, one, now, _points(one, now)) for one in (worn, fresh)})
    found, true = worn.search(now.test).ids, now.neighbours[:, :10]
    is_recent = snapshot.find(true.ravel()).reshape(true.shape) >= snapshot.segment.built
    return {
        "rows": f"{len(worn):,}",
        "speed": seconds[fresh] / seconds[worn],
        "recall": f"{now.recall(found, 10):.3f}",
        "of recent rows": f"{(true[..., None] == found[:, None]).any(axis=2)[is_recent].mean():.3f}",
    }


PARTS = {part.__name__: part for part in (queries, growing, opening, subsets, searching, sparse, wear)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.changes", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"({', '.join(PARTS)})")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="of an earlier version")
    parser.add_argument("--set", default="photosift", help="(%(default)s)")
    parser.add_argument("--rows", type=int, default=1_000_000, help="(%(default)s)")
    parser.add_argument("--sets", nargs="+", default=sets.DENSE, metavar="SET", help="for `queries` (all documented)")
    parser.add_argument("--worn", nargs="+", default=["photosift", "wordnet-minilm"], metavar="SET", help="for `wear`")
    parser.add_argument("--folder", type=Path, help="keep the indexes here, for `queries` to use again")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    checkouts = {"this": Path(jlann.__file__).parents[1], **({"earlier": args.beside} if args.beside else {})}
    with ExitStack() as stack:  # the system's own temporary folder may be in memory, and never sync
        folder = args.folder or Path(stack.enter_context(tempfile.TemporaryDirectory(dir=data_dir())))
        study = Study({name: stack.enter_context(version_in(path)) for name, path in checkouts.items()}, folder, args)
        print(f"{describe(machine())}; {args.set}\n")
        for name in args.parts or PARTS:
            say(name)
            print(section(PARTS[name], list(PARTS[name](study))), flush=True)


if __name__ == "__main__":
    sets.run(main)
