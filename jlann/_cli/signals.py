"""Ending as tidily on SIGTERM and SIGHUP as on Ctrl-C, so that no scratch file is left behind."""

import atexit
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress

_NUMBERS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_received: list[int] = []
_NUDGE_SECONDS = 0.05
_STACK_BYTES = 1 << 18  # the usual 8 MiB would count towards a limit on memory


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
        with _heard_promptly() if allowed and hasattr(signal, "pthread_kill") else nullcontext():
            yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def _heard_promptly() -> Iterator[None]:
    """Have a signal's handler run even if the main thread is waiting for a pipe or a lock.

    Python runs handlers on the main thread, between its steps. A signal that comes just before a blocking call, or goes
    to another thread, interrupts nothing. So a thread follows each with SIGURG, which is harmless, until one is heard.
    """
    unheard, ended, main = False, threading.Event(), threading.get_ident()
    reading, writing = os.pipe()

    def hear(*_: object) -> None:
        nonlocal unheard
        unheard = False

    def nudge() -> None:
        nonlocal unheard
        while numbers := os.read(reading, 64):
            if set(numbers) != {signal.SIGURG}:
                unheard = True
                while unheard and not ended.wait(_NUDGE_SECONDS):
                    signal.pthread_kill(main, signal.SIGURG)
        os.close(reading)

    os.set_blocking(writing, False)
    handler = signal.signal(signal.SIGURG, hear)
    descriptor = signal.set_wakeup_fd(writing, warn_on_full_buffer=False)
    try:
        _start_small_thread(nudge)
        yield
    finally:
        ended.set()
        signal.set_wakeup_fd(descriptor)
        signal.signal(signal.SIGURG, handler or signal.SIG_DFL)
        os.close(writing)


def _start_small_thread(work: Callable[[], None]) -> None:
    usual = threading.stack_size(_STACK_BYTES)
    try:
        with suppress(RuntimeError):  # there is no thread to be had
            threading.Thread(None, work, "jlann-signals", daemon=True).start()
    finally:
        threading.stack_size(usual)
