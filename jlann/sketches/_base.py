"""What both sketches share: rows of counters whose median is the answer."""

import copy
import hashlib
import math
from typing import Any, Self

import numpy as np

from jlann._base import inputs
from jlann.bounds import _fraction
from jlann.sketches._updates import Updates, read_updates

MAX_COUNTERS = 2**28


class Sketch:
    """`depth` independent rows of `width` counters, each a linear function of the keys' totals."""

    def __init__(self, eps: float, delta: float, *, seed: int = 0) -> None:
        self.eps = _fraction("eps", eps)
        self.delta = _fraction("delta", delta)
        self.seed = inputs.integer("seed", seed, 0)
        depth = self._depth()
        # A row's estimate has a relative variance of 2/width at most, so Chebyshev bounds its failures.
        width = 2 / row_failure(depth, self.delta) / self.eps / self.eps
        if depth * width > MAX_COUNTERS:
            raise ValueError(
                f"eps={eps} and delta={delta} need {depth * width:.3g} counters, and the limit is {MAX_COUNTERS:,}: "
                "raise eps"
            )
        self._counters = np.zeros((depth, math.ceil(width)))
        self._salt = int(self._random_words("salt", 1)[0]) >> 1

    def update(self, keys: Any, counts: Any = 1) -> None:
        """Add `counts` to the totals of `keys`. A negative count deletes.

        `keys` is an int or a str, or many of one type; `counts` is one number, or one for each key.
        A call that fails changes nothing.
        """
        self._add(read_updates(keys, counts, self._salt))

    def second_moment(self) -> float:
        """The sum of the squared totals of all keys: within 1 ± eps, with probability 1 − delta."""
        raise NotImplementedError

    def merge(self, other: Self) -> Self:
        """Add the stream that `other` has seen to this sketch, and return this sketch."""
        if type(other) is not type(self):
            raise TypeError(f"cannot merge {type(other).__name__} into {type(self).__name__}")
        if (other.eps, other.delta, other.seed) != (self.eps, self.delta, self.seed):
            raise ValueError(f"cannot merge {other!r} into {self!r}: eps, delta and seed must be the same")
        self._counters += other._counters
        return self

    def __copy__(self) -> Self:
        return copy.deepcopy(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Counters that arrive from another process may be a read-only view of the message.
        self.__dict__.update(state, _counters=np.array(state["_counters"]))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(eps={self.eps}, delta={self.delta}, seed={self.seed})"

    def _depth(self) -> int:
        raise NotImplementedError

    def _add(self, updates: Updates) -> None:
        raise NotImplementedError

    def _random_words(self, purpose: str, *shape: int) -> np.ndarray:
        """Random uint64 from SHAKE-128 of the seed: the same in every process, and with every numpy."""
        stream = hashlib.shake_128(f"{purpose} {self.seed}".encode()).digest(8 * math.prod(shape))
        return np.frombuffer(stream, "<u8").astype(np.uint64).reshape(shape)


def row_failure(depth: int, delta: float) -> float:
    """How often each of `depth` rows (an odd number) may fail, if their median is to fail with probability `delta`."""
    majority = depth // 2 + 1
    log_ways = np.array([math.log(math.comb(depth, failed)) for failed in range(majority, depth + 1)])
    failed = np.arange(majority, depth + 1)
    low, high = 1e-300, 1.0
    for _ in range(48):
        middle = math.sqrt(low) * math.sqrt(high)
        log_tail = np.logaddexp.reduce(log_ways + failed * math.log(middle) + (depth - failed) * math.log1p(-middle))
        low, high = (middle, high) if log_tail <= math.log(delta) else (low, middle)
    return low
