"""Find one built index's best search settings without trying them all.

The settings form a grid with an axis per knob. From a starting point the sweep tries the grid neighbours of every
point on the Pareto front, until the front spans the recalls of interest and all its neighbours have been tried. So a
best point never lies at the edge of what was tried, unless the knob itself ends there.
"""

import hashlib
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from bench.cache import Entry
from bench.contenders.base import Contender, Setting
from bench.front import pareto
from bench.report import cores
from bench.timing import one_by_one

Place = tuple[int, ...]  # a position on the grid
GLANCE = 0.08  # CPU seconds of a short timing
EARLY = 200  # queries after which a plainly beaten setting is dropped
NEAR = 1.3  # a remembered setting this close to the front in time is timed again


class Task(NamedTuple):
    k: int
    batched: bool
    low: float  # the recalls that the front should span
    high: float


SINGLE = Task(10, False, 0.85, 0.99)
BATCH_100 = Task(100, True, 0.945, 0.95)


@dataclass(eq=False)
class Point:
    contender: Contender
    setting: Setting
    seconds: float  # a query
    early_recall: float  # on the first EARLY queries
    recall: float  # on all of them; -1 if it was dropped early


class Sweep:
    def __init__(self, contender: Contender, task: Task) -> None:
        self.contender, self.task, self.data = contender, task, contender.data
        self.knobs = contender.knobs(task.k)
        self.queries, self.items = contender.prepare(self.data.test), contender.split(self.data.test)
        self.points: dict[Place, Point] = {}
        # Seconds a query past which no dearer setting is tried: about a plain scan of every row, or a twentieth of it.
        self.ceiling = max(2e-3, self.data.train.nbytes / (10e9 if contender.scans_all else 200e9))

    def run(self) -> list[Point]:
        """The front. A cached index remembers its recalls, which never change, and is only timed again."""
        entry = Entry(self.contender) if self.contender.cached else None
        note = f"sweep-{self.task.k}-{int(self.task.batched)}-{hashlib.sha256(self.data.test.data).hexdigest()[:12]}"
        if entry:
            self._resume(entry.read(note) or [])
        while (place := next(self._untried(), None)) is not None:
            self.points[place] = self._measure(self._setting(place))
            self._keep_order()
        if entry:
            entry.write(note, [[p.setting, p.seconds, p.early_recall, p.recall] for p in self.points.values()])
        return self._front()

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

    def _measure(self, setting: Setting) -> Point:
        k, (seconds, answers) = self.task.k, self._glance(setting)

        def recall(count: int) -> float:
            if len(rest := self.queries[len(answers) : count]):
                answers.extend(self.contender.batch(k, cores(), **setting)(rest))
            return self.data.recall(answers[:count], k)

        early = recall(EARLY)
        beaten = len(self.knobs) > 1 and any(
            other.early_recall >= early and NEAR * other.seconds < seconds for other in self._front()
        )
        return Point(self.contender, setting, seconds, early, -1 if beaten else recall(len(self.queries)))

    def _resume(self, remembered: list) -> None:
        for setting, *figures in remembered:
            if all(setting.get(name) in knob.values for name, knob in self.knobs.items()):
                self.points[self._place(setting)] = Point(self.contender, setting, *figures)
        if not (front := self._spanning()):
            return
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
