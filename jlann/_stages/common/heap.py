"""The k best (key, item) pairs so far, as a heap in two spans with the worst at position 0."""

import math

from jlann._simd import Doubles, Ints, inline, subroutine


@inline
def clear_heap(keys: Doubles, items: Ints) -> None:
    keys[:] = math.inf
    items[:] = -1


@inline
def worse(key: float, item: int, other_key: float, other_item: int) -> bool:
    return (key > other_key) | ((key == other_key) & (item > other_item))


@subroutine
def replace_worst(keys: Doubles, items: Ints, key: float, item: int) -> None:
    at, child = 0, 1
    while child < len(keys):
        sibling = min(child + 1, len(keys) - 1)
        child += worse(keys[sibling], items[sibling], keys[child], items[child])
        if not worse(keys[child], items[child], key, item):
            break
        keys[at] = keys[child]
        items[at] = items[child]
        at, child = child, 2 * child + 1
    keys[at] = key
    items[at] = item


@inline
def offer(keys: Doubles, items: Ints, key: float, item: int) -> None:
    if worse(keys[0], items[0], key, item):
        replace_worst(keys, items, key, item)


@subroutine
def sort_heap(keys: Doubles, items: Ints) -> None:
    """Turn the heap into a list, best first."""
    for last in range(len(keys) - 1, 0, -1):
        key, item = keys[last], items[last]
        keys[last] = keys[0]
        items[last] = items[0]
        replace_worst(keys[:last], items[:last], key, item)
