"""Progress bars and notices on standard error."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from typing import Any

from jlann._base import forks


@contextlib.contextmanager
def progress_bar(shown: bool, step: str, total: int | None, unit: str = " rows") -> Iterator[Callable[[int], Any]]:
    """Yields a function to call with each number of rows, or other units, done."""
    if not shown:
        yield lambda rows: None
        return
    tqdm = forks.imported("tqdm.auto").tqdm
    with tqdm(desc=step, total=total, unit=unit, unit_scale=True, leave=False) as shown_bar:
        yield shown_bar.update


def announce(message: str) -> None:
    """Explain a wait: in the log, or on a terminal or in a notebook where the program has not set up jlann's log."""
    log = logging.getLogger("jlann")
    log.info(message)
    if log.level or log.handlers or log.isEnabledFor(logging.INFO):
        return
    with contextlib.suppress(AttributeError, OSError, ValueError):  # standard error is missing or closed
        if sys.stderr.isatty() or type(sys.stderr).__module__.startswith(("ipykernel", "marimo")):
            from tqdm import tqdm

            tqdm.write(f"jlann: {message}", sys.stderr)
