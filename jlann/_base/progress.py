"""Progress bars on standard error."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def progress_bar(shown: bool, step: str, total: int) -> Iterator[Callable[[int], Any]]:
    """Yields a function to call with each number of rows done."""
    if not shown:
        yield lambda rows: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=step, total=total, unit=" rows", unit_scale=True, leave=False) as shown_bar:
        yield shown_bar.update
