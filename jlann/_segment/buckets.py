"""Rows in buckets of one-bit codes, with or without links."""

from dataclasses import dataclass
from typing import Any

from jlann._file.container import Contents
from jlann._fitting.fit import Fitted
from jlann._fitting.persist import Arrays, Facts, flatten_fitted, restore_fitted
from jlann._segment.delta import Delta
from jlann._segment.flat import Flat
from jlann._segment.planning import Planner
from jlann._segment.protocol import Coded, View
from jlann._segment.request import Request
from jlann._segment.vector import HasVectors, VectorSegment
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.project.frame import Frame
from jlann._stages.state.plan import Plan


@dataclass(frozen=True, eq=False)
class Buckets(VectorSegment):
    exact: Flat  # the same rows, for the searches that the buckets would not make quicker
    fitted: Fitted
    delta: Delta

    @staticmethod
    def of(exact: Flat, fitted: Fitted, delta: Delta | None = None) -> "Buckets":
        return Buckets(exact.options, exact.vectors, exact, fitted, delta or Delta(fitted.stages, fitted.rows))

    @property
    def built(self) -> int:
        return self.fitted.rows

    @property
    def has_drifted(self) -> bool:
        return self.delta.has_drifted(self.fitted)

    @property
    def frame(self) -> Frame:
        return self.fitted.model.space.frame

    def extended(self, rows: HasVectors, logged: Coded | None, threads: int | None) -> tuple["Buckets", Coded]:
        delta, coded = self.delta.extended(rows.vectors, logged, threads)
        return Buckets.of(self.exact.extended(rows, logged, threads)[0], self.fitted, delta), coded

    def choose(self, view: View, request: Request) -> Plan | ExactPlan:
        return Planner(self.exact, self.fitted, self.delta.stages, view).choose(request)

    def settle(self, view: View, request: Request, queries: int) -> None:
        Planner(self.exact, self.fitted, self.delta.stages, view).settle(request, queries)

    def info(self) -> dict[str, Any]:
        model, lists, fingerprints, outliers, codes4, graph = self.delta.stages
        parts = lists, outliers.lists, model.stored_centres, fingerprints, codes4, graph
        return {
            "reduce_to": model.space.projector.reduce_to,
            "bucket_count": model.router.count,
            "buckets_per_point": model.copies,
            "index_bytes": sum(part.nbytes for part in parts),
            "linked": len(graph) > 0,
        }

    def flatten(self, facts: Facts, arrays: Arrays) -> None:
        facts.update(drift=self.delta.drift, outlier_share=self.delta.outlier_share)
        flatten_fitted(self.fitted._replace(stages=self.delta.stages), len(self.vectors), facts, arrays)

    @staticmethod
    def restore(file: Contents, exact: Flat) -> "Buckets":
        fitted = restore_fitted(file, exact.options, exact.vectors)
        drift, share = file.fact("drift", float), file.fact("outlier_share", float, 0, 1)
        return Buckets.of(exact, fitted, Delta(fitted.stages, len(exact.vectors), drift, share))
