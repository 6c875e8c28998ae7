"""Race jlann against its peers: `python -m bench.race SET...`, or `scripts/bench SET...`.

Each index is built, or loaded from the cache of peers, and its settings are swept. The settings on either side of
recall@10 of 0.90, 0.95 and 0.99 are then timed in turns, one query a call, on the same queries and threads. Recall
comes from recomputed distances. A table, a JSON file and a plot go into bench/results/.
"""

import argparse
import json
from collections.abc import Collection
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bench import plots, results, sets
from bench.cache import Entry
from bench.contenders import CONTENDERS, Contender
from bench.dataset import Dataset
from bench.front import bracket, pareto, qps_at
from bench.report import machine, say
from bench.results import BATCH_RECALL, RECALLS
from bench.runner import Runner, enter, time_batches, time_singles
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


def _unbuilt(kind: type[Contender], data: Dataset) -> str | None:
    missing = kind.cached and not all(Entry(kind(data, **options)).exists() for options in kind.builds(data))
    return "not in the cache" if missing else None


def race(
    path: Path, names: list[str], *, threads: int, queries: int, rebuild: Collection[str], cached_only: bool
) -> dict[str, Any]:
    data = Dataset.read(path, queries)
    runners, skipped = [], {}
    for name in names:
        kind = CONTENDERS[name]
        obstacle = kind.obstacle(data) or (_unbuilt(kind, data) if cached_only and name not in rebuild else None)
        try:
            if not obstacle:
                runners.append(enter(kind, data, path, name in rebuild))
        except (BrokenProcessPool, RuntimeError) as error:
            if name not in results.peers(names):
                raise
            obstacle = f"its build failed: {' '.join(str(error).split())[:200]}"
        if obstacle:
            skipped[name] = obstacle
            say(f"skipping {name}: {obstacle}")
    if not runners:
        raise ValueError("no contender can run")

    with threadpool_limits(threads):
        for runner in runners:
            say(f"{data.name}: sweeping {runner.kind.name}")
            runner.front = runner.sweep(SINGLE)
        say(f"{data.name}: timing in turns")
        time_singles(runners, threads)
        time_batches([(runner, list(runner.passes)) for runner in runners], SINGLE.k, threads)
        if data.neighbours.shape[1] >= BATCH_100.k:
            say(f"{data.name}: batches at k = {BATCH_100.k}")
            wide = [runner for runner in runners if runner.kind.name in results.AT_100]
            time_batches([(runner, runner.sweep(BATCH_100)) for runner in wide], BATCH_100.k, threads)
    return {
        "set": data.name,
        "metric": data.metric,
        "rows": data.train.shape[0],
        "dim": data.train.shape[1],
        "queries": len(data.test),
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


def _positive(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__, epilog=f"NAME: {' '.join(CONTENDERS)}")
    parser.add_argument("sets", nargs="+", metavar="SET", help="an HDF5 file, or one of: " + " ".join(sets.NAMES))
    names: dict[str, Any] = {"nargs": "+", "choices": list(CONTENDERS), "metavar": "NAME", "default": []}
    parser.add_argument("--only", **names, help="race only these; files are then written only if --out is given")
    parser.add_argument("--rebuild", **names, help="build these peers again, for a build time from this run")
    parser.add_argument("--cached-only", action="store_true", help="skip peers that would first have to be built")
    parser.add_argument("--threads", type=_positive, default=1, help="for searches (1); builds use all cores")
    parser.add_argument("--queries", type=_positive, default=1000, help="how many test queries to use (1000)")
    parser.add_argument("--out", type=Path, metavar="DIR", help="where to write (bench/results)")
    args = parser.parse_args(argv)
    entered = list(dict.fromkeys(args.only or CONTENDERS))
    for path in [sets.fetch(name) for name in args.sets]:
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
            write(result, args.out or results.FOLDER)
            say(f"wrote {(args.out or results.FOLDER) / result['set']}.md, .json and .png")


if __name__ == "__main__":
    sets.run(main)
