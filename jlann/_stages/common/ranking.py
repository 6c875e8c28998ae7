"""The `size` best (key, item) pairs so far, at the start of two spans with the worst at position 0.

A short ranking is kept in order, since vector instructions make room in it sooner than a heap's branches do. A long
one is a heap.
"""

import math

from jlann._simd import Doubles, Ints, below, inline, load, popcount, splat, store, subroutine, where
from jlann._stages.common.heap import clear_heap, replace_worst, sort_heap, worse

LONGEST_IN_ORDER = 128
PADDING = 16  # places that the spans need past `size`


@inline
def clear_ranking(keys: Doubles, items: Ints, size: int) -> None:
    clear_heap(keys[:size], items[:size])
    keys[size : size + PADDING] = -math.inf
    items[size : size + PADDING] = -1


@inline
def offer_to(keys: Doubles, items: Ints, size: int, key: float, item: int) -> bool:
    """Whether the pair beat the worst, and so got a place."""
    if not worse(keys[0], items[0], key, item):
        return False
    if size > LONGEST_IN_ORDER:
        replace_worst(keys[:size], items[:size], key, item)
    else:
        _insert(keys, items, size, key, item)
    return True


@subroutine
def _insert(keys: Doubles, items: Ints, size: int, key: float, item: int) -> None:
    place = 0
    for at in range(0, size, PADDING):
        following = load(keys, at + 1, PADDING)
        moves = below(splat(key, PADDING), following)
        store(keys, at, where(moves, following, load(keys, at, PADDING)))
        store(items, at, where(moves, load(items, at + 1, PADDING), load(items, at, PADDING)))
        place += popcount(moves)
    while keys[place + 1] == key and items[place + 1] > item:
        keys[place], items[place] = key, items[place + 1]
        place += 1
    keys[place], items[place] = key, item


@inline
def keep_best(keys: Doubles, items: Ints, size: int, count: int) -> None:
    """Shorten a ranking that is in order."""
    for i in range(count + PADDING):
        keys[i], items[i] = keys[size - count + i], items[size - count + i]


@inline
def sort_ranking(keys: Doubles, items: Ints, size: int) -> None:
    """Turn the ranking into a list, best first."""
    if size > LONGEST_IN_ORDER:
        sort_heap(keys[:size], items[:size])
        return
    for i in range(size // 2):
        j = size - 1 - i
        keys[i], keys[j], items[i], items[j] = keys[j], keys[i], items[j], items[i]
