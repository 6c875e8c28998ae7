"""Which rows can go: each in turn is kept, unless an earlier kept row is within the radius.

Only the rows that are kept need their neighbourhoods. In a *crowd*, which is a large neighbourhood, most rows go, and
to search with them all would take the square of their number. So those wait until their turn shows that they must.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jlann._search.neighbourhoods import Adjacency, Neighbourhoods
from jlann._simd import Floats, Ints, kernel

_CROWD = 32  # rows
_WAVE_GROWTH = 8  # and so about the most rows of one crowd that are searched before the others are known
_LOOK_AHEAD = 1024  # waiting rows, from which a batch of searches is chosen


def duplicate_rows(near: Neighbourhoods) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count = len(near.ids)
    crowds = np.full(count, -1, np.int32)  # for each row, one whose crowd it is in
    for wave in _waves(near.order):
        near.search(wave := wave[crowds[wave] < 0])
        _mark_crowds(near.lists, wave.astype(np.int32), crowds)

    keepers, distances = np.full(count, -1, np.int32), np.zeros(count, np.float32)
    waiting, quotas, row = np.flatnonzero(near.lists.starts < 0), np.ones(count, np.int32), 0
    while (row := _decide(near.lists, row, keepers, distances)) < count:
        # The first undecided rows of each crowd are the likeliest to be kept. One that keeps many gets a larger quota.
        ahead = waiting[waiting.searchsorted(row) :][:_LOOK_AHEAD]
        ahead = ahead[(keepers[ahead] < 0) & (near.lists.starts[ahead] < 0)]
        near.search(ahead[_ranks(crowds[ahead]) < quotas[crowds[ahead]]])
        quotas[crowds[row]] = min(2 * quotas[crowds[row]], _LOOK_AHEAD)
    gone = np.flatnonzero(keepers >= 0)
    return near.ids[gone], near.ids[keepers[gone]], distances[gone]


def _waves(order: np.ndarray) -> Iterator[np.ndarray]:
    """All rows, as ever larger random samples. A crowd is thus met by a few of its rows before the rest."""
    draws, bounds = np.random.default_rng(0).permutation(len(order)), [len(order)]
    while bounds[0]:
        bounds.insert(0, bounds[0] // _WAVE_GROWTH)
    return (order[(low <= draws) & (draws < high)] for low, high in pairwise(bounds))


def _ranks(labels: np.ndarray) -> np.ndarray:
    """How many times each label has come before."""
    order, ranks = np.argsort(labels, kind="stable"), np.empty(len(labels), np.int64)
    ranks[order] = np.arange(len(labels)) - labels[order].searchsorted(labels[order])
    return ranks


@kernel
def _mark_crowds(lists: Adjacency, searched: Ints, crowds: Ints) -> None:
    for i in range(len(searched)):
        start, stop = lists.starts[searched[i]], lists.stops[searched[i]]
        for at in range(start, stop if stop - start > _CROWD else start):
            crowds[lists.rows[at]] = searched[i]


@kernel
def _decide(lists: Adjacency, first: int, keepers: Ints, distances: Floats) -> int:
    """Give the rows that go their keepers, from `first` on. Return the row that needs a search, or else the count."""
    for row in range(first, len(keepers)):
        if keepers[row] >= 0:
            continue
        start, stop = lists.starts[row], lists.stops[row]
        if start < 0:
            return row
        for at in range(start, stop):  # a kept row whose own search missed this one
            if lists.rows[at] < row and keepers[lists.rows[at]] < 0:
                keepers[row], distances[row] = lists.rows[at], lists.distances[at]
                break
        for at in range(start, stop if keepers[row] < 0 else start):
            other = lists.rows[at]
            if other > row and (keepers[other] < 0 or lists.distances[at] < distances[other]):
                keepers[other], distances[other] = row, lists.distances[at]
    return len(keepers)
