"""Many inner products at once: a register tile of six rows by one panel of columns."""

import numpy as np

from jlann._base import memory
from jlann._simd import FLOATS, FloatRows, Floats, Vec, inline, load, splat

PANEL = 2 * FLOATS
TILE = 6


def to_panels(vectors: np.ndarray) -> np.ndarray:
    """Each PANEL vectors transposed into one row; the last panel is filled up with zeros."""
    padded = np.zeros((memory.round_up(len(vectors), PANEL), vectors.shape[1]), np.float32)
    padded[: len(vectors)] = vectors
    panels = padded.reshape(-1, PANEL, vectors.shape[1]).swapaxes(1, 2)
    return memory.aligned(panels).reshape(len(panels), -1)


@inline
def tile_products(rows: FloatRows, panel: Floats) -> tuple[Vec, ...]:
    """The inner products of `rows[:6]` with each vector of a panel."""
    a = b = c = d = e = f = splat(np.float32(0), PANEL)
    for i in range(len(panel) // PANEL):
        column = load(panel, i * PANEL, PANEL)
        a += column * rows[0, i]
        b += column * rows[1, i]
        c += column * rows[2, i]
        d += column * rows[3, i]
        e += column * rows[4, i]
        f += column * rows[5, i]
    return a, b, c, d, e, f
