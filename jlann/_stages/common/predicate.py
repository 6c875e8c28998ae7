"""A filter that a search tests on each candidate, where a bitmap of all the rows would take too long to make."""

import numpy as np

from jlann._simd import Longs, Struct, inline


class Predicate(Struct):
    program: Longs  # empty for no filter


NO_PREDICATE = Predicate(np.zeros(0, np.int64))


@inline
def is_active(predicate: Predicate) -> bool:
    return len(predicate.program) > 0


@inline
def rejects(predicate: Predicate, row: int) -> bool:
    return False
