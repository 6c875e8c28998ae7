"""How many dimensions or bits a guarantee needs.

These hold for every input, so they are cautious. An index reranks exactly and gets by on far fewer.
"""

import math as _math

from jlann._base import inputs

__all__ = ["inner_product_dim", "min_dim", "simhash_bits"]


def min_dim(n: int, eps: float, delta: float) -> int:
    """The dimension that keeps all squared distances among `n` points within 1 ± eps, with probability 1 − delta.

    A Gaussian projection to t dimensions fails on one pair with probability at most 2·exp(−(3ε² − 2ε³)t/12), and
    there are n(n − 1)/2 pairs, so t ≥ 12·ln(n(n − 1)/δ) / (3ε² − 2ε³) is enough.

    >>> min_dim(1_000_000, 0.5, 0.01)
    774
    """
    n = inputs.integer("n", n, 2)
    eps, delta = _fraction("eps", eps), _fraction("delta", delta)
    return _round_up(12 * (_math.log(n * (n - 1)) - _math.log(delta)) / (3 - 2 * eps) / eps / eps, eps)


def inner_product_dim(eps: float, delta: float) -> int:
    """The dimension that keeps one inner product of unit vectors within eps, with probability 1 − delta.

    4⟨x, y⟩ = ‖x + y‖² − ‖x − y‖², so two norms must hold, with two tails each: t ≥ 4·ln(4/δ) / (ε² − ε³).

    >>> inner_product_dim(0.1, 0.01)
    2663
    """
    eps, delta = _fraction("eps", eps), _fraction("delta", delta)
    return _round_up(4 * (_math.log(4) - _math.log(delta)) / (1 - eps) / eps / eps, eps)


def simhash_bits(eps: float, delta: float, m: int) -> int:
    """The bits k that put a Hamming distance within k√ε of kθ/π, with probability 1 − εδ/m².

    This is Claim A.4 of MUVERA (Dhulipala et al., 2024), by Hoeffding's inequality: k ≥ ln(2m²/(εδ)) / (2ε).
    Here θ is the angle between two vectors, and `m` is the number of vectors whose pairs are compared.

    >>> simhash_bits(0.01, 0.01, 100)
    956
    """
    eps, delta = _fraction("eps", eps), _fraction("delta", delta)
    m = inputs.integer("m", m, 1)
    return _round_up((_math.log(2 * m * m) - _math.log(eps) - _math.log(delta)) / (2 * eps), eps)


def _fraction(name: str, value: float) -> float:
    if not 0 < inputs.real(name, value) < 1:
        raise ValueError(f"{name} must be above 0 and below 1, not {value}")
    return float(value)


def _round_up(bound: float, eps: float) -> int:
    if _math.isinf(bound):
        raise ValueError(f"eps={eps} is too small: the bound is past the range of a float")
    return _math.ceil(bound)
