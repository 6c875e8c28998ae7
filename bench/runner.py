"""Build and sweep the contenders, and time their best settings in turns."""

import multiprocessing
import tempfile
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from bench import results
from bench.cache import Entry, timed_build
from bench.contenders import CONTENDERS
from bench.contenders.base import Contender, Setting
from bench.dataset import Dataset
from bench.front import bracket, pareto, qps_at
from bench.report import cores, figure, say
from bench.results import BATCH_RECALL, RECALLS
from bench.sweep import BATCH_100, SINGLE, Point, Sweep, Task
from bench.timing import Pass, in_turns, one_by_one, timed

ROUNDS = 12
CAREFUL, BRIEF = 0.9, 0.1  # seconds for one setting: no pass outlasts them, and no round starts after them

# Time goes to the peers that are within these factors of the best. Wider ones cost time, narrower ones may miss it.
CLOSE = 1.6  # every round of timing
UNSURE = 2.5  # a remembered sweep, which may have run on a busy machine, is timed again
BATCHED = 4.0  # batches, in which an inverted file gains more than a graph does


@dataclass(eq=False)
class Runner:
    """One name in the results: its builds, and what is measured of them."""

    kind: type[Contender]
    builds: dict[Contender, dict[str, Any]] = field(default_factory=dict)
    front: list[Point] = field(default_factory=list)
    passes: dict[Point, Pass] = field(default_factory=dict)  # the best pass of each setting that was timed in turns
    asked: Point | None = None  # at the contender's `plain` setting
    batch_qps: dict[int, float | None] = field(default_factory=dict)  # by k

    @property
    def name(self) -> str:
        return self.kind.name

    def joined(self, fronts: Mapping[Contender, list[Point]]) -> list[Point]:
        """The one front of all its builds, whose indexes are loaded if they are on it."""
        front = pareto(point for build in self.builds for point in fronts.get(build, []))
        for build in {point.contender for point in front if self.kind.cached}:
            Entry(build).load()
        return front


Named = TypeVar("Named", Runner, Contender)


def leaders(fronts: Mapping[Named, list[Point]], recalls: Iterable[float], factor: float) -> list[Named]:
    """jlann, and the peers that at some recall are within a factor of the best peer, or of the best of faiss."""
    chosen = {each for each in fronts if not results.peers([each.name])}
    for recall in recalls:
        for group in (results.peers, results.faiss_peers):
            speeds = {each: qps_at(front, recall) or 0 for each, front in fronts.items() if group([each.name])}
            chosen.update(each for each, qps in speeds.items() if factor * qps >= max(speeds.values()) > 0)
    return [each for each in fronts if each in chosen]


class Fronts(dict[Contender, list[Point]]):
    """Each build's front for one task."""

    def __init__(self, task: Task) -> None:
        self.task, self._remembered = task, set[Contender]()

    def add(self, builds: Iterable[Contender]) -> None:
        for build in builds:
            if front := (sweep := Sweep(build, self.task)).remembered():
                self._remembered.add(build)
            self[build] = front or sweep.run()

    def refresh(self) -> None:
        """Time the remembered fronts again, apart from those that are far behind."""
        for build in leaders(self, self.task.recalls, UNSURE):
            if build in self._remembered:
                self[build] = Sweep(build, self.task).run()


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def builds_of(kind: type[Contender], data: Dataset) -> list[Contender]:
    return [kind(data, **options) for options in kind.builds(data)]


def _build_cached(path: Path, kind: type[Contender], options: Setting) -> None:
    Entry(kind(Dataset.read(path, queries=1), **options)).build(cores())


def enter(kind: type[Contender], data: Dataset, path: Path, rebuild: bool) -> Runner:
    """Make all of a contender's builds. Peers build in a process of their own, where a crash ends only them."""
    runner, made = Runner(kind), set()
    for build in builds_of(kind, data):
        entry, doing = Entry(build), f"{data.name}: building {kind.name} {results.spell(build.options)}"
        if not kind.cached:
            say(doing)
            build.warm_up()
            with tempfile.TemporaryDirectory() as folder:
                facts = timed_build(build, cores(), Path(folder))
        else:
            if entry.folder not in made and (rebuild or not entry.exists()):
                say(doing)
                in_new_process(_build_cached, path, kind, build.options)
                made.add(entry.folder)
            facts = entry.facts()
        cached = kind.cached and entry.folder not in made
        runner.builds[build] = {**facts, "vector_bytes": build.vector_bytes(), "cached": cached}
    return runner


def is_prepared(kind: type[Contender], data: Dataset) -> bool:
    return all(Sweep(build, SINGLE).remembered() for build in builds_of(kind, data))


def prepare(path: Path, name: str, queries: int, rebuild: bool) -> None:
    """Do a peer's slow work, and cache it: its builds, and the sweeps that a comparison will ask of them."""
    data, kind = Dataset.read(path, queries), CONTENDERS[name]
    if data.metric not in kind.metrics:
        return
    if obstacle := kind.obstacle(data):
        say(f"{data.name}: skipping {name}: {obstacle}")
        return
    builds = builds_of(kind, data)
    for entry in {entry.folder: entry for entry in map(Entry, reversed(builds))}.values():
        if rebuild or not entry.exists():
            entry.build(cores())
            say(f"{data.name}: built {name} in {entry.read('build')['cpu_seconds']:.0f} CPU seconds")

    def front(build: Contender, task: Task) -> list[Point]:
        sweep = Sweep(build, task)
        if not (points := sweep.remembered()):
            points = sweep.run()
            speeds = " / ".join(figure(qps_at(points, recall)) for recall in task.recalls)
            say(f"{data.name}: swept {name} {results.spell(build.options)} at k = {task.k}: {speeds} QPS")
        return points

    others = [other for other in CONTENDERS.values() if other is not kind and other.cached and not other.obstacle(data)]
    fronts = {build: Sweep(build, SINGLE).remembered() for other in others for build in builds_of(other, data)}
    with threadpool_limits(1):
        fronts |= {build: front(build, SINGLE) for build in builds}
        for build in leaders(fronts, BATCH_100.recalls, BATCHED):
            if build in builds and data.neighbours.shape[1] >= BATCH_100.k:
                front(build, BATCH_100)


def _budgets(runners: list[Runner]) -> dict[Point, float]:
    """The settings to time in turns, and the seconds that each may take. Those that decide a ratio get most."""
    budgets: dict[Point, float] = {}
    for recall in RECALLS:
        deciding = leaders({runner: runner.front for runner in runners}, [recall], CLOSE)
        for runner in runners:
            for point in bracket(runner.front, recall) or runner.front[-1:]:
                budget = CAREFUL if runner in deciding and not runner.kind.scans_all else BRIEF
                budgets[point] = max(budget, budgets.get(point, 0))
    return budgets


def time_singles(runners: list[Runner], threads: int, rounds: int = ROUNDS) -> None:
    budgets = _budgets(runners)
    for runner in runners:
        if runner.kind.plain:
            runner.asked = runner.asked or Sweep(next(iter(runner.builds)), SINGLE).measured(runner.kind.plain)
            budgets[runner.asked] = CAREFUL
    best: dict[Point, Pass] = {}

    def one_pass(point: Point) -> float:
        contender = point.contender
        search = contender.single(SINGLE.k, threads, **point.setting)
        run = one_by_one(search, contender.split(contender.data.test), budgets[point])
        best[point] = min(run, best.get(point, run), key=lambda each: each.mean)
        return run.mean

    in_turns({point: partial(one_pass, point) for point in budgets}, rounds, budget=budgets)
    for runner in runners:
        if runner.asked:
            runner.asked.seconds = best[runner.asked].mean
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
        return timed(lambda: search(queries))[0] / queries.shape[0]

    measures = {point: partial(one_call, point) for _, pair in pairs for point in pair}
    for point, seconds in in_turns(measures, ROUNDS, budget=CAREFUL / 2).items():
        point.seconds = seconds
    for runner, pair in pairs:
        runner.batch_qps[k] = qps_at(pair, BATCH_RECALL)
