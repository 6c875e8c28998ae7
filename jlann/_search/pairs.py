"""Each pair of rows within a radius, once."""

import numpy as np

from jlann._search.neighbourhoods import Adjacency, Neighbourhoods
from jlann._simd import Ints, kernel


def close_pairs(near: Neighbourhoods) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the earlier id to the later, at the lesser distance if the two ways differ.

    Two counting sorts put the pairs in order, and bring together those that were found from both ends.
    """
    near.search(near.order)
    pairs = _filed(near.lists, under_later=True)
    del near.lists  # each form is freed once the next is made, so that little more than the answer is ever in memory
    pairs = _filed(pairs, under_later=False)
    counts, seconds, distances = pairs.stops - pairs.starts, near.ids[pairs.rows], pairs.distances
    del pairs
    return near.ids.repeat(counts), seconds, distances


def _filed(lists: Adjacency, under_later: bool) -> Adjacency:
    """Each pair in the list of just one of its rows."""
    count = len(lists.starts)
    counted = Adjacency(lists.starts, np.zeros(count, np.int64), lists.rows[:0], lists.distances[:0])
    _file(lists, under_later, np.full(count, -1, np.int32), counted)
    starts, total = counted.stops.cumsum() - counted.stops, counted.stops.sum()
    filed = Adjacency(starts, starts.copy(), np.empty(total, np.int32), np.empty(total, np.float32))
    _file(lists, under_later, np.full(count, -1, np.int32), filed)
    return filed


@kernel
def _file(lists: Adjacency, under_later: bool, latest: Ints, out: Adjacency) -> None:
    """Append each pair to a list of `out`, unless it is that list's `latest`. With no room there, only count."""
    for row in range(len(lists.starts)):
        for at in range(lists.starts[row], lists.stops[row]):
            other, distance = int(lists.rows[at]), lists.distances[at]
            if other == row:
                continue
            owner, entry = (other, row) if (other > row) == under_later else (row, other)
            if latest[owner] != entry:
                latest[owner] = entry
                out.stops[owner] += 1
            elif len(out.rows):
                distance = min(distance, out.distances[out.stops[owner] - 1])
            if len(out.rows):
                out.rows[out.stops[owner] - 1], out.distances[out.stops[owner] - 1] = entry, distance
