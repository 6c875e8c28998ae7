"""What a Hamming distance says about an angle: each table gives a cosine for every distance from 0 to `bits`."""

from functools import lru_cache

import numpy as np

from jlann._base import memory


def _tables(bits: int, lowest_share: np.ndarray, likely_share: np.ndarray) -> np.ndarray:
    """The two tables of `Plan.cosines`, from angles as shares of π."""
    largest, cautious = np.cos(np.pi * lowest_share), np.cos(np.pi * likely_share)
    # Stored lengths are rounded up, by at most 2⁻⁷. Each table errs on its own side of that.
    largest = np.where(largest < 0, largest * (1 - 2**-7), largest) + 2**-12
    tables = np.stack([largest, np.where(cautious > 0, cautious * (1 - 2**-7), cautious)])
    return np.pad(tables, ((0, 0), (0, memory.round_up(bits, 64) - bits)), "edge").astype(np.float32).ravel()


def _wilson(bits: int, z: float) -> np.ndarray:
    """The share that lies z standard errors above each observed share."""
    seen, pull = np.arange(bits + 1) / bits, z * z / bits
    return np.clip((seen + pull / 2 + z * np.sqrt((seen * (1 - seen) + pull / 4) / bits)) / (1 + pull), 0, 1)


@lru_cache(64)
def plausible_cosines(bits: int, z: float) -> np.ndarray:
    return _tables(bits, _wilson(bits, -z), _wilson(bits, 1))


@lru_cache(64)
def proven_cosines(bits: int, risk: float) -> np.ndarray:
    return _tables(bits, lowest_shares(bits, risk), _wilson(bits, 0))


def lowest_shares(bits: int, risk: float) -> np.ndarray:
    """For each h, a share p so small that P[Binomial(bits, p) ≥ h] ≤ risk: the largest such on a fine grid, or 0."""
    h = np.arange(bits + 1)
    log_choose = np.concatenate([[0], np.cumsum(np.log((bits - h[:-1]) / h[1:]))])
    lowest = np.zeros(bits + 1)
    for p in np.arange(1, 2048) / 2048:
        tails = np.exp(log_choose + h * np.log(p) + (bits - h) * np.log1p(-p))[::-1].cumsum()[::-1]
        lowest[tails <= risk] = p
    return lowest
