"""The memory that the system cannot page out to a file. It needs Linux."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def megabytes(name: str = "RssAnon") -> float:
    return int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


@contextmanager
def watched() -> Iterator[list[float]]:
    """A list that gains this process's own megabytes every 5 ms."""
    samples, done = [megabytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.005):
            samples.append(megabytes())

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield samples
    finally:
        done.set()
