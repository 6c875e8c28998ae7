"""Fixed-dimensional encodings (MUVERA: Dhulipala, Hadian, Jayaram, Lee and Mirrokni, 2024)."""

import math
from typing import Any

import numpy as np

from jlann import projections
from jlann._base import inputs
from jlann._fitting.options import MAX_DENSE_DIM
from jlann._multivector.sets import as_sets, in_range, runs
from jlann._simd import FloatRows, Floats, IntRows, Longs, inline, kernel, popcount
from jlann._simhash import SimHash

MAX_BITS = 12
MAX_SIZE = 1 << 24
_CHUNK = 1 << 20  # numbers in flight


class FixedDimEncoder:
    """Turns sets of vectors into single vectors whose inner product estimates the Chamfer sum.

    In each repetition, SimHash splits space into 2^bits blocks. A query sums its vectors in each block. A document
    averages them, and fills an empty block with its first vector of those whose keys are nearest by Hamming distance.

    >>> encoder = FixedDimEncoder(2, reduce_to=None)
    >>> float((encoder.encode_queries([[1, 0], [0, 1]]) @ encoder.encode_documents([[3, 4]])).round(3))
    7.0

    repetitions: independent splits, over which the estimate is averaged.
    bits: of each split. With 0 there is one block, and a set is pooled.
    reduce_to: the dimension to which ±1 entries project each block; None keeps all.
    centre: a point, such as the vectors' mean, for the hyperplanes to pass through. It is also taken off documents'
        vectors, which lowers all of one query's estimates alike and leaves less for the projection to distort.
    rescale: stretch a document's block to the mean length of its vectors, which averaging has shortened.
    """

    def __init__(
        self,
        dim: int,
        seed: int = 0,
        *,
        repetitions: int = 20,
        bits: int = 5,
        reduce_to: int | None = 16,
        centre: Any = None,
        rescale: bool = False,
    ) -> None:
        self._dim = inputs.integer("the dimension", dim, 1, MAX_DENSE_DIM)
        self._repetitions = inputs.integer("repetitions", repetitions, 1)
        self._bits = inputs.integer("bits", bits, 0, MAX_BITS)
        self._reduce_to = None if reduce_to is None else inputs.integer("reduce_to", reduce_to, 1)
        self._centre = None if centre is None else _checked_centre(centre, self._dim)
        if not isinstance(rescale, bool | np.bool_):
            raise TypeError(f"rescale must be True or False, not {rescale!r}")
        self._rescale = bool(rescale)
        if self.size > MAX_SIZE:
            raise ValueError(f"an encoding would have {self.size:,} numbers, and may have up to {MAX_SIZE:,}")

        seeds = np.random.default_rng(inputs.integer("seed", seed, 0, 2**64 - 1)).integers(2**63, size=2).tolist()
        self._simhash = SimHash(dim, self._repetitions * self._bits, seed=seeds[0]) if bits else None
        self._projection = (
            projections.make("rademacher", dim, reduce_to=self._repetitions * self._reduce_to, seed=seeds[1])
            if self._reduce_to
            else None
        )

    @property
    def dim(self) -> int:
        """The dimension of the vectors in a set."""
        return self._dim

    @property
    def size(self) -> int:
        """The dimension of an encoding."""
        return (self._repetitions << self._bits) * (self._reduce_to or self._dim)

    def encode_documents(self, sets: Any) -> np.ndarray:
        """A float32 row for each of a list of 2-D arrays, or a 1-D encoding of one such array."""
        return self._encode_all(sets, "document")

    def encode_queries(self, sets: Any) -> np.ndarray:
        """As `encode_documents`, for the other side of the inner product."""
        return self._encode_all(sets, "query")

    def __repr__(self) -> str:
        return f"<jlann.FixedDimEncoder, sets of {self.dim} dimensions -> {self.size:,}>"

    def _described(self) -> dict[str, Any]:
        return {**self._settings(), "centred": self._centre is not None, "size": self.size}

    def _settings(self) -> dict[str, Any]:
        return {
            "repetitions": self._repetitions,
            "bits": self._bits,
            "reduce_to": self._reduce_to,
            "rescale": self._rescale,
        }

    def _encode_all(self, given: Any, what: str) -> np.ndarray:
        sets, single = as_sets(given, self.dim, what)
        out = np.empty((len(sets), self.size), np.float32)
        for start, stop in self._runs(sets.bounds):
            bounds = sets.bounds[start : stop + 1] - sets.bounds[start]
            out[start:stop] = self._encode(sets.checked(start, stop), bounds, what == "query")
        return out[0] if single else out

    def _runs(self, bounds: np.ndarray) -> list[tuple[int, int]]:
        """Runs of sets that take little memory to encode."""
        width = max(self._dim, self._repetitions * max(self._bits, self._reduce_to or 1))
        return runs(bounds, _CHUNK // width, max(_CHUNK // self.size, 1))

    def _encode_query(self, vectors: np.ndarray) -> np.ndarray:
        return self._encode(vectors, np.array([0, len(vectors)], np.int64), True)[0]

    def _encode(self, vectors: np.ndarray, bounds: np.ndarray, queries: bool) -> np.ndarray:
        """Encode checked sets, of which set i is `vectors[bounds[i] : bounds[i + 1]]`."""
        centred = vectors if self._centre is None else vectors - self._centre
        keys = self._keys(centred)
        values = vectors if queries else centred
        if self._projection:  # one matrix for all repetitions, whose scale averages over them
            values = self._projection._apply(values)
        elif self._repetitions > 1:
            values = values * np.float32(self._repetitions**-0.5)
        out = np.zeros((len(bounds) - 1, self.size), np.float32)
        blocks = out.reshape(-1, self._reduce_to or self._dim)
        _sum_blocks(values, keys, bounds, self._bits, blocks)
        if not queries:
            _average_blocks(values, keys, bounds, self._bits, self._rescale, blocks)
        return out

    def _keys(self, vectors: np.ndarray) -> np.ndarray:
        """Each vector's block in each repetition."""
        if self._simhash is None:
            return np.zeros((len(vectors), self._repetitions), np.int32)
        sides = (self._simhash._planes._apply(vectors) > 0).reshape(-1, self._repetitions, self._bits)
        return sides @ (1 << np.arange(self._bits, dtype=np.int32))


FixedDimEncoder.__module__ = "jlann"  # so that pickles do not name a private module


def _checked_centre(centre: Any, dim: int) -> np.ndarray:
    array = inputs.numbers(centre, "centre")
    if array.shape != (dim,):
        raise ValueError(f"centre has shape {array.shape}, but must have shape ({dim},)")
    try:
        return in_range(array[None])[0].copy()
    except inputs.RowError as error:
        raise ValueError(f"centre: {error.fault}") from None


@inline
def _value(values: FloatRows, vector: int, repetition: int, width: int) -> Floats:
    """A vector's projection for this repetition, or all of it if there is only one."""
    start = 0 if values.shape[1] == width else repetition * width
    return values[vector][start : start + width]


@inline
def _length(x: Floats) -> float:
    squares = 0.0
    for i in range(len(x)):
        squares += np.float64(x[i]) * x[i]
    return math.sqrt(squares)


@kernel
def _sum_blocks(values: FloatRows, keys: IntRows, bounds: Longs, bits: int, blocks: FloatRows) -> None:
    """Add each vector to its blocks. `blocks` has a row for each set, repetition and key, in that order."""
    repetitions, width = keys.shape[1], blocks.shape[1]
    for number in range(len(bounds) - 1):
        for vector in range(bounds[number], bounds[number + 1]):
            for repetition in range(repetitions):
                block = blocks[((number * repetitions + repetition) << bits) + keys[vector, repetition]]
                value = _value(values, vector, repetition, width)
                for i in range(width):
                    block[i] += value[i]


@kernel
def _average_blocks(
    values: FloatRows, keys: IntRows, bounds: Longs, bits: int, rescale: bool, blocks: FloatRows
) -> None:
    """Turn sums into means, and give each empty block the vector with the nearest key."""
    repetitions, width = keys.shape[1], blocks.shape[1]
    for row in range(len(blocks)):
        number, repetition = (row >> bits) // repetitions, (row >> bits) % repetitions
        key = row & ((1 << bits) - 1)
        members, lengths = 0, 0.0
        nearest, fewest = 0, bits + 1
        for vector in range(bounds[number], bounds[number + 1]):
            differing = popcount(key ^ keys[vector, repetition])
            if differing < fewest:
                nearest, fewest = vector, differing
            members += differing == 0
            if rescale and differing == 0:
                lengths += _length(_value(values, vector, repetition, width))
        block = blocks[row]
        if members == 0:
            block[:] = _value(values, nearest, repetition, width)
        elif members > 1:
            gain = (lengths / max(_length(block), 1e-300) if rescale else 1.0) / members
            for i in range(width):
                block[i] *= gain
