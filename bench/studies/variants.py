"""Indexes of one set timed in turns, each in a process that may import another checkout. Part of bench.recall."""

import multiprocessing
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from bench.contenders import Jlann
from bench.contenders.base import Setting
from bench.dataset import Dataset
from bench.front import bracket, qps_at
from bench.report import cores, say
from bench.sweep import Sweep, Task
from bench.timing import in_turns, latency, timed

RECALL, QUERIES = 0.95, 1000
_built: list[Jlann] = []  # in each process, its one index


class Variant(NamedTuple):
    options: Setting
    calibrated: bool = False
    checkout: Path | None = None


@dataclass(eq=False)
class Trial:
    setting: Setting
    recall: float
    seconds: float


def _build(path: Path, rows: int, variant: Variant) -> tuple[float, list[Trial]]:
    """The build's seconds, and the settings on either side of RECALL."""
    whole = Dataset.read(path, 2 * QUERIES).first_rows(rows)
    timed_queries = min(QUERIES, len(whole.test) // 2)
    learn = whole.test[timed_queries:] if whole.learn is None else whole.learn
    contender = Jlann(replace(whole.first_queries(timed_queries), learn=learn), **variant.options)
    contender.warm_up()
    seconds, _ = timed(partial(contender.build, cores()))
    if variant.calibrated:
        contender.tune()
    _built.append(contender)
    pair = bracket(Sweep(contender, Task(10, False, RECALL, RECALL)).run(), RECALL)
    return seconds, [Trial(point.setting, point.recall, point.seconds) for point in pair]


def _time(setting: Setting) -> float:
    (contender,) = _built
    return latency(contender.single(10, 1, **setting), list(contender.data.test), budget=1)()


def _package() -> Path:
    return Path(sys.modules["jlann"].__path__[0]).resolve()


@contextmanager
def _process(checkout: Path | None) -> Iterator[Callable[..., Any]]:
    """A way to call functions in a new process, which has the checkout's jlann and this checkout's benchmarks."""
    package = (checkout / "jlann").resolve() if checkout else _package()
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        Path(folder, "jlann").symlink_to(package)
        sys.path.insert(0, folder)  # the process starts with its first call, and copies the path
        try:
            if pool.submit(_package).result() != package:
                raise ValueError(f"there is no jlann to import in {package.parent}")
        finally:
            sys.path.remove(folder)
        yield lambda *call: pool.submit(*call).result()


def measured(path: Path, rows: int, variants: Mapping[str, Variant]) -> dict[str, tuple[float, float | None]]:
    """Each variant's build seconds, and its queries a second at a measured recall@10 of RECALL."""
    with ExitStack() as stack:
        calls = {name: stack.enter_context(_process(variant.checkout)) for name, variant in variants.items()}
        builds, measures = {}, {}
        for name, call in calls.items():
            say(f"{path.stem}: building {name}")
            builds[name] = call(_build, path, rows, variants[name])
            measures |= {trial: partial(call, _time, trial.setting) for trial in builds[name][1]}
        for trial, seconds in in_turns(measures, rounds=12, budget=1).items():
            trial.seconds = seconds
    return {name: (seconds, qps_at(trials, RECALL)) for name, (seconds, trials) in builds.items()}
