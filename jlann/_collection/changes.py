"""From one snapshot to the next.

stored(old, change) ─► indexed(...)     the usual way: added rows go to the segment's delta
                    └► merged(...)      or all the live rows become a new segment
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jlann._collection.snapshot import Origin, R, Snapshot
from jlann._metadata import Batch
from jlann._segment.protocol import Coded, Workers
from jlann._stages.common import bitmap

ADD, UPSERT, REMOVE, UPDATE, REPLACE = range(5)  # an upsert or replace that removes nothing counts as an add
NO_ROWS = np.zeros(0, np.int64)


class Change(NamedTuple):
    """What one call does."""

    kind: int
    ids: np.ndarray
    rows: np.ndarray  # the distinct live ones that those ids have now; for REPLACE, those to remove
    items: Any = None  # to add: see `Rows`
    batch: Batch | None = None
    origin: Origin | None = None

    @property
    def size(self) -> int:
        """The ids that its record names."""
        return len(self.ids) + (len(self.rows) if self.kind == REPLACE else 0)


def stored(old: Snapshot[R], change: Change, workers: Workers) -> Snapshot[R]:
    """The snapshot after a change, but for its segment, which has yet to learn of any added rows."""
    if change.kind == UPDATE:
        assert change.batch is not None
        return replace(old, fields=old.fields.updated(change.rows, change.batch))
    removed = bitmap.with_rows(old.removed, change.rows, old.ids.count) if len(change.rows) else old.removed
    live = old.live - len(change.rows)
    if change.kind == REMOVE:
        return replace(old, removed=removed, live=live)
    fields = old.fields.appended(change.batch, old.ids.count, len(change.ids))
    rows, ids = old.rows.appended(change.items, workers), old.ids.appended(change.ids)
    return Snapshot(
        rows, old.segment, ids, removed, live + len(change.ids), fields, old.origin or change.origin, old.subsets
    )


def stored_for_a_merge(old: Snapshot[R], change: Change, workers: Workers) -> Snapshot[R] | None:
    """The same, if the items call for a new form of the rows. No record can describe that, so a merge must follow."""
    rows = None if change.items is None else old.rows.prepared_for(change.items, workers)
    return None if rows is None else stored(replace(old, rows=rows), change, workers)


def indexed(new: Snapshot[R], logged: Coded | None, threads: int | None) -> tuple[Snapshot[R], Coded]:
    segment, coded = new.segment.extended(new.rows, logged, threads)
    return replace(new, segment=segment), coded


def merged(old: Snapshot[R], workers: Workers, is_unseen: bool = False, is_followed: bool = False) -> Snapshot[R]:
    """The live rows in a new segment, which depends only on them and their order. This is safe beside a writer.

    `is_unseen` says that all the rows have only just been stored, so that they need not be copied.
    `is_followed` says that records which were made for the old snapshot will be replayed on the new one.
    """
    live = None if is_unseen else old.live_rows()
    rows, segment, order = old.rows.build(live, workers, is_followed)
    live = np.arange(old.live, dtype=np.int32) if live is None else live
    fields = old.fields.gathered(live if order is None else live[order])
    return Snapshot(rows, segment, old.ids.gathered(live, order), bitmap.EMPTY, len(live), fields, old.origin)
