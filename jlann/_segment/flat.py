"""Rows that are searched exactly, one by one."""

from dataclasses import dataclass, replace
from typing import Self

from jlann._calibration.prices import Prices
from jlann._fitting.persist import Arrays, Facts
from jlann._segment.protocol import Coded, View
from jlann._segment.request import Request
from jlann._segment.vector import HasVectors, VectorSegment
from jlann._stages.exact.rows import ExactPlan


@dataclass(frozen=True, eq=False)
class Flat(VectorSegment):
    """It has nothing to build, so all its rows count as its delta."""

    @property
    def built(self) -> int:
        return 0

    def extended(self, rows: HasVectors, logged: Coded | None, threads: int | None) -> tuple[Self, Coded]:
        return replace(self, vectors=rows.vectors), Coded()

    def cost(self, view: View, prices: Prices, k: int) -> float:
        return prices.exact * view.count

    def beats_buckets(self) -> bool:
        """Whether it is so quick that buckets are not worth building."""
        return False

    def choose(self, view: View, request: Request) -> ExactPlan:
        return self.row_by_row(view, min(request.k, view.count))

    def flatten(self, facts: Facts, arrays: Arrays) -> None:
        pass
