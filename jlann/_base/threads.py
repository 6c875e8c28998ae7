"""Running kernels on several cores. Work is cut into the same chunks whatever the thread count."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from numbers import Integral
from typing import Any, TypeVar

from jlann._base import forks
from jlann._base.cores import core_count

T = TypeVar("T")
Advance = Callable[[int], Any] | None  # is told how much more is done
Guard = Callable[[], contextlib.AbstractContextManager[Any]]

_pools: dict[int, Any] = {}  # by process id: a forked child inherits a pool but not its threads
_guard: ContextVar[Guard] = ContextVar("guard", default=contextlib.nullcontext)


def thread_count(threads: int | None) -> int:
    """`threads`, checked; for None, all the cores that this process may use."""
    if threads is None:
        return core_count()
    if isinstance(threads, bool) or not isinstance(threads, Integral):
        raise TypeError(f"threads must be an integer or None, not {threads!r}")
    if threads < 1:
        raise ValueError(f"threads must be at least 1, not {threads}")
    return int(threads)


@contextlib.contextmanager
def supervised(guard: Guard) -> Iterator[None]:
    """In this context, each chunk of a `map_chunks` runs inside `with guard():`, which may wait or raise."""
    token = _guard.set(guard)
    try:
        yield
    finally:
        _guard.reset(token)


def map_chunks(
    work: Callable[[int, int], T],
    count: int,
    chunk: int,
    threads: int | None = None,
    advance: Advance = None,
) -> list[T]:
    """Call `work(start, stop)` for each chunk of `range(count)` and return the results in order.

    The calling thread takes chunks too, so it notices Ctrl-C after one chunk and never waits for a busy pool.
    If chunks fail, the earliest one's error is raised. `advance` is told each finished chunk's length.
    """
    starts, guard = range(0, count, chunk), _guard.get()
    pending, results, errors, stop = iter(starts), dict[int, T](), dict[int, Exception](), threading.Event()
    taking, reporting = threading.Lock(), threading.Lock()  # without the GIL, two threads could take the same chunk

    def take() -> int | None:
        with taking:
            return None if stop.is_set() else next(pending, None)

    def drain() -> None:
        while (start := take()) is not None:
            end = min(start + chunk, count)
            try:
                with guard():
                    results[start] = work(start, end)
            except Exception as error:
                errors[start] = error
                stop.set()
            if advance:
                with reporting:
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
        executor = forks.imported("concurrent.futures.thread").ThreadPoolExecutor
        _pools.setdefault(os.getpid(), executor(max(64, 2 * (os.cpu_count() or 1)), "jlann"))
    return _pools[os.getpid()]
