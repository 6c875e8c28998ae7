"""Each row's links."""

from dataclasses import replace

import numpy as np

from jlann._base import memory
from jlann._simd import Ints, Struct, inline, view
from jlann._stages.common.storage import Shelf, row_of

DEGREE = 32  # places for links in a row


class Graph(Struct):
    """One writer changes links in place while others read: a reader ignores those to rows past its own count."""

    links: Shelf  # int32 rows; −1 fills the unused places, which come last
    linked: int  # rows from this one on have no links yet, so every search measures them
    on_disk: bool = False  # whether the links are in a scratch file, as their copies then are too

    @staticmethod
    def of(links: np.ndarray, linked: int) -> "Graph":
        return Graph(Shelf.of(links.view(np.uint8)), linked)

    @staticmethod
    def unlinked(count: int, on_disk: bool = False) -> "Graph":
        links = memory.byte_rows(count, 4 * DEGREE, on_disk)
        links.view(np.int32)[:] = -1
        return Graph(Shelf.of(links), count, on_disk)

    def __len__(self) -> int:
        return self.links.count

    @property
    def nbytes(self) -> int:
        return 4 * DEGREE * len(self)

    def appended(self, count: int) -> "Graph":
        """With rows that have no links yet."""
        unlinked = np.full((count, DEGREE), -1, np.int32).view(np.uint8)
        return replace(self, links=self.links.appended(unlinked))

    def writable(self) -> "Graph":
        """With links in memory, if they were mapped from a file."""
        if self.links.base.flags.writeable:
            return self
        return replace(self, links=replace(self.links, base=memory.aligned(self.links.base)))

    def copy_links(self) -> np.ndarray:
        """A copy that no writer changes, without the links to later rows."""
        copy = memory.byte_rows(len(self), 4 * DEGREE, self.on_disk)
        links = np.concatenate(self.links.parts(), out=copy).view(np.int32)
        late = np.flatnonzero(links.max(axis=1) >= len(self))
        some = np.where(links[late] < len(self), links[late], -1)
        links[late] = np.take_along_axis(some, np.argsort(some < 0, axis=1, kind="stable"), axis=1)
        return links


NO_GRAPH = Graph.unlinked(0)


@inline
def links_of(graph: Graph, row: int) -> Ints:
    return view(row_of(graph.links, row), np.int32)
