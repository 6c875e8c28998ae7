"""Find one built index's best search settings without trying them all.

The settings form a grid with an axis per knob. From a starting point the sweep tries the grid neighbours of every
point on the Pareto front, until the front spans the recalls of interest and all its neighbours have been tried. So a
best point never lies at the edge of what was tried, unless the knob itself ends there. It gives up on a
recall once a search is slower than exact search.
"""

import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from bench.cache import Entry
from bench.contenders.base import Contender, Setting
from bench.dataset import digest
from bench.front import bracket, pareto
from bench.report import cores
from bench.results import RECALLS, spell
from bench.timing import one_by_one

Place = tuple[int, ...]  # a position on the grid
GLANCE = 0.08  # CPU seconds of a short timing
EARLY = 200  # queries after which a plainly beaten setting is dropped
NEAR = 1.3  # a remembered setting this close to the front in time is timed again
SLOW = 2e-3  # seconds a query past which a setting gets all the queries only if a reported figure rests on it


class Task(NamedTuple):
    k: int
    batched: bool
    low: float  # the recalls that the front should span
    high: float

    @property
    def recalls(self) -> list[float]:
        """Those at which a speed is reported."""
        return [recall for recall in RECALLS if self.low <= recall <= self.high]


SINGLE = Task(10, False, 0.85, 0.99)
BATCH_100 = Task(100, True, 0.945, 0.95)


@dataclass(eq=False)
class Point:
    contender: Contender
    setting: Setting
    seconds: float  # a query
    early_recall: float  # on the first EARLY queries
    recall: float  # on all of them; -1 if it was dropped early
    estimated: bool = False  # the early recall stands for the whole


class Sweep:
    def __init__(self, contender: Contender, task: Task) -> None:
        self.contender, self.task, self.data = contender, task, contender.data
        self.knobs = contender.knobs(task.k)
        self.queries, self.items = contender.prepare(self.data.test), contender.split(self.data.test)
        self.points: dict[Place, Point] = {}
        self.entry = Entry(contender) if contender.cached else None
        self.note = f"sweep-{task.k}-{int(task.batched)}-{digest(self.data.test, spell(contender.options))}"

    @cached_property
    def ceiling(self) -> float:
        """Seconds a query past which no dearer setting is tried: those of a product with every row."""
        scan = one_by_one(self.data.train.dot, list(self.data.test[:2]))
        return max(SLOW, scan.cpu_seconds / len(scan.answers))

    def remembered(self) -> list[Point]:
        """The front as an earlier sweep of a cached index left it, if there was one. The index is not loaded."""
        for setting, *figures in (self.entry and self.entry.read(self.note)) or []:
            if all(setting.get(name) in knob.values for name, knob in self.knobs.items()):
                self.points[self._place(setting)] = Point(self.contender, setting, *figures)
        return self._front()

    def run(self) -> list[Point]:
        """The front. A cached index remembers its recalls, which never change, and is only timed again."""
        if self.entry:
            self.entry.load()
        if self.remembered():
            self._time_again()
        while True:
            if (place := next(self._untried(), None)) is not None:
                self.points[place] = self.measured(self._setting(place))
                self._keep_order()
            elif point := next((point for point in self._reported() if point.estimated), None):
                point.recall, point.estimated = self._recall(point.setting, [], len(self.items)), False
            else:
                break
        if self.entry:
            kept = [[p.setting, p.seconds, p.early_recall, p.recall, p.estimated] for p in self.points.values()]
            self.entry.write(self.note, kept)
        return self._front()

    def _reported(self) -> list[Point]:
        return [point for recall in self.task.recalls for point in bracket(self._front(), recall)]

    def _keep_order(self) -> None:
        """Turning knobs down cannot slow a search. Where it seems to, noise would push a good setting off the front."""
        for place in sorted(self.points, key=sum, reverse=True):
            above = (self._moved(place, 1, axis) for axis in range(len(place)))
            limits = [0.99 * self.points[other].seconds for other in above if other != place and other in self.points]
            self.points[place].seconds = min([self.points[place].seconds, *limits])

    def _front(self) -> list[Point]:
        return pareto(point for point in self.points.values() if point.recall >= 0)

    def _spanning(self) -> list[Point]:
        """The front from its last point under `low` to its first over `high`."""
        front = self._front()
        first = max((i for i, point in enumerate(front) if point.recall < self.task.low), default=0)
        last = min((i for i, point in enumerate(front) if point.recall >= self.task.high), default=len(front))
        return front[first : last + 1]

    def _setting(self, place: Place) -> Setting:
        return {name: knob.values[i] for (name, knob), i in zip(self.knobs.items(), place, strict=True)}

    def _place(self, setting: Setting) -> Place:
        return tuple(knob.values.index(setting[name]) for name, knob in self.knobs.items())

    def _moved(self, place: Place, step: int, axis: int | None = None) -> Place:
        """One step along an axis, or along all of them, stopping at the grid's sides."""
        return tuple(
            min(max(i + step, 0), len(knob.values) - 1) if axis in (None, a) else i
            for a, (i, knob) in enumerate(zip(place, self.knobs.values(), strict=True))
        )

    def _untried(self) -> Iterator[Place]:
        return (place for place in self._wanted() if place not in self.points)

    def _wanted(self) -> Iterator[Place]:
        yield self._place({name: knob.start for name, knob in self.knobs.items()})
        front, (_, _, low, high) = self._spanning(), self.task
        for point in front:
            for axis in range(len(self.knobs)):
                if point.recall < high and point.seconds < self.ceiling:
                    yield self._moved(self._place(point.setting), 1, axis)
                if point.recall >= low:
                    yield self._moved(self._place(point.setting), -1, axis)
        # Neighbours may tie in recall, which would end the walk too soon.
        dearest, cheapest = max(self.points, key=sum), min(self.points, key=sum)
        if front[-1].recall < high and self.points[dearest].seconds < self.ceiling:
            yield self._moved(dearest, 1)
        if front[0].recall >= low:
            yield self._moved(cheapest, -1)

    def _glance(self, setting: Setting) -> tuple[float, list]:
        """CPU seconds a query on one thread, from a short timing, and the answers that it gave."""
        if not self.task.batched:
            run = one_by_one(self.contender.single(self.task.k, 1, **setting), self.items, GLANCE)
            return run.cpu_seconds / len(run.answers), run.answers
        search, start = self.contender.batch(self.task.k, 1, **setting), time.thread_time()
        answers = list(search(self.queries[:EARLY]))
        return (time.thread_time() - start) / len(answers), answers

    def _recall(self, setting: Setting, answers: list, count: int) -> float:
        """Recall on the first `count` queries. `answers` holds some of their answers, and gains the rest."""
        if (rest := self.queries[len(answers) : count]).shape[0]:
            answers.extend(self.contender.batch(self.task.k, cores(), **setting)(rest))
        return self.data.recall(answers[:count], self.task.k)

    def measured(self, setting: Setting) -> Point:
        seconds, answers = self._glance(setting)
        early = self._recall(setting, answers, EARLY)
        if len(self.knobs) > 1 and any(p.early_recall >= early and NEAR * p.seconds < seconds for p in self._front()):
            return Point(self.contender, setting, seconds, early, -1)
        if seconds > SLOW:
            return Point(self.contender, setting, seconds, early, early, estimated=True)
        return Point(self.contender, setting, seconds, early, self._recall(setting, answers, len(self.items)))

    def _time_again(self) -> None:
        """Time the remembered settings that lie near the front, and scale the others' times by as much."""
        front = self._spanning()
        fresh = {
            point: self._glance(point.setting)[0]
            for point in self.points.values()
            if front[0].recall <= point.recall
            and point.seconds <= NEAR * next((p for p in front if p.recall >= point.recall), front[-1]).seconds
        }
        drift = statistics.median(seconds / point.seconds for point, seconds in fresh.items())
        for point in self.points.values():
            point.seconds = fresh.get(point, point.seconds * drift)
        self._keep_order()
