"""Kernels: Python functions that numba turns into SIMD machine code.

    @kernel
    def dot(x: Floats, y: Floats) -> float:
        sums = splat(np.float32(0), 16)
        for i in range(0, len(x) - 15, 16):
            sums += load(x, i, 16) * load(y, i, 16)
        result = total(sums)
        for i in range(len(x) & ~15, len(x)):
            result += x[i] * y[i]
        return result

A `@kernel` is called from Python with positional arguments and runs without the GIL. Its annotations are its one
signature: `int`, `float`, `bool`, a `Struct`, or a span such as `Floats` or `FloatRows`, which takes a C-contiguous
array of exactly that type, writable or not. It returns an int, a float or nothing. `@inline` and `@subroutine`
functions are called from kernels only, and are compiled for whatever types they are given.

Inside a kernel a span offers `len(x)`, `x[i]`, `x[a:b]`, `x[:] = value`, and for rows `x[i]`, `x[i, j]` and `x.shape`.
There are no negative indices, no allocation, no nested functions and no numpy array functions; `range`, `min`, `max`,
`abs`, `math` and casts such as `np.float32(v)` work. Globals are frozen, and must be numbers or tuples. Nothing checks
bounds, unless the environment has `JLANN_CHECK_BOUNDS=1`, which makes a stray access raise.

Nothing compiles at import, and numba itself is imported only when a kernel is missing from the cache.
"""

from jlann._simd.kernel import compile_ahead, inline, kernel, subroutine
from jlann._simd.lanes import (
    Vec,
    below,
    convert,
    dot2,
    equal,
    fold,
    gather,
    interleave,
    join,
    least,
    load,
    lookup,
    lowest_bit,
    magnitudes,
    maximum,
    minimum,
    most,
    page_in,
    popcount,
    prefetch,
    shuffle,
    splat,
    store,
    to_float,
    total,
    view,
    where,
)
from jlann._simd.spans import (
    ByteRows,
    Bytes,
    DoubleRows,
    Doubles,
    FloatRows,
    Floats,
    HalfRows,
    Int8s,
    IntRows,
    Ints,
    LongRows,
    Longs,
    ShortRows,
    Struct,
    WordRows,
    Words,
)
from jlann._simd.target import TARGET

WIDTH = TARGET.width  # bytes that a kernel should handle at a time: 64 under AVX-512, else 32
FLOATS = WIDTH // 4

__all__ = [
    "FLOATS",
    "TARGET",
    "WIDTH",
    "ByteRows",
    "Bytes",
    "DoubleRows",
    "Doubles",
    "FloatRows",
    "Floats",
    "HalfRows",
    "Int8s",
    "IntRows",
    "Ints",
    "LongRows",
    "Longs",
    "ShortRows",
    "Struct",
    "Vec",
    "WordRows",
    "Words",
    "below",
    "compile_ahead",
    "convert",
    "dot2",
    "equal",
    "fold",
    "gather",
    "inline",
    "interleave",
    "join",
    "kernel",
    "least",
    "load",
    "lookup",
    "lowest_bit",
    "magnitudes",
    "maximum",
    "minimum",
    "most",
    "page_in",
    "popcount",
    "prefetch",
    "shuffle",
    "splat",
    "store",
    "subroutine",
    "to_float",
    "total",
    "view",
    "where",
]
