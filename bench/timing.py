"""Clocks shared by the benchmarks."""

import math
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

Key = TypeVar("Key", bound=Hashable)
BLOCK = 10  # queries between two looks at the time budget


class Pass(NamedTuple):
    """Queries asked one per call."""

    answers: list[Any]
    latencies: np.ndarray  # seconds on the wall clock
    cpu_seconds: float

    @property
    def mean(self) -> float:
        return float(self.latencies.mean())


def one_by_one(search: Callable[[Any], Any], queries: Sequence[Any], budget: float = math.inf) -> Pass:
    """Warm up on the last few queries, then ask from the first until they or `budget` CPU seconds run out."""
    start = time.thread_time()
    for query in queries[-2 * BLOCK :]:
        search(query)
        if time.thread_time() - start > budget / 10:
            break
    answers, latencies, clock = [], [], time.perf_counter
    start = time.thread_time()
    for first in range(0, len(queries), BLOCK):
        for query in queries[first : first + BLOCK]:
            before = clock()
            answer = search(query)
            latencies.append(clock() - before)
            answers.append(answer)
        if time.thread_time() - start > budget:
            break
    return Pass(answers, np.array(latencies), time.thread_time() - start)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """Wall-clock seconds of a call, and its result."""
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def in_turns(
    measures: Mapping[Key, Callable[[], float]], rounds: int = 3, budget: float | Mapping[Key, float] = math.inf
) -> dict[Key, float]:
    """The least that each measure returns, taken in turns so that a noisy moment falls on all alike.

    A measure that has run for `budget` seconds sits out the remaining rounds.
    """
    best, spent = dict.fromkeys(measures, math.inf), dict.fromkeys(measures, 0.0)
    for _ in range(rounds):
        for key, measure in measures.items():
            if spent[key] < (budget[key] if isinstance(budget, Mapping) else budget):
                seconds, value = timed(measure)
                best[key], spent[key] = min(best[key], value), spent[key] + seconds
    return best


def duration(call: Callable[[], Any]) -> Callable[[], float]:
    """A measure for `in_turns`: the seconds that a call takes."""
    return lambda: timed(call)[0]


def latency(search: Callable[[Any], Any], queries: Sequence[Any], budget: float = math.inf) -> Callable[[], float]:
    """A measure for `in_turns`: mean seconds a query, one per call."""
    return lambda: one_by_one(search, queries, budget).mean
