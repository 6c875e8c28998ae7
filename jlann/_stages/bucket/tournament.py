"""Scores in groups of 32, least first: the least of the groups' scores, then the least within that group.

Nothing is sorted, so a query pays for what it takes.
"""

import math

import numpy as np

from jlann._base import memory
from jlann._simd import (
    Bytes,
    Floats,
    Ints,
    Longs,
    Struct,
    equal,
    inline,
    least,
    load,
    lowest_bit,
    minimum,
    splat,
    store,
    subroutine,
    where,
)
from jlann._stages.bucket.centres import GROUP, NEVER, Centres, score_exactly, score_groups

_GROUP_BITS = 5


class Tournament(Struct):
    """Groups have places in the order in which they were entered."""

    scores: Floats
    lowest: Floats  # of each place
    groups: Ints  # the group in it
    closed: Bytes  # and whether its own scores are yet to be worked out
    size: Longs

    @staticmethod
    def of(count: int) -> "Tournament":
        places = count // GROUP + 2 * GROUP
        scores, lowest = memory.zeros(places * GROUP, np.float32), memory.zeros(places, np.float32)
        return Tournament(scores, lowest, np.zeros(places, np.int32), np.zeros(places, np.uint8), np.zeros(1, np.int64))


@inline
def _places_for(tournament: Tournament, first: int, stop: int) -> int:
    """Give these groups the next places, and return the first of those."""
    at, end = tournament.size[0], tournament.size[0] + stop - first
    for i in range(stop - first):
        tournament.groups[at + i] = first + i
    store(tournament.lowest, end, splat(np.float32(NEVER), GROUP))
    tournament.size[0] = end
    return at


@subroutine
def enter_centres(
    tournament: Tournament, centres: Centres, first: int, stop: int, y: Floats, entries: Bytes, step: float
) -> None:
    """Score these groups of centres."""
    at, end = _places_for(tournament, first, stop), tournament.size[0]
    tournament.closed[at:end] = centres.crowded[first:]
    score_groups(centres, first, y, entries, step, tournament.scores[GROUP * at :], tournament.lowest[at:end])


@inline
def enter_keys(tournament: Tournament, y: Floats) -> None:
    """Fill an empty tournament with every key that has a bit for each of y's numbers."""
    groups = 1 << len(y) - _GROUP_BITS
    _places_for(tournament, 0, groups)
    tournament.closed[:groups] = 1
    _key_distances(y[_GROUP_BITS:], 0.0, tournament.lowest)


@subroutine
def _key_distances(y: Floats, base: float, out: Floats) -> None:
    """out[key] = base + Σ yᵢ² over the bits in which `key` differs from the signs of y."""
    out[0] = base
    for bit in range(len(y)):
        weight, size = y[bit] * y[bit], 1 << bit
        if_clear, if_set = (weight, np.float32(0)) if y[bit] > 0 else (np.float32(0), weight)
        for key in range(size):
            out[size + key] = out[key] + if_set
            out[key] += if_clear


@subroutine
def pop(tournament: Tournament, centres: Centres, y: Floats) -> tuple[int, float]:
    """The best that is left and its score, or −1. Without centres, the scores are those of keys."""
    size = tournament.size[0]
    while True:
        lanes = splat(np.float32(NEVER), GROUP)
        for i in range(0, size, GROUP):
            lanes = minimum(load(tournament.lowest, i, GROUP), lanes)
        best = least(lanes)
        if not best < np.float32(NEVER):
            return -1, math.inf
        first = 0
        for i in range((size - 1) & -GROUP, -1, -GROUP):
            first = i if equal(load(tournament.lowest, i, GROUP), best) else first
        lowest = load(tournament.lowest, first, GROUP)
        place = first + lowest_bit(equal(lowest, best))
        at = GROUP * place
        if not tournament.closed[
            place
        ]:  # whole vectors are stored, since a load cannot follow a narrower store at once
            scores = load(tournament.scores, at, GROUP)
            lane = lowest_bit(equal(scores, best))
            scores = where(1 << lane, splat(np.float32(NEVER), GROUP), scores)
            store(tournament.scores, at, scores)
            store(tournament.lowest, first, where(1 << place - first, splat(least(scores), GROUP), lowest))
            return GROUP * tournament.groups[place] + lane, best
        if centres.dims:
            score_exactly(centres, tournament.groups[place], y, tournament.scores[at:])
        else:
            _key_distances(y[:_GROUP_BITS], best, tournament.scores[at:])
        store(tournament.scores, at, minimum(load(tournament.scores, at, GROUP), NEVER))
        tournament.lowest[place] = least(load(tournament.scores, at, GROUP))
        tournament.closed[place] = 0
