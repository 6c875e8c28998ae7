"""Better signs for a code that has more bits than its row has numbers (anti-sparse coding: Jégou et al., 2012).

The projection P then has room to spare. Many vectors z project back to the same residual, and the one whose numbers are
nearest to one size loses the least to its signs. It is found by alternating projections. The scan needs no change.
"""

import math

import numpy as np

from jlann._simd import FloatRows, Floats, load, maximum, minimum, splat, store, subroutine, total
from jlann._stages.project.rotation import Projector, rotate, rotate_back
from jlann._stages.rerank.distances import dot64

_ROUNDS = 6
_GAIN = 2.3  # against numbers of about size 1, before they are clipped to that
_MOST_ROOM = 4  # bits for each number, past which these rounds gain no more


def variance_share(dim: int, bits: int) -> float:
    """Of an estimate, against that with plain signs. The power is measured."""
    return max(min(dim / bits, 1) ** 1.3, 1 / _MOST_ROOM)


@subroutine
def flatten(projector: Projector, dim: int, z: Floats, room: FloatRows) -> None:
    """Turn a projected residual into such a vector, at some scale."""
    y, clipped, length = room[0], room[1], math.sqrt(dot64(z, z) / len(z))
    if length < 1e-30:
        return
    for i in range(len(z)):
        y[i] = z[i] = z[i] / length
    stride = math.sqrt(min(len(z) / dim, _MOST_ROOM))
    for _ in range(_ROUNDS):
        along = splat(np.float32(0), 32)
        for i in range(0, len(z), 32):
            lanes = minimum(maximum(load(z, i, 32) * _GAIN, -1), 1)
            store(z, i, lanes)
            store(clipped, i, lanes)
            along += lanes * load(y, i, 32)
        back = rotate_back(projector, clipped, room[2])
        room[3][:dim] = back
        room[3][dim:] = 0
        seen, level = rotate(projector, room[3], clipped), total(along) / len(z)  # the part of z that P can reach
        for i in range(0, len(z), 32):
            store(z, i, load(z, i, 32) + (load(y, i, 32) * level - load(seen, i, 32)) * stride)
