"""When a collection is merged, and when its file gets a checkpoint. Both follow from what it holds, never the clock."""

from typing import Any

from jlann._collection.snapshot import Snapshot
from jlann._file.log import Position
from jlann._fitting.budget import DELTA_SHARE

# A merge costs about as much as a build, so it waits for changes in proportion to the collection's size. Either of
# these slows a search by about a seventh. Lower ones would keep it nearer to its best speed, for more merges.
_ADDED = 0.4  # rows, against those that the segment was built from
_REMOVED = 0.15  # rows, against all
_GRACE = 500  # further added rows: calibrating costs a small index as much as a large one
# A merge should be over before this share of the rows has changed. Less would keep searches nearer to the speed of a
# fresh build, but each call of a tight loop would wait for longer.
ROWS_MEANWHILE = 0.1
# A checkpoint is due when the log is this share of the arrays' bytes, or changes this share of their rows. Added rows
# call for a merge sooner than that, so it is mostly updates that lead to one.
_LOG_BYTES, _FEWEST_LOG_BYTES = 0.5, 1 << 16
_LOG_ROWS, _FEWEST_LOG_ROWS = 0.5, 1000


def needs_merge(snapshot: Snapshot[Any]) -> bool:
    count, built = snapshot.ids.count, snapshot.segment.built
    wear = (count - snapshot.live) / max(_REMOVED * count, 1e-9)
    if not built:
        return wear > 1 or snapshot.live >= snapshot.rows.fewest_indexed
    return wear + (count - built) / (_ADDED * built + _GRACE) > 1 or snapshot.segment.has_drifted or _is_heavy(snapshot)


def _is_heavy(snapshot: Snapshot[Any]) -> bool:
    """Whether the added vectors, which are in memory, take too much of a budget."""
    if (budget := snapshot.options.memory) is None:
        return False
    return (1 - snapshot.segment.built / snapshot.ids.count) * snapshot.rows.vectors.nbytes > DELTA_SHARE * budget


def is_large(snapshot: Snapshot[Any], rows: int) -> bool:
    """Whether a change of so many rows would have to wait for a whole merge, so that it may as well do one."""
    return rows >= ROWS_MEANWHILE * snapshot.live


def log_fullness(snapshot: Snapshot[Any], position: Position, logged_rows: int) -> float:
    """The log's size, against that at which a checkpoint is due."""
    most_bytes = max(_LOG_BYTES * (position.commit_at or 0), _FEWEST_LOG_BYTES)
    return max(position.length / most_bytes, logged_rows / max(_LOG_ROWS * snapshot.live, _FEWEST_LOG_ROWS))
