"""Showing Dask's scheduler that a search is under way.

It counts only tasks as activity, and a search is a broadcast. Left alone, it would retire an adaptive cluster's
workers, or close at its idle timeout, in the middle of one.
"""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

from jlann._base.extras import require

RENEWAL_SECONDS = 1.0  # shorter would let an unused cluster shrink sooner, and send more tasks


class Activity:
    """Keeps a sleeping task on each worker during searches, and for a few seconds after the last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._searches = 0
        self._workers: list[str] = []  # those that were asked since the last renewal, or are still answering
        self._renewer: threading.Thread | None = None

    @contextlib.contextmanager
    def shown(self, client: Any, workers: Iterable[str]) -> Iterator[None]:
        with self._lock:
            self._searches += 1
            self._workers = list(workers)
            if not (self._renewer and self._renewer.is_alive()):
                self._renewer = threading.Thread(target=self._renew, args=[client], name="jlann", daemon=True)
                self._renewer.start()
        try:
            yield
        finally:
            with self._lock:
                self._searches -= 1

    def _renew(self, client: Any) -> None:
        recent: deque[list[Any]] = deque(maxlen=2)  # a task is withdrawn when its future is dropped
        seconds = RENEWAL_SECONDS
        with contextlib.suppress(Exception):  # the client has closed, of which a search hears for itself
            while workers := self._take_workers():
                recent.append([client.submit(_searching, 2 * seconds, workers=[at], pure=False) for at in workers])
                time.sleep(seconds)

    def _take_workers(self) -> list[str]:
        with self._lock:
            workers = self._workers
            if not self._searches:
                self._workers = []
            if not workers:
                self._renewer = None
            return workers


def _searching(seconds: float) -> None:
    require("distributed", "dask", "ShardedIndex").secede()  # so that it takes no thread from other tasks
    time.sleep(seconds)
