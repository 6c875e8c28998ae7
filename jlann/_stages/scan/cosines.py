"""What a Hamming distance says about an angle: each table gives a cosine for every distance from 0 to `bits`."""

from functools import lru_cache

import numpy as np

from jlann._base import memory


def _tables(bits: int, lowest_share: np.ndarray) -> np.ndarray:
    """The largest plausible cosines, from the lowest plausible angles as shares of π; then the likeliest ones."""
    largest = np.cos(np.pi * lowest_share)
    largest = np.where(largest < 0, largest * (1 - 2**-7), largest) + 2**-12  # stored lengths are up to 2⁻⁷ too long
    tables = np.stack([largest, np.cos(np.pi * np.arange(bits + 1) / bits)])
    return np.pad(tables, ((0, 0), (0, memory.round_up(bits, 64) - bits)), "edge").astype(np.float32).ravel()


def _wilson(bits: int, z: float) -> np.ndarray:
    """The share that lies z standard errors above each observed share."""
    seen, pull = np.arange(bits + 1) / bits, z * z / bits
    return np.clip((seen + pull / 2 + z * np.sqrt((seen * (1 - seen) + pull / 4) / bits)) / (1 + pull), 0, 1)


@lru_cache(64)
def plausible_cosines(bits: int, z: float) -> np.ndarray:
    return _tables(bits, _wilson(bits, -z))


@lru_cache(64)
def proven_cosines(bits: int, risk: float) -> np.ndarray:
    return _tables(bits, lowest_shares(bits, risk))


def lowest_shares(bits: int, risk: float) -> np.ndarray:
    """For each h, a share p so small that P[Binomial(bits, p) ≥ h] ≤ risk: the largest such on a fine grid, or 0."""
    h = np.arange(bits + 1)
    log_choose = np.concatenate([[0], np.cumsum(np.log((bits - h[:-1]) / h[1:]))])
    lowest = np.zeros(bits + 1)
    for p in np.arange(1, 2048) / 2048:
        tails = np.exp(log_choose + h * np.log(p) + (bits - h) * np.log1p(-p))[::-1].cumsum()[::-1]
        lowest[tails <= risk] = p
    return lowest
