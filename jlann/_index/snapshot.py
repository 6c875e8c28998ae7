"""One state of an index, which never changes: searches read it without a lock, and writes make the next one."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jlann._index import ingest
from jlann._index.fit import SMALLEST, Fitted, fit, recalibrated
from jlann._index.ids import IdMap
from jlann._index.options import MAX_ROWS, Options
from jlann._stages.codes import encode
from jlann._stages.storage import SPARSE, UINT8, Store

# A refit costs about as much as a build, so each of these waits for changes in proportion to the index's size.
_GROWTH = 2.0  # rows, against those that were fitted
_GRACE = 4000  # further rows: a small index is quick anyway, and calibrating costs it as much as a large one
_DEAD = 0.2  # dead rows, against all
_DRIFT = 0.05  # rows unlike those that were fitted, against those


@dataclass(slots=True, weakref_slot=True)
class Snapshot:
    options: Options
    vectors: Store
    ids: IdMap
    fitted: Fitted | None = None  # a small index has no stages but the last
    queries: Store | None = None  # those given to `calibrate`, kept for later refits
    views: dict[int, Any] = field(default_factory=dict)  # kept by `view_of`

    @staticmethod
    def empty(options: Options) -> "Snapshot":
        return Snapshot(options, Store.of(UINT8, options.dim), IdMap.empty())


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
        new = Snapshot(old.options, vectors, names.appended(ids), old.fitted, old.queries)
        if old.fitted is None or self._is_stale(new):
            return self._tidied(new)
        return self._filed(new, old.fitted, source)

    def removed(self, old: Snapshot, rows: np.ndarray) -> Snapshot:
        return self._tidied(Snapshot(old.options, old.vectors, old.ids.without(rows), old.fitted, old.queries))

    def calibrated(self, old: Snapshot, queries: Any) -> Snapshot:
        fitted = old.fitted and recalibrated(old.fitted, old.vectors, old.ids.dead, queries, self.threads)
        kept = ingest.read(queries, replace(old.options, storage="auto"), self.threads, False)
        return Snapshot(old.options, old.vectors, old.ids, fitted, kept)

    def refitted(self, old: Snapshot) -> Snapshot:
        vectors = old.vectors
        if old.ids.live < len(vectors):
            vectors = ingest.gathered(vectors, old.ids.live_rows(), self.threads)
        fitted = None
        if len(vectors) >= SMALLEST:
            fitted = fit(vectors, old.options, old.queries, self.threads, self.progress)
        return Snapshot(old.options, vectors, old.ids.compacted(), fitted, old.queries)

    def _tidied(self, new: Snapshot) -> Snapshot:
        return self.refitted(new) if self._is_stale(new) else new

    @staticmethod
    def _is_stale(new: Snapshot) -> bool:
        rows, live = new.ids.count, new.ids.live
        outgrown = rows >= _GROWTH * new.fitted.rows + _GRACE if new.fitted else live >= SMALLEST
        return outgrown or rows - live > _DEAD * rows

    def _filed(self, new: Snapshot, fitted: Fitted, rows: Any) -> Snapshot:
        """Give the newest rows their codes, or refit if they show that the data has drifted."""
        model, lists, surprise, longest = fitted.model, fitted.lists, fitted.surprise, 0
        first, step = len(new.vectors) - rows.shape[0], ingest.chunk_rows(len(model.space.frame.mean))
        if new.options.storage != "auto":  # codes describe what is stored
            rows = new.vectors.take(np.arange(first, len(new.vectors)))
        for start in range(0, rows.shape[0], step):
            working, projected = model.space.apply(rows[start : start + step])
            buckets = model.buckets_of(working, projected)
            codes, unusual = encode(model, working, projected, buckets)
            lists, size = lists.appended(buckets, codes, first + start)
            surprise, longest = surprise + unusual, max(longest, size)
        new.fitted = fitted._replace(lists=lists, surprise=surprise)
        return self.refitted(new) if _has_drifted(new.fitted, len(new.vectors) - fitted.rows, longest) else new


def _has_drifted(fitted: Fitted, added: int, longest_tail: int) -> bool:
    """Whether the added rows lie far from their buckets' centres, or crowd into one bucket."""
    enough = max(_DRIFT * fitted.rows, SMALLEST)
    if added < enough:
        return False
    usual = 4 * len(fitted.model.centres) / fitted.rows  # a centre is a little nearer to the rows that made it
    if fitted.surprise - usual * added > enough:
        return True
    largest_share = np.diff(fitted.lists.starts).max() / len(fitted.lists.packed.data)
    return longest_tail > max(enough, 2 * added * largest_share)
