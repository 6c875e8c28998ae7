"""The metrics, as kernels know them.

Kernels rank by a *key*: the squared distance under l2, Dice's distance under jaccard, and the distance itself under
the others. Dice's distance is the bits that differ, over the sum of the two rows' bits. It ranks as Jaccard's does, and
is never below the cosine distance, so jaccard has the working space of cosine. hamming has that of l2.
"""

from typing import Any

from jlann._simd import inline

COSINE, L2, IP, HAMMING, JACCARD = range(5)
CODES = {"cosine": COSINE, "l2": L2, "ip": IP, "hamming": HAMMING, "jaccard": JACCARD}


@inline
def is_binary(metric: int) -> bool:
    return metric >= HAMMING


@inline
def by_direction(metric: int) -> bool:
    """Whether rows are normalised on their way to the working space."""
    return (metric == COSINE) | (metric == JACCARD)


def keys_of(metric: int, distances: Any) -> Any:
    return distances**2 if metric == L2 else distances / (2 - distances) if metric == JACCARD else distances
