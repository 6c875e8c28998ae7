"""The vocabulary of SIMD kernels. These are declarations: `compiler.lanes` gives each its instructions.

A `Vec` may have any power-of-two number of lanes, given as a constant; the compiler splits it over registers.
"""

from typing import Any

import numpy as np

Vec = Any
"""Lanes of one number type. `+ - * / & | ^ << >>` work lane by lane, with another Vec or a scalar on the right."""


def load(span: np.ndarray, at: Any, count: int) -> Vec:
    """`span[at : at + count]`."""


def store(span: np.ndarray, at: Any, v: Vec) -> None:
    """`span[at : at + len(v)] = v`."""


def gather(span: np.ndarray, at: Vec) -> Vec:
    """`span[at]`."""


def prefetch(span: np.ndarray, at: Any) -> None:
    """Start to fetch the cache line of `span[at]`, which need not exist.

    It goes to the second-level cache, which can wait for several times as many lines at once as the first.
    """


def page_in(span: np.ndarray) -> None:
    """Ask the system to start reading a span's pages, if they are mapped from a file. Windows is not asked."""


def splat(value: Any, count: int) -> Vec:
    """`count` copies of a scalar, of the scalar's type."""


def view(x: Any, dtype: type) -> Any:
    """The same bits as another type: of a Vec, a span or a scalar."""


def convert(v: Vec, dtype: type) -> Vec:
    """The same values as another type. Floats are truncated towards zero."""


def to_float(x: Any) -> Any:
    """A Vec or scalar of any stored type as float32. uint16 is taken as the bits of a finite float16."""


def shuffle(a: Vec, b: Vec, lanes: tuple[int, ...]) -> Vec:
    """`concatenate([a, b])[lanes]`, for a tuple of constants written out in the call."""


def join(a: Vec, b: Vec) -> Vec:
    """a₀ a₁ … b₀ b₁ …"""


def interleave(a: Vec, b: Vec) -> Vec:
    """a₀ b₀ a₁ b₁ …"""


def fold(v: Vec, count: int) -> Vec:
    """Add the upper half to the lower until `count` lanes are left."""


def total(v: Vec) -> Any:
    """The sum of the lanes."""


def least(v: Vec) -> Any:
    """The smallest lane."""


def most(v: Vec) -> Any:
    """The largest lane."""


def minimum(a: Vec, b: Any) -> Vec:
    """`a if a < b else b` in each lane, so b where either is NaN."""


def maximum(a: Vec, b: Any) -> Vec:
    """`a if a > b else b` in each lane, so b where either is NaN."""


def magnitudes(v: Vec) -> Vec:
    """`abs` of each float lane."""


def below(a: Vec, b: Any) -> Any:
    """An integer whose bit i is set unless aᵢ ≥ bᵢ."""


def equal(a: Vec, b: Any) -> Any:
    """An integer whose bit i is set where aᵢ = bᵢ."""


def where(mask: Any, a: Vec, b: Vec) -> Vec:
    """aᵢ where an integer's bit i is set, and bᵢ elsewhere."""


def lowest_bit(mask: Any) -> Any:
    """The position of an integer's lowest set bit."""


def popcount(x: Any) -> Any:
    """The number of set bits: of an integer, as int64, or of each lane."""


def lookup(tables: Vec, nibbles: Vec) -> Vec:
    """Within each run of 16 bytes, `tables[nibbles]`. Both have WIDTH bytes."""


def dot2(sums: Vec, a: Vec, b: Vec) -> Vec:
    """Add to each int32 lane two products of neighbouring int16s. All have WIDTH bytes."""
