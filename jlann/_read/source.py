"""What every reader returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np


@dataclass
class Source:
    """The vectors of one or more files, and what came with them."""

    vectors: Any
    """Has `shape` and `dtype`, and ``[a:b]`` gives an ndarray: in memory, or `Rows` left on disk. Or a scipy CSR."""

    locate: Callable[[int], str]
    """Where a row of `vectors` came from: "file, line N" (from 1) or "file, row N" (from 0, as arrays count)."""

    ids: np.ndarray | None = None
    """int64, or an object array of str: one for each row, or for each set if there are `counts`."""

    metric: str | None = None
    """One of "cosine", "l2", "ip" and "chamfer", if an HDF5 set names one."""

    counts: np.ndarray | None = None
    """For sets of vectors, how many rows belong to each."""

    neighbors: np.ndarray | None = None
    distances: np.ndarray | None = None
    """The true answers to an HDF5 set's test queries."""

    notes: list[str] = field(default_factory=list)
    """What the user should be told, such as columns that were left out."""

    dimensions: list[str] | None = None
    """The name of each dimension, in a table that has a column for each."""


def by_row(name: str) -> Callable[[int], str]:
    """`Source.locate` for a file that has no lines."""
    return partial("{}, row {}".format, name)


def excerpt(value: object) -> str:
    """A value from a file as a message shows it: short, and with control characters escaped."""
    shown = repr(value[:60] if isinstance(value, str) else value)
    return shown if len(shown) <= 50 else f"{shown[:47]}..."


def reason(error: Exception) -> str:
    """A library's complaint on one line. It may quote bytes of the file, so only printable characters are kept."""
    return "".join(filter(str.isprintable, " ".join(str(error).split())))


def listing(names: Sequence[object]) -> str:
    """The first few of some names, for a message."""
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(map(excerpt, names[:8])) + more
