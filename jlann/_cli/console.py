"""Messages and progress, on standard error."""

import io
import logging
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jlann._base.inputs import counted

# Control characters, line separators, the marks that reorder text, and halves of characters.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_QUIET_SECONDS = 0.5  # work that is done sooner shows no bar


def printable(text: str) -> str:
    """`text` on one line, with whatever a terminal would act on spelt out as an escape."""
    return _UNSAFE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def size(count: int) -> str:
    """A number of bytes, in a unit that does not round it to nothing."""
    if count < 1000:
        return counted(count, "byte")
    return f"{count / 1e3:.1f} kB" if count < 999_950 else f"{count / 1e6:,.1f} MB"


def duration(seconds: float) -> str:
    return f"{max(seconds * 1e3, 1):.0f} ms" if seconds < 0.1 else f"{seconds:.1f} s"


def say(message: str) -> None:
    if bars := sys.modules.get("tqdm"):  # a bar may be on the line
        bars.tqdm.write(printable(message), sys.stderr)
    else:
        print(printable(message), file=sys.stderr)


def note(message: str) -> None:
    say(f"note: {message}")


def wants_progress(flag: bool | None) -> bool:
    return sys.stderr.isatty() if flag is None else flag


def beside_results(flag: bool | None) -> bool | None:
    """The progress flag for work that prints as it goes: on a terminal, a bar would run through the results."""
    return False if sys.stdout.isatty() else flag


def bar(label: str, total: int | None, progress: bool | None, **style: Any) -> Any:
    from tqdm import tqdm

    shown = wants_progress(progress)
    return tqdm(desc=printable(label), total=total, disable=not shown, leave=False, delay=_QUIET_SECONDS, **style)


@contextmanager
def waiting(label: str, progress: bool | None) -> Iterator[None]:
    """Show a running clock beside work that cannot tell how far it has come."""
    if not wants_progress(progress):
        yield
        return
    done = threading.Event()

    def tick() -> None:
        with bar(label, None, True, bar_format="{desc}: {elapsed}", miniters=0) as clock:
            while not done.wait(_QUIET_SECONDS):
                clock.update(0)

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()


class _Sayer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


@contextmanager
def attached() -> Iterator[None]:
    """Show what the library logs or warns of, and let standard output take any character."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("jlann"), _Sayer()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *where: note(str(message))
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
