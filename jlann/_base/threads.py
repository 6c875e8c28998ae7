"""Running kernels on several cores. Work is cut into the same chunks whatever the thread count."""

import contextlib
import os
import threading
from collections.abc import Callable
from numbers import Integral
from typing import Any, TypeVar

T = TypeVar("T")

_pools: dict[int, Any] = {}  # by process id: a forked child inherits a pool but not its threads


def thread_count(threads: int | None) -> int:
    """`threads`, checked; for None, all the cores that this process may use."""
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if isinstance(threads, bool) or not isinstance(threads, Integral):
        raise TypeError(f"threads must be an integer or None, not {threads!r}")
    if threads < 1:
        raise ValueError(f"threads must be at least 1, not {threads}")
    return int(threads)


def map_chunks(
    work: Callable[[int, int], T],
    count: int,
    chunk: int,
    threads: int | None = None,
    advance: Callable[[int], Any] | None = None,
) -> list[T]:
    """Call `work(start, stop)` for each chunk of `range(count)` and return the results in order.

    The calling thread takes chunks too, so it notices Ctrl-C after one chunk and never waits for a busy pool.
    If chunks fail, the earliest one's error is raised. `advance` is told each finished chunk's length.
    """
    starts = range(0, count, chunk)
    pending, results, errors, stop = iter(starts), dict[int, T](), dict[int, Exception](), threading.Event()

    def drain() -> None:
        while not stop.is_set() and (start := next(pending, None)) is not None:
            end = min(start + chunk, count)
            try:
                results[start] = work(start, end)
            except Exception as error:
                errors[start] = error
                stop.set()
            if advance:
                advance(end - start)

    helpers = []
    with contextlib.suppress(RuntimeError):  # no thread can start while the interpreter exits
        for _ in range(min(thread_count(threads), len(starts)) - 1):
            helpers.append(_pool().submit(drain))
    try:
        drain()
    finally:
        stop.set()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if errors:
        raise errors[min(errors)]
    return [results[start] for start in starts]


def _pool() -> Any:
    if os.getpid() not in _pools:
        from concurrent.futures import ThreadPoolExecutor

        _pools[os.getpid()] = ThreadPoolExecutor(max(64, 2 * thread_count(None)), thread_name_prefix="jlann")
    return _pools[os.getpid()]
