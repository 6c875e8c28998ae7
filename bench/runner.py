"""Make contenders ready, and time their best settings in turns."""

import multiprocessing
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from bench import results
from bench.cache import Entry, timed_build
from bench.contenders.base import Contender, Setting
from bench.dataset import Dataset
from bench.front import bracket, pareto, qps_at
from bench.report import cores, say
from bench.results import BATCH_RECALL, RECALLS
from bench.sweep import SINGLE, Point, Sweep, Task
from bench.timing import Pass, in_turns, one_by_one, timed

ROUNDS = 12
CLOSE = 2.0  # a peer within this factor of the best gets every round
CAREFUL, BRIEF = 1.2, 0.2  # seconds for one setting: no pass outlasts them, and no round starts after them


@dataclass
class Runner:
    """One name in the results: its builds, and what is measured of them."""

    kind: type[Contender]
    builds: dict[Contender, dict[str, Any]] = field(default_factory=dict)
    front: list[Point] = field(default_factory=list)
    passes: dict[Point, Pass] = field(default_factory=dict)  # the best pass of each setting that was timed in turns
    batch_qps: dict[int, float | None] = field(default_factory=dict)  # by k

    def sweep(self, task: Task) -> list[Point]:
        return pareto(point for contender in self.builds for point in Sweep(contender, task).run())


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def _build_cached(path: Path, kind: type[Contender], options: Setting) -> None:
    Entry(kind(Dataset.read(path, queries=1), **options)).build(cores())


def enter(kind: type[Contender], data: Dataset, path: Path, rebuild: bool) -> Runner:
    """Make all of a contender's builds ready. Peers build in a process of their own, where a crash ends only them."""
    runner = Runner(kind)
    for options in kind.builds(data):
        contender = kind(data, **options)
        entry = Entry(contender)
        fresh = rebuild or not kind.cached or not entry.exists()
        say(f"{data.name}: {'building' if fresh else 'loading'} {kind.name} {results.spell(options)}")
        if not kind.cached:
            contender.warm_up()
            with tempfile.TemporaryDirectory() as folder:
                runner.builds[contender] = {**timed_build(contender, cores(), Path(folder)), "cached": False}
            continue
        if fresh:
            in_new_process(_build_cached, path, kind, options)
        entry.load()
        runner.builds[contender] = {**entry.read("build"), "cached": not fresh}
    return runner


def _budgets(runners: list[Runner]) -> dict[Point, float]:
    """The settings to time in turns, and the seconds that each may take. Those that decide a ratio get most."""
    budgets: dict[Point, float] = {}
    for recall in RECALLS:
        speeds = {runner.kind.name: qps_at(runner.front, recall) or 0 for runner in runners}
        for runner in runners:
            name = runner.kind.name
            rivals = results.faiss_peers(speeds) if name in results.faiss_peers(speeds) else results.peers(speeds)
            decides = name not in rivals or CLOSE * speeds[name] >= max(speeds[rival] for rival in rivals)
            for point in bracket(runner.front, recall) or runner.front[-1:]:
                budget = CAREFUL if decides and not runner.kind.scans_all else BRIEF
                budgets[point] = max(budget, budgets.get(point, 0))
    return budgets


def time_singles(runners: list[Runner], threads: int) -> None:
    budgets = _budgets(runners)
    best: dict[Point, Pass] = {}

    def one_pass(point: Point) -> float:
        contender = point.contender
        search = contender.single(SINGLE.k, threads, **point.setting)
        run = one_by_one(search, contender.split(contender.data.test), budgets[point])
        best[point] = min(run, best.get(point, run), key=lambda each: each.mean)
        return run.mean

    in_turns({point: partial(one_pass, point) for point in budgets}, ROUNDS, budget=budgets)
    for runner in runners:
        runner.passes = {point: best[point] for point in runner.front if point in best}
        for point, run in runner.passes.items():
            point.seconds = run.mean
            if len(run.answers) == len(point.contender.data.test):
                point.recall = point.contender.data.recall(run.answers, SINGLE.k)


def time_batches(fronts: Iterable[tuple[Runner, list[Point]]], k: int, threads: int) -> None:
    """Time all queries in one call at BATCH_RECALL; a slow setting gets as many as fit its budget."""
    pairs = [(runner, [replace(point) for point in bracket(front, BATCH_RECALL)]) for runner, front in fronts]

    def one_call(point: Point) -> float:
        contender = point.contender
        count = max(250, int(CAREFUL / point.seconds)) if contender.scans_all else None
        search, queries = contender.batch(k, threads, **point.setting), contender.prepare(contender.data.test[:count])
        return timed(lambda: search(queries))[0] / len(queries)

    measures = {point: partial(one_call, point) for _, pair in pairs for point in pair}
    for point, seconds in in_turns(measures, ROUNDS, budget=2 * BRIEF).items():
        point.seconds = seconds
    for runner, pair in pairs:
        runner.batch_qps[k] = qps_at(pair, BATCH_RECALL)
