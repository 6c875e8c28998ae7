"""Making the next snapshot of an index of vectors."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jlann._fitting import ingest
from jlann._fitting.fit import SMALLEST, fit, recalibrated
from jlann._fitting.insert import inserted
from jlann._fitting.options import MAX_ROWS
from jlann._index.snapshot import Snapshot
from jlann._stages.common.storage import SPARSE

# A refit costs about as much as a build, so each of these waits for changes in proportion to the index's size.
_GROWTH = 2.0  # rows, against those that were fitted
_GRACE = 4000  # further rows: a small index is quick anyway, and calibrating costs it as much as a large one
_DEAD = 0.2  # dead rows, against all


class Writer(NamedTuple):
    """Makes an index's next snapshot from its current one. One thread at a time may write to an index."""

    threads: int | None
    progress: bool

    def added(self, old: Snapshot, source: Any, ids: np.ndarray, replaced: np.ndarray) -> Snapshot:
        """With the rows of a source under new ids, and with the `replaced` rows dead."""
        if len(old.vectors) + len(ids) > MAX_ROWS:
            raise ValueError(f"an index holds up to {MAX_ROWS:,} rows: shard the data")
        if len(old.vectors) or old.vectors.format == SPARSE:
            source = ingest.checked_rows(old.vectors, source)
            vectors = ingest.appended(old.vectors, source, old.options, self.threads)
        else:
            vectors = ingest.read(source, old.options, self.threads, self.progress)
        names = old.ids.without(replaced) if len(replaced) else old.ids
        new = replace(old, vectors=vectors, ids=names.appended(ids))
        if old.fitted is None or self._is_stale(new):
            return self._tidied(new)
        if new.options.storage != "auto":  # codes describe what is stored
            source = vectors.take(np.arange(len(old.vectors), len(vectors)))
        new.fitted = inserted(old.fitted, vectors, source, self.threads)
        return self.refitted(new) if new.fitted.drifted else new

    def removed(self, old: Snapshot, rows: np.ndarray) -> Snapshot:
        return self._tidied(replace(old, ids=old.ids.without(rows)))

    def calibrated(self, old: Snapshot, queries: Any) -> Snapshot:
        fitted = old.fitted and recalibrated(old.fitted, old.vectors, old.options, old.ids.dead, queries, self.threads)
        kept = ingest.read(queries, replace(old.options, storage="auto"), self.threads, False)
        return replace(old, fitted=fitted, queries=kept)

    def refitted(self, old: Snapshot) -> Snapshot:
        vectors = old.vectors
        if old.ids.live < len(vectors):
            vectors = ingest.gathered(vectors, old.ids.live_rows(), self.threads)
        fitted = None
        if len(vectors) >= SMALLEST:
            fitted = fit(vectors, old.options, old.queries, self.threads, self.progress)
        fields = old.fields.gathered(old.ids.live_rows())
        return replace(old, vectors=vectors, ids=old.ids.compacted(), fitted=fitted, fields=fields)

    def _tidied(self, new: Snapshot) -> Snapshot:
        return self.refitted(new) if self._is_stale(new) else new

    @staticmethod
    def _is_stale(new: Snapshot) -> bool:
        rows, live = new.ids.count, new.ids.live
        outgrown = rows >= _GROWTH * new.fitted.rows + _GRACE if new.fitted else live >= SMALLEST
        return outgrown or rows - live > _DEAD * rows
