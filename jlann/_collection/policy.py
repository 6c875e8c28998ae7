"""When a collection is merged, and when its file gets a checkpoint. Both follow from what it holds, never the clock."""

from typing import Any

from jlann._collection.snapshot import Snapshot
from jlann._file.attached import Attached

# A merge costs about as much as a build, so it waits for changes in proportion to the collection's size.
_REMOVED = 0.15  # of the rows; `Segment.is_outgrown` has the share that may be added
# A merge should be over before this share of the rows has changed. Less would keep searches nearer to the speed of a
# fresh build, but each call of a tight loop would wait for longer.
ROWS_MEANWHILE = 0.1
# A checkpoint is due when the log is this share of the arrays' bytes, or changes this share of their rows. Added rows
# call for a merge sooner than that, so it is mostly updates that lead to one.
_LOG_BYTES, _FEWEST_LOG_BYTES = 0.4, 1 << 16
_LOG_ROWS, _FEWEST_LOG_ROWS = 0.5, 1000


def needs_merge(snapshot: Snapshot[Any]) -> bool:
    if snapshot.ids.count - snapshot.live > _REMOVED * snapshot.ids.count:
        return True
    if not snapshot.segment.built:
        return snapshot.live >= snapshot.rows.fewest_indexed
    return snapshot.segment.is_outgrown(snapshot.ids.count)


def is_large(snapshot: Snapshot[Any], rows: int) -> bool:
    """Whether a change of so many rows would have to wait for a whole merge, so that it may as well do one."""
    return rows >= ROWS_MEANWHILE * snapshot.live


def log_fullness(snapshot: Snapshot[Any], file: Attached) -> float:
    """The log's size, against that at which a checkpoint is due."""
    most_bytes = max(_LOG_BYTES * (file.position.commit_at or 0), _FEWEST_LOG_BYTES)
    return max(file.position.length / most_bytes, file.logged_rows / max(_LOG_ROWS * snapshot.live, _FEWEST_LOG_ROWS))
