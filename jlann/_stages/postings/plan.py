"""The inverted lists of a growing store, and the plan that searches them."""

import os
import threading
from typing import Any

import numpy as np

from jlann._base.lazy import lazy
from jlann._stages.common.predicate import NO_PREDICATE, Predicate
from jlann._stages.common.storage import Store
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.postings.partition import MOST_ROWS, POSTING_BYTES, Partition
from jlann._stages.postings.search import POSTINGS, RERANKED, Workspace, finish, search_partition
from jlann._stages.state.scratch import POSTED, VECTORS, WORK

_FEWEST_ROWS = 32  # of a new partition. Until there are so many, every search reranks them.
_MERGE_RATIO = 3  # a higher one leaves fewer partitions to search, but remakes them more often
_SAMPLE, _SAMPLE_ENTRIES = 256, 1 << 18  # the most that are looked at to judge how much rows overlap
_NO_SKIP = np.zeros(0, np.int32)


class Postings:
    """The partitions of a store that only ever grows. A search makes them when it needs to, so adding is free."""

    def __init__(self, vectors: Store, count: int) -> None:
        self.overlap = _overlap(vectors, count)
        self._partitions: tuple[Partition, ...] = ()
        self._locks: dict[int, threading.Lock] = {}  # by process, since a fork may leave the parent's held

    def covering(self, vectors: Store) -> tuple[Partition, ...]:
        """Partitions for all the rows but a few at the end."""
        if self._is_behind(len(vectors)):
            with self._locks.setdefault(os.getpid(), threading.Lock()):
                if self._is_behind(len(vectors)):
                    self._extend(vectors)
        return tuple(partition for partition in self._partitions if partition.first < len(vectors))

    def _is_behind(self, count: int) -> bool:
        return not self._partitions or count - self._partitions[-1].stop >= _FEWEST_ROWS

    def _extend(self, vectors: Store) -> None:
        """The last partitions are merged with the new rows unless they are full or much larger, so few are small."""
        kept, count = list(self._partitions), len(vectors)
        first = kept[-1].stop if kept else 0
        while kept and kept[-1].count < min(MOST_ROWS, _MERGE_RATIO * (count - first)):
            first = kept.pop().first
        made = [Partition.of(vectors, at, min(at + MOST_ROWS, count)) for at in range(first, count, MOST_ROWS)]
        self._partitions = (*kept, *made)


def _overlap(vectors: Store, count: int) -> float:
    """How many columns two of the first `count` rows share, on average."""
    rows = np.linspace(0, count - 1, min(count, _SAMPLE), dtype=np.int64)
    entries = int(np.diff(vectors.rows.take(rows).view(np.int64)).sum())
    rows = rows[:: 1 + min(entries // _SAMPLE_ENTRIES, _SAMPLE // 8)]
    uses = np.unique(vectors.take(rows).indices, return_counts=True)[1]
    return float(uses @ (uses - 1)) / max(len(rows) * (len(rows) - 1), 1)


class PostingsPlan(ExactPlan):
    """Gives the answers of an `ExactPlan` that lists no rows, but reranks few of them."""

    partitions: tuple[Partition, ...]

    @lazy
    def row_by_row(self) -> ExactPlan:
        return ExactPlan(self.vectors, self.metric, self.listed, self.hidden, self.k)

    def run(
        self,
        queries: Any,
        rows: np.ndarray,
        distances: np.ndarray,
        skip: np.ndarray | None = None,
        predicate: Predicate = NO_PREDICATE,
    ) -> np.ndarray:
        plan = self.row_by_row
        if len(predicate.listed):
            return plan.run(queries, rows, distances, skip, predicate)
        space = _workspace(len(queries.data))
        batch = (
            space,
            np.ascontiguousarray(queries.indptr, np.int64),
            np.ascontiguousarray(queries.indices, np.int32),
            np.ascontiguousarray(queries.data),
            _NO_SKIP if skip is None else np.ascontiguousarray(skip[:, 0]),
            predicate,
            np.empty(rows.shape, np.float64),
            np.empty(rows.shape, np.int32),
        )
        space.work[:] = 0
        for partition in self.partitions:
            search_partition(plan, partition, *batch)
        finish(plan, self.partitions[-1].stop, *batch, rows, distances)
        work = np.zeros(len(WORK), np.int64)
        work[VECTORS], work[POSTED] = space.work[RERANKED], POSTING_BYTES * space.work[POSTINGS]
        return work


_this_thread = threading.local()


def _workspace(entries: int) -> Workspace:
    """This thread's, with room for a query of so many entries."""
    space: Workspace | None = getattr(_this_thread, "space", None)
    if space is None or len(space.slots) < entries:
        space = _this_thread.space = Workspace.of(max(2 * entries, 1024))
    return space
