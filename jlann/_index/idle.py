"""Starting a refit early when it costs writers nothing: while an index is being searched, but hardly written to.

A refit that holds up writers has to wait for many changes, by which time searches have slowed by a quarter or so.
"""

import contextlib
import threading
import time
import weakref
from typing import Any

from jlann._index import rebuild

_WEAR = 0.04  # rows added or removed since the fit, against all: less keeps searches quicker, for more refits
_QUIET = 0.005  # of the rows, changed in the time of a refit. Idle refits run for at most _QUIET / _WEAR of the time.
_POLL_SECONDS = 1.0


def is_worn(snapshot: Any) -> bool:
    ids, fitted = snapshot.ids, snapshot.fitted
    if not fitted or ids.live < rebuild.REPEATABLE_ROWS:
        return False
    return (ids.count - fitted.rows) + (ids.count - ids.live) > _WEAR * ids.count


def watch(index: Any) -> threading.Thread:
    """A thread that waits for a quiet moment to refit a worn index. It ends if there is no longer a need."""
    thread = threading.Thread(None, _watch, "jlann-idle", (weakref.ref(index), index._changed_rows), daemon=True)
    with contextlib.suppress(RuntimeError):  # there is no thread to be had
        thread.start()
    return thread


def _watch(owner: "weakref.ref[Any]", changed_rows: int) -> None:
    while True:
        time.sleep(_POLL_SECONDS)
        if (index := owner()) is None or index._closed or not is_worn(index._snapshot):
            return
        rate, changed_rows = (index._changed_rows - changed_rows) / _POLL_SECONDS, index._changed_rows
        searched = index._searched or index._snapshot.views
        if searched and not index._rebuild and rate * index._seconds_a_row[True] <= _QUIET:
            try:
                with index._turn():
                    if not index._rebuild and is_worn(index._snapshot):
                        index._start_rebuild(refit=True)
            except (OSError, ValueError):  # the next write will meet the same fault, and has a caller to tell
                return
        del index
