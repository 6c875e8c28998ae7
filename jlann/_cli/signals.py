"""Ending as tidily on SIGTERM and SIGHUP as on Ctrl-C, so that no scratch file is left behind."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_NUMBERS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(KeyboardInterrupt):
    """A signal asked the process to end. Whatever cleans up after Ctrl-C does so after this too."""

    def __init__(self, number: int) -> None:
        self.number = number

    def end_process(self) -> int:
        """Die of the signal after all, as service managers expect. A container's first process cannot, and returns."""
        signal.raise_signal(self.number)
        return 128 + self.number


@contextmanager
def raising() -> Iterator[None]:
    """Turn these signals into `Terminated`, unless they are ignored (as under nohup) or have a handler already."""
    allowed = threading.current_thread() is threading.main_thread()
    numbers = [number for number in _NUMBERS if allowed and signal.getsignal(number) == signal.SIG_DFL]

    def terminate(number: int, frame: object) -> None:
        for other in numbers:  # a second signal must not cut the cleaning short
            signal.signal(other, signal.SIG_IGN)
        raise Terminated(number)

    try:
        for number in numbers:
            signal.signal(number, terminate)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
