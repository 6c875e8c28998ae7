"""Compare jlann with its peers: `python -m bench.race SET...`, or `scripts/bench SET...`.

Each index is built, or loaded from the cache of peers, and its settings are swept. The settings on either side of
recall@10 of 0.90, 0.95 and 0.99 are then timed in turns, one query a call, on the same queries and threads. The
peers that could be the fastest are also timed in batches. Recall comes from recomputed distances. A table, a JSON file
and a plot go into bench/results/, or for a set of bits into bench/results/binary/.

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

from bench import plots, results, sets
from bench.contenders import CONTENDERS, JlannSimhash, names_for
from bench.dataset import Dataset
from bench.front import bracket, pareto, qps_at
from bench.report import machine, say
from bench.results import BATCH_RECALL, RECALLS
from bench.runner import (
    BATCHED,
    Runner,
    enter,
    in_new_process,
    is_prepared,
    leaders,
    prepare,
    swept,
    time_batches,
    time_singles,
)
from bench.sweep import BATCH_100, SINGLE, Point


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
        "points": [point_record(point) for point in runner.front],
    }


def _failure(error: Exception) -> str:
    return " ".join(str(error).split())[:200]


def _entered(
    data: Dataset, path: Path, names: list[str], rebuild: Collection[str], cached_only: bool
) -> tuple[list[Runner], dict[str, str]]:
    """The contenders that can run, and why each of the others cannot."""
    runners, skipped = [], {}
    for name in filter(names_for(data.metric).__contains__, names):
        kind = CONTENDERS[name]
        obstacle = kind.obstacle(data)
        if not obstacle and cached_only and kind.cached and name not in rebuild and not is_prepared(kind, data):
            obstacle = "not built and swept beforehand"
        try:
            if not obstacle:
                runners.append(enter(kind, data, path, name in rebuild))
        except (BrokenProcessPool, RuntimeError) as error:
            if name not in results.peers(names):
                raise
            obstacle = f"its build failed: {_failure(error)}"
        if obstacle:
            skipped[name] = obstacle
            say(f"skipping {name}: {obstacle}")
    if not runners:
        raise ValueError("no contender can run")
    return runners, skipped


def _measure(runners: list[Runner], data: Dataset, threads: int) -> None:
    say(f"{data.name}: sweeping")
    fronts = swept((build for runner in runners for build in runner.builds), SINGLE)
    for runner in runners:
        runner.front = runner.joined(fronts)
    say(f"{data.name}: timing in turns")
    time_singles(runners, threads)
    say(f"{data.name}: timing batches")
    builds = leaders(fronts, [BATCH_RECALL], BATCHED)
    batched = [runner for runner in runners if any(build in builds for build in runner.builds)]
    time_batches([(runner, list(runner.passes)) for runner in batched], SINGLE.k, threads)
    if data.neighbours.shape[1] >= BATCH_100.k:
        fronts = swept((build for build in builds if build.name != JlannSimhash.name), BATCH_100)
        time_batches([(runner, runner.joined(fronts)) for runner in batched], BATCH_100.k, threads)


def race(
    path: Path, names: list[str], *, threads: int, queries: int, rebuild: Collection[str], cached_only: bool
) -> dict[str, Any]:
    data = Dataset.read(path, queries)
    runners, skipped = _entered(data, path, names, rebuild, cached_only)
    with threadpool_limits(threads):
        _measure(runners, data, threads)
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


def write(result: dict[str, Any], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{result['set']}.json").write_text(json.dumps(result, indent=1) + "\n", "utf-8")
    (folder / f"{result['set']}.md").write_text(results.markdown(result), "utf-8")
    plots.plot([result], folder / f"{result['set']}.png")


def _prepare(paths: list[Path], names: list[str], queries: int, rebuild: Collection[str]) -> None:
    for name in names:
        for path in paths:
            try:
                in_new_process(prepare, path, name, queries, name in rebuild)
            except (BrokenProcessPool, RuntimeError) as error:
                say(f"{path.stem}: {name} failed: {_failure(error)}")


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
        help=f"an HDF5 file, a file of SMILES, `all` for the nine documented, or: {known}",
    )
    names: dict[str, Any] = {"nargs": "+", "choices": list(CONTENDERS), "metavar": "NAME", "default": []}
    parser.add_argument("--only", **names, help="run only these; files are then written only if --out is given")
    parser.add_argument("--rebuild", **names, help="build these peers again, for a build time from this run")
    parser.add_argument("--cached-only", action="store_true", help="skip peers that are not built and swept yet")
    parser.add_argument("--prepare", action="store_true", help="only build and sweep the peers, each on every set")
    parser.add_argument("--threads", type=_positive, default=1, help="for searches (1); builds use all cores")
    parser.add_argument("--queries", type=_positive, default=1000, help="how many test queries to use (1000)")
    parser.add_argument("--out", type=Path, metavar="DIR", help="where to write (bench/results)")
    args = parser.parse_args(argv)
    entered = list(dict.fromkeys(args.only or CONTENDERS))
    paths = [sets.fetch(name) for given in args.sets for name in (sets.DENSE if given == "all" else [given])]
    if args.prepare:
        _prepare(paths, results.peers(entered), args.queries, args.rebuild)
        return
    for path in paths:
        gc.collect()  # the last set's indexes take gigabytes
        result = race(
            path,
            entered,
            threads=args.threads,
            queries=args.queries,
            rebuild=args.rebuild,
            cached_only=args.cached_only,
        )
        print(results.markdown(result), flush=True)
        if args.out or not args.only:
            write(result, folder := args.out or results.folder_for(result["metric"]))
            say(f"wrote {folder / result['set']}.md, .json and .png")


if __name__ == "__main__":
    sets.run(main)
