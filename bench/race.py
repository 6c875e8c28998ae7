"""Compare jlann with its peers: `python -m bench.race SET...`, or `scripts/bench SET...`.

Each index is built, or loaded from the cache of peers, and its settings are swept. The settings on either side of
recall@10 of 0.90, 0.95 and 0.99 are then timed in turns, one query a call, on the same queries and threads. The
peers that could be the fastest are also timed in batches. Recall comes from recomputed distances. A table, a JSON file
and a plot go into bench/results/, or for a set of bits into bench/results/binary/.

A FILE of your own vectors may stand for a set. Only faiss's two best indexes then run beside jlann's two kinds, and the
results go into ./bench-results/. They are written after each index, and a run that was stopped goes on from there.

Most of the time goes into the peers' builds and sweeps. --prepare does those beforehand, and needs no quiet machine.
"""

import argparse
import gc
import json
from collections.abc import Collection
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bench import own, plots, results, sets
from bench.contenders import CONTENDERS, JlannSimhash, names_for
from bench.contenders.base import Contender
from bench.dataset import Dataset
from bench.download import drafted
from bench.front import bracket, pareto, qps_at
from bench.report import figure, machine, say
from bench.results import BATCH_RECALL, RECALLS, Result
from bench.runner import (
    BATCHED,
    Fronts,
    Runner,
    enter,
    in_new_process,
    is_prepared,
    leaders,
    prepare,
    time_batches,
    time_singles,
)
from bench.sweep import BATCH_100, SINGLE, Point

OWN_CONTENDERS = (
    "jlann",
    "jlann-simhash",
    "faiss-ivfpq",
    "faiss-hnsw",
    "faiss-binary-ivf",
    "faiss-binary-hnsw",
    "usearch",
)
OWN_FOLDER = Path("bench-results")


def _record(runner: Runner) -> dict[str, Any]:
    numbers = {contender: number for number, contender in enumerate(runner.builds)}

    def point_record(point: Point) -> dict[str, Any]:
        record = {"build": numbers[point.contender], "setting": point.setting, "recall": round(point.recall, 5)}
        record["qps"] = round(1 / point.seconds, 1)
        if run := runner.passes.get(point):
            p50, p99 = (np.percentile(run.latencies, [50, 99]) * 1e6).round(1).tolist()
            record |= {"p50_us": p50, "p99_us": p99, "timed_queries": len(run.latencies)}
        return record

    shown = (bracket(runner.passes, BATCH_RECALL) or pareto(runner.passes))[-1]
    return {
        "package": runner.kind.package,
        "version": runner.kind.version(),
        "builds": list(runner.builds.values()),
        "qps": {str(recall): qps_at(runner.passes, recall) for recall in RECALLS},
        "batch_qps": {str(k): qps for k, qps in runner.batch_qps.items()},
        "shown": point_record(shown),
        **({"asked": point_record(runner.asked)} if runner.asked else {}),
        "points": [point_record(point) for point in runner.front],
    }


def _failure(error: Exception) -> str:
    return " ".join(str(error).split())[:200]


def _entered(kind: type[Contender], data: Dataset, path: Path, rebuild: bool, cached_only: bool) -> Runner | str:
    """A contender that is built, or else why it cannot run."""
    if obstacle := kind.obstacle(data):
        return obstacle
    if cached_only and kind.cached and not rebuild and not is_prepared(kind, data):
        return "not built and swept beforehand"
    try:
        return enter(kind, data, path, rebuild)
    except (BrokenProcessPool, RuntimeError) as error:
        if not results.peers([kind.name]):
            raise
        return f"its build failed: {_failure(error)}"


def _time_together(runners: list[Runner], fronts: Fronts, data: Dataset, threads: int) -> None:
    say(f"{data.name}: timing in turns")
    fronts.refresh()
    for runner in runners:
        runner.front = runner.joined(fronts)
    time_singles(runners, threads)
    say(f"{data.name}: timing batches")
    builds = leaders(fronts, [BATCH_RECALL], BATCHED)
    batched = [runner for runner in runners if any(build in builds for build in runner.builds)]
    time_batches([(runner, list(runner.passes)) for runner in batched], SINGLE.k, threads)
    if data.neighbours.shape[1] >= BATCH_100.k:
        (fronts := Fronts(BATCH_100)).add(build for build in builds if build.name != JlannSimhash.name)
        fronts.refresh()
        time_batches([(runner, runner.joined(fronts)) for runner in batched], BATCH_100.k, threads)


def race(
    path: Path,
    names: list[str],
    *,
    threads: int,
    queries: int,
    rebuild: Collection[str],
    cached_only: bool,
    folder: Path | None = None,
) -> Result:
    """After each index, the results so far are written to `folder`."""
    data, runners, skipped, fronts = Dataset.read(path, queries), [], {}, Fronts(SINGLE)
    names = [name for name in names if name in names_for(data.metric)]

    def result() -> Result:
        return {
            "set": data.name,
            "metric": data.metric,
            "rows": data.train.shape[0],
            "dim": data.train.shape[1] * (8 if data.of_bits else 1),
            "queries": len(data.test),
            "tuning_queries": 0 if data.learn is None else len(data.learn),
            "threads": threads,
            "machine": machine(),
            "skipped": skipped,
            "contenders": {runner.kind.name: _record(runner) for runner in runners},
        }

    for done, name in enumerate(names, 1):
        runner = _entered(CONTENDERS[name], data, path, name in rebuild, cached_only)
        if isinstance(runner, str):
            skipped[name] = runner
            say(f"skipping {name}: {runner}")
            continue
        with threadpool_limits(threads):
            fronts.add(runner.builds)
            runner.front = runner.joined(fronts)
            time_singles([runner], threads, rounds=1)
        runners.append(runner)
        qps = figure(qps_at(runner.passes, BATCH_RECALL))
        say(f"{data.name}: {done} of {len(names)}: {name} answers {qps} queries a second at recall {BATCH_RECALL}")
        if folder:
            write(result() | {"unfinished": names[done:]}, folder)
    if not runners:
        raise ValueError("no contender can run")
    with threadpool_limits(threads):
        _time_together(runners, fronts, data, threads)
    return result()


def write(result: Result, folder: Path) -> None:
    for suffix, text in (("json", json.dumps(result, indent=1) + "\n"), ("md", results.markdown(result))):
        with drafted(folder / f"{result['set']}.{suffix}") as draft:
            draft.write_text(text, "utf-8")
    plots.plot_one(result, folder / f"{result['set']}.png")


def _prepare(runs: list[tuple[Path, list[str], bool]], queries: int, rebuild: Collection[str]) -> None:
    for name in results.peers(dict.fromkeys(name for _, names, _ in runs for name in names)):
        for path in (path for path, names, _ in runs if name in names):
            try:
                in_new_process(prepare, path, name, queries, name in rebuild)
            except (BrokenProcessPool, RuntimeError) as error:
                say(f"{path.stem}: {name} failed: {_failure(error)}")


def _runs(args: argparse.Namespace) -> list[tuple[Path, list[str], bool]]:
    """For each set its file, who runs on it, and whether it is the user's own. A bad name fails before any run."""
    runs = []
    for name in (name for given in args.sets for name in (sets.DENSE if given == "all" else [given])):
        if is_own := own.is_own(name, args):
            path, usual = own.make(name, args), OWN_CONTENDERS
        elif own.has_flags(args):
            raise ValueError(f"{name} is not a file of vectors, so it takes none of the flags for a FILE")
        else:
            path, usual = sets.fetch(name), CONTENDERS
        runs.append((path, list(dict.fromkeys(args.only or usual)), is_own))
    return runs


def _positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__, epilog=f"NAME: {' '.join(CONTENDERS)}")
    known = " ".join(sets.NAMES)
    parser.add_argument(
        "sets",
        nargs="+",
        metavar="SET",
        help=f"a FILE of vectors, a set in HDF5, a file of SMILES, `all` for the documented ones, or: {known}",
    )
    names: dict[str, Any] = {"nargs": "+", "choices": list(CONTENDERS), "metavar": "NAME", "default": []}
    parser.add_argument("--only", **names, help="run only these; a set's files are then written only with --out")
    parser.add_argument("--rebuild", **names, help="build these peers again, for a build time from this run")
    parser.add_argument("--cached-only", action="store_true", help="skip peers that are not built and swept yet")
    parser.add_argument("--prepare", action="store_true", help="only build and sweep the peers, each on every set")
    parser.add_argument("--threads", type=_positive, default=1, help="for searches (1); builds use all cores")
    parser.add_argument("--queries", type=_positive, default=1000, help="how many test queries to use (1000)")
    parser.add_argument("--out", type=Path, metavar="DIR", help="where to write (bench/results)")
    own.add_arguments(parser)
    args = parser.parse_args(argv)
    if args.prepare:
        _prepare(_runs(args), args.queries, args.rebuild)
        return
    for path, entered, is_own in _runs(args):
        gc.collect()  # the last set's indexes take gigabytes
        folder = args.out or (OWN_FOLDER if is_own else None)
        result = race(
            path,
            entered,
            threads=args.threads,
            queries=args.queries,
            rebuild=args.rebuild,
            cached_only=args.cached_only,
            folder=folder,
        )
        print(results.markdown(result), flush=True)
        if folder or not args.only:
            write(result, folder := folder or results.folder_for(result["metric"]))
            say(f"wrote {folder / result['set']}.md, .json and .png")


if __name__ == "__main__":
    sets.run(main)
