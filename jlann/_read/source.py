"""What every reader returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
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
    """"cosine", "l2", "ip" or "chamfer", if an HDF5 set names one."""

    counts: np.ndarray | None = None
    """For sets of vectors, how many rows belong to each."""

    neighbors: np.ndarray | None = None
    distances: np.ndarray | None = None
    """The true answers to an HDF5 set's test queries."""

    notes: list[str] = field(default_factory=list)
    """What the user should be told, such as columns that were left out."""
