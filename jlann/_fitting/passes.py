"""Passes over a store's rows in their working and projected forms, a chunk at a time on each thread."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jlann._base.threads import Advance, map_chunks
from jlann._stages.common.storage import Store
from jlann._stages.state.model import Space


def chunk_rows(width: int) -> int:
    """Rows of this width that fit a core's cache."""
    return max(8, (1 << 17) // width)


class Passes(NamedTuple):
    vectors: Store
    space: Space
    threads: int | None

    def run(
        self,
        work: Callable[[slice, np.ndarray, np.ndarray], Any],
        rows: np.ndarray | None = None,
        advance: Advance = None,
    ) -> list[Any]:
        """Call `work(slice of the rows, working, projected)` for each chunk of these rows, or of all."""
        return self._run(lambda at, taken: work(at, *self.space.apply(taken)), rows, advance)

    def run_working(self, work: Callable[[slice, np.ndarray], Any], rows: np.ndarray | None = None) -> list[Any]:
        """The same, without the projected forms."""
        return self._run(lambda at, taken: work(at, self.space.frame.apply(self.space.dense(taken))), rows, None)

    def _run(self, work: Callable[[slice, Any], Any], rows: np.ndarray | None, advance: Advance) -> list[Any]:
        def chunk(start: int, stop: int) -> Any:
            taken = self.vectors.take(np.arange(start, stop) if rows is None else rows[start:stop])
            return work(slice(start, stop), taken)

        size = chunk_rows(max(len(self.space.frame.mean), self.space.projector.bits))
        return map_chunks(chunk, len(self.vectors if rows is None else rows), size, self.threads, advance)


class InOrder:
    """Runs the chunks' steps in the order of the chunks, so that sums round alike on any number of threads."""

    def __init__(self) -> None:
        self._lock, self._next = threading.Lock(), 0
        self._waiting: dict[int, tuple[int, Callable[[], Any]]] = {}

    def run(self, at: slice, step: Callable[[], Any]) -> None:
        with self._lock:
            self._waiting[at.start] = at.stop, step
            while self._next in self._waiting:
                self._next, due = self._waiting.pop(self._next)
                due()
