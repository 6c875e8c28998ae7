"""A kernel that uses each kind of vector instruction, and the answers that it must give."""

import numpy as np

from jlann._simd.lanes import below, convert, dot2, load, lookup, popcount, store, to_float, total, view
from jlann._simd.spans import Bytes, DoubleRows
from jlann._simd.target import TARGET

_BYTES, _FLOATS = TARGET.width, TARGET.width // 4


def exercise(data: Bytes, answers: DoubleRows) -> None:
    a, b = load(data, 0, _BYTES), load(data, _BYTES, _BYTES)
    store(answers[0], 0, convert(view(lookup(a, b & 15), np.int32), np.float64))
    products = dot2(view(a, np.int32) >> 8, view(a, np.int16) >> 1, view(b, np.int16) >> 1)
    store(answers[1], 0, convert(products, np.float64))
    store(answers[2], 0, convert(popcount(view(a, np.int32)), np.float64))
    store(answers[3], 0, convert(to_float(load(view(data, np.uint16), 0, _FLOATS) & 0xBFFF), np.float64))
    x, y = to_float(load(data, 0, _FLOATS)), to_float(load(data, _BYTES, _FLOATS))
    store(answers[4], 0, convert(x * y + x, np.float64))
    answers[5, 0], answers[5, 1] = total(x), below(x, y)


def inputs() -> tuple[np.ndarray, np.ndarray]:
    """Bytes of every sign and size, and room for the answers."""
    return (np.arange(2 * _BYTES) ** 2 * 37 % 251).astype(np.uint8), np.zeros((6, _FLOATS))


def expected(data: np.ndarray) -> np.ndarray:
    """What `exercise` computes, in numpy. Every number is exact, so no tolerance is needed."""
    a, b = data.reshape(2, _BYTES)
    pairs = (a.view(np.int16) >> 1).astype(np.int64) * (b.view(np.int16) >> 1)
    x, y = data.reshape(2, _BYTES)[:, :_FLOATS].astype(np.float64)
    return np.array(
        [
            a[np.arange(_BYTES) // 16 * 16 + b % 16].view(np.int32),
            (a.view(np.int32) >> 8) + pairs.reshape(-1, 2).sum(axis=1),
            np.unpackbits(a).reshape(-1, 32).sum(axis=1),
            (a.view(np.uint16)[:_FLOATS] & 0xBFFF).view(np.float16),
            x * y + x,
            [x.sum(), (2 ** np.flatnonzero(x < y)).sum(), *[0] * (_FLOATS - 2)],
        ],
        np.float64,
    )
