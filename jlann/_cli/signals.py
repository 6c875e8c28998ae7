"""Ending as tidily on SIGTERM and SIGHUP as on Ctrl-C, so that no scratch file is left behind."""

import atexit
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_NUMBERS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_received: list[int] = []


class Terminated(KeyboardInterrupt):
    """A signal asked the process to end. Whatever cleans up after Ctrl-C does so after this too."""

    def __init__(self, number: int) -> None:
        self.number = number


@atexit.register  # on import, so that it runs after the exit functions that a command registers
def _die_of_signal() -> None:
    """Service managers take death by the signal for a clean stop, and status 143 for a failure."""
    for number in _received:
        signal.raise_signal(number)


@contextmanager
def raising() -> Iterator[None]:
    """Turn these signals into `Terminated`, unless they are ignored (as under nohup) or have a handler already."""
    allowed = threading.current_thread() is threading.main_thread()
    numbers = [number for number in _NUMBERS if allowed and signal.getsignal(number) == signal.SIG_DFL]

    def terminate(number: int, frame: object) -> None:
        for other in numbers:  # a second signal must not cut the cleaning short
            signal.signal(other, signal.SIG_IGN)
        _received.append(number)
        raise Terminated(number)

    try:
        for number in numbers:
            signal.signal(number, terminate)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
