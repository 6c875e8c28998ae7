"""What every reader returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jlann._read.origin import Origin

if TYPE_CHECKING:
    from jlann._metadata import Batch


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
    """A metric of `Index`, or "chamfer", if an HDF5 set or an index names one."""

    counts: np.ndarray | None = None
    """For sets of vectors, how many rows belong to each."""

    neighbors: np.ndarray | None = None
    distances: np.ndarray | None = None
    """The true answers to an HDF5 set's test queries."""

    notes: list[str] = field(default_factory=list)
    """What the user should be told, such as columns that were left out."""

    fields: dict[str, list[Any]] | None = None
    """The columns that were kept, with a value or None for each row."""

    batch: "Batch | None" = None
    """In place of `fields`, if they have been checked already."""

    layout: Origin = field(default_factory=Origin)
    """How it was read."""

    labels: range | None = None
    """pandas' unnamed range index, which may serve as the ids: see `ids_from_labels`."""

    settings: dict[str, Any] | None = None
    """If the rows are from a jlann index, the options that go with them. Their ids and fields need no checking."""

    packed: bool | None = None
    """Whether each number is a byte of eight bits. None if the file does not say."""

    @property
    def count(self) -> int:
        """How many ids it needs: one for each row, or for each set."""
        return self.vectors.shape[0] if self.counts is None else len(self.counts)

    def checked_fields(self) -> "Batch | None":
        """It gives up its `fields` for these, which take a fraction of their memory."""
        from jlann._metadata import Batch  # which is too slow to import for --help

        if self.fields:
            self.batch, self.fields = Batch.of(self.fields, self.count), None
        return self.batch

    @property
    def origin(self) -> dict[str, Any] | None:
        """What an index saves, and gives back to `open_vectors` with its later files."""
        return self.layout.to_dict()


def by_row(name: str) -> Callable[[int], str]:
    """`Source.locate` for a file that has no lines."""
    return partial("{}, row {}".format, name)
