"""The exact score of one centre."""

import numpy as np

from jlann._simd import Floats, load, splat, subroutine, to_float, total


@subroutine
def centre_distance(w: Floats, centre: np.ndarray, inner: bool) -> float:
    """‖w − centre‖², or −2⟨w, centre⟩ if `inner`."""
    sums = splat(np.float32(0), 32)
    for i in range(0, len(centre), 32):
        c, x = to_float(load(centre, i, 32)), load(w, i, 32)
        sums = c * x * -2 + sums if inner else (c - x) * (c - x) + sums
    return np.float64(total(sums))
