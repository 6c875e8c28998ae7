"""Context managers that Ctrl-C cannot leave entered.

Python raises KeyboardInterrupt on entering any function, so an `__exit__` written in Python may never start. That of
`contextlib.contextmanager` then keeps its locks for as long as anything keeps the traceback, as a notebook does.
"""

import functools
import io
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from typing import Any, ParamSpec

P = ParamSpec("P")
Steps = Generator[None, None, None]


def guarded(function: Callable[P, Steps]) -> Callable[P, AbstractContextManager[Any]]:
    """Like `contextlib.contextmanager`, but the block's end closes the generator, and no Python code comes between.

    So the generator cleans up only by `with` and `finally`, and does not see the block's error. What it enters must be
    as safe: a lock of `threading`, a file, or another guarded generator.
    """

    @functools.wraps(function)
    def guard(*arguments: P.args, **options: P.kwargs) -> _Guard:
        return _Guard(function(*arguments, **options))

    return guard


class _Guard(io.IOBase):
    """A stream, only for the sake of an `__exit__` that is written in C and calls `close`."""

    def __init__(self, steps: Steps) -> None:
        self._steps, self.close = steps, steps.close  # type: ignore[method-assign]

    def __enter__(self) -> Any:
        try:
            return next(self._steps)
        except BaseException:
            self.close()
            raise
