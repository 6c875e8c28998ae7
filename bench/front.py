"""The Pareto front of recall against time, and the speed that it gives at a recall."""

import math
from collections.abc import Iterable
from typing import Protocol, TypeVar


class Measured(Protocol):
    recall: float
    seconds: float  # a query


M = TypeVar("M", bound=Measured)


def pareto(points: Iterable[M]) -> list[M]:
    """The points that no other beats in both recall and time, fastest first."""
    front: list[M] = []
    for point in sorted(points, key=lambda point: (point.seconds, -point.recall)):
        if not front or point.recall > front[-1].recall:
            front.append(point)
    return front


def bracket(points: Iterable[M], recall: float) -> list[M]:
    """The front's first point that reaches a recall, after the one before it if there is one."""
    front = pareto(points)
    for i, point in enumerate(front):
        if point.recall >= recall - 1e-9:
            return front[max(i - 1, 0) : i + 1]
    return []


def qps_at(points: Iterable[M], recall: float) -> float | None:
    """Queries a second at a recall, or None if it is never reached.

    Log time is interpolated against the log of the miss rate, in which these curves are nearly straight, so that
    an index with coarse steps between its settings loses little by them.
    """
    pair = bracket(points, recall)
    if len(pair) < 2:
        return 1 / pair[0].seconds if pair else None
    low, high = pair
    left, middle, right = (math.log(1.001 - value) for value in (low.recall, recall, high.recall))
    return 1 / (low.seconds * (high.seconds / low.seconds) ** ((middle - left) / (right - left)))
