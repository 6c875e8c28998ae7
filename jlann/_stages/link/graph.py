"""Each row's links, and the overlay of links that lead back to rows which were linked later."""

from dataclasses import replace

import numpy as np

from jlann._base import memory
from jlann._simd import IntRows, Ints, Longs, Struct, below, inline, kernel, load, popcount, prefetch, view
from jlann._stages.common.storage import AppendBuffer, row_of

DEGREE = 32  # places for links in a row
BACKLINKS = 16  # places in the overlay for each row: one cache line


class Graph(Struct):
    """The first `built` rows were linked together, both ways, and their links never change.

    A later row chooses its links once. The links back to it go to the end of each chosen row's line in the overlay, if
    there is room. So nothing is ever overwritten, and a reader only has to ignore links to rows past its own count.
    """

    links: AppendBuffer  # int32 rows; −1 fills the unused places, which come last
    built: int
    linked: int  # rows from this one on have no links yet, so every search measures them
    backlinks: IntRows  # by row, if any was linked later; 0 fills the unused places
    overlaid: Longs  # how many rows the overlay has taken in: more than `linked` only after an interrupted write

    @staticmethod
    def of(links: np.ndarray, built: int, count: int) -> "Graph":
        """Over `count` rows, of which the first have these links."""
        graph = Graph(
            AppendBuffer.of(links.view(np.uint8)), built, len(links), _NO_BACKLINKS, np.array([built], np.int64)
        )
        return graph._overlay(links[built:], count)

    @staticmethod
    def unlinked(count: int, on_disk: bool = False) -> "Graph":
        links = memory.byte_rows(count, 4 * DEGREE, on_disk).view(np.int32)
        links[:] = -1
        return Graph.of(links, count, count)

    def __len__(self) -> int:
        return self.links.count

    @property
    def nbytes(self) -> int:
        return 4 * DEGREE * len(self) + self.backlinks[: len(self)].nbytes

    def appended(self, chosen: np.ndarray, count: int) -> "Graph":
        """With these links for the next of its `count` rows."""
        links = np.full((len(chosen), DEGREE), -1, np.int32)
        links[:, : chosen.shape[1]] = chosen
        grown = replace(self, links=self.links.appended(links.view(np.uint8)), linked=len(self) + len(links))
        if self.overlaid[0] == len(self):
            return grown._overlay(links, count)
        links = grown.links.take(np.arange(self.built, len(grown))).view(np.int32)
        return replace(grown, backlinks=_NO_BACKLINKS, overlaid=np.array([self.built], np.int64))._overlay(links, count)

    def _overlay(self, links: np.ndarray, count: int) -> "Graph":
        if not len(links):
            return self
        graph = self
        if len(self.backlinks) < count:
            backlinks = memory.zeros((2 * count, BACKLINKS), np.int32)  # which take memory only as they are filled
            backlinks[: len(self.backlinks)] = self.backlinks
            graph = replace(self, backlinks=backlinks, overlaid=self.overlaid.copy())
        _link_back(graph.backlinks[:count], graph.overlaid, links)
        return graph


_NO_BACKLINKS = np.zeros((0, BACKLINKS), np.int32)
NO_GRAPH = Graph.unlinked(0)


@inline
def places_of(graph: Graph, row: int) -> Ints:
    """All the places for a row's own links."""
    return view(row_of(graph.links, row), np.int32)


@inline
def links_of(graph: Graph, row: int) -> Ints:
    places = places_of(graph, min(row, graph.links.count - 1))
    return places[: DEGREE - popcount(below(load(places, 0, DEGREE), 0)) if row < graph.links.count else 0]


@inline
def backlinks_of(graph: Graph, row: int) -> Ints:
    if row >= len(graph.backlinks):
        return view(graph.backlinks[:0], np.int32)
    return graph.backlinks[row][: _used(graph.backlinks[row])]


@inline
def fetch_links(graph: Graph, row: int) -> None:
    if row < graph.links.count:
        prefetch(places_of(graph, row), 0)
        prefetch(places_of(graph, row), DEGREE // 2)
    if row < len(graph.backlinks):
        prefetch(graph.backlinks[row], 0)


@inline
def _used(line: Ints) -> int:
    return BACKLINKS - popcount(below(load(line, 0, BACKLINKS), 1))


@kernel
def _link_back(backlinks: IntRows, overlaid: Longs, links: IntRows) -> None:
    for i in range(len(links)):
        for j in range(DEGREE):
            if 0 <= links[i, j] < len(backlinks):
                line = backlinks[links[i, j]]
                if _used(line) < BACKLINKS:
                    line[_used(line)] = overlaid[0]
        overlaid[0] += 1
