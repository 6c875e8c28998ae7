"""The errors that the bounds allow in a given number of dimensions."""

from collections.abc import Callable

from jlann import bounds

CLAIM = "Claim A.4 of MUVERA (Dhulipala et al., 2024)"
CLAIM_DELTA = 0.01


def distance_bound(reduce_to: int, failure: float) -> float | None:
    """The least ε that `bounds.min_dim` grants one pair in `reduce_to` dimensions."""
    return _least_eps(lambda eps: bounds.min_dim(2, eps, failure) <= reduce_to, 0.999)


def product_bound(reduce_to: int, failure: float) -> float | None:
    """The least ε that `bounds.inner_product_dim` grants. That bound is at its best at ε = 2/3."""
    return _least_eps(lambda eps: bounds.inner_product_dim(eps, failure) <= reduce_to, 2 / 3)


def hamming_bound(bits: int, rows: int) -> float:
    """The least ε that `bounds.simhash_bits` grants: all pairs' Hamming distances are within k√ε of kθ/π."""
    eps = _least_eps(lambda eps: bounds.simhash_bits(eps, CLAIM_DELTA, rows) <= bits, 0.5)
    assert eps is not None  # a report's bits are ample for its rows
    return eps


def _least_eps(is_enough: Callable[[float], bool], high: float) -> float | None:
    if not is_enough(high):
        return None
    low = 0.0
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high
