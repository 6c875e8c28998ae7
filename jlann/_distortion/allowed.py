"""The errors that the bounds allow in a given number of dimensions."""

from collections.abc import Callable

from jlann import bounds


def distance_bound(reduce_to: int, failure: float) -> float | None:
    """The least ε that `bounds.min_dim` grants one pair in `reduce_to` dimensions."""
    return least_eps(lambda eps: bounds.min_dim(2, eps, failure) <= reduce_to, 0.999)


def product_bound(reduce_to: int, failure: float) -> float | None:
    """The least ε that `bounds.inner_product_dim` grants. That bound is at its best at ε = 2/3."""
    return least_eps(lambda eps: bounds.inner_product_dim(eps, failure) <= reduce_to, 2 / 3)


def least_eps(is_enough: Callable[[float], bool], high: float) -> float | None:
    if not is_enough(high):
        return None
    low = 0.0
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high
