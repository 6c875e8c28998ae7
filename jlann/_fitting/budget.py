"""What fits in `memory=`.

An index needs its codes in memory, and while it is built, some bookkeeping for each row. If the vectors fit too, it is
built as any other. Otherwise they are *paged*: left on disk, and read for each query. Either way, longer codes, a
second bucket, 4-bit codes and links must each fit in what is left.
"""

import math
from typing import NamedTuple

from jlann._base import memory
from jlann._fitting.options import Options
from jlann._stages.scan.blocks import BLOCK, block_bytes

SHORTEST_CODE = 128  # bits: fewer save little, and misplace whole clusters for a query that is far from all of them
LARGEST_BUCKET = 400  # rows, on average
SMALLEST = 1000  # fewer rows are searched exactly, and small storage keeps them as they came
DELTA_SHARE = 0.25  # of the budget, that added vectors may take before they are merged
_BOOKKEEPING = 22  # bytes a row
_SAMPLES = 70e6, 60e3  # bytes for the sample queries and their traces, and more for each dimension
_TRAINING = 36  # bytes for each number of a centre, before there are any codes


class Budget(NamedTuple):
    left: float  # bytes for each row, which has no code yet
    is_paged: bool

    @staticmethod
    def of(options: Options, count: int, width: int, row_bytes: float) -> "Budget":
        if options.memory is None:
            return Budget(math.inf, False)
        left = (options.memory - _without_codes(count, width)) / count
        is_paged = left - row_bytes < code_bytes(_least_bits(options, width))
        return Budget(left if is_paged else left - row_bytes, is_paged)

    def less(self, row_bytes: float) -> "Budget":
        return self._replace(left=self.left - row_bytes)


def code_bytes(bits: int) -> float:
    """With its row's number, and its share of the empty slots."""
    return 1.05 * (block_bytes(memory.round_up(bits, 64)) / BLOCK + 4)


def _least_bits(options: Options, width: int) -> int:
    return options.reduce_to or (
        width if options.is_small else 2 * SHORTEST_CODE if options.buckets == "simhash" else SHORTEST_CODE
    )


def _without_codes(count: int, width: int) -> float:
    return _SAMPLES[0] + _SAMPLES[1] * width + _BOOKKEEPING * count


def shortfall(options: Options, count: int) -> str | None:
    """A sentence, if the budget is too small for so many rows."""
    width, centres = memory.round_up(options.dim, 64), max(4.5 * math.sqrt(count), count / LARGEST_BUCKET)
    least = _without_codes(count, width) + max(
        count * code_bytes(_least_bits(options, width)), _TRAINING * centres * width
    )
    if options.memory is None or options.memory >= least or count < SMALLEST:
        return None
    return (
        f"a memory of {options.memory:,} bytes is too little for {count:,} rows of {options.dim:,} numbers: "
        f'memory="{math.ceil(least / 1e6)}MB" would do'
    )


def require_room(options: Options, count: int) -> None:
    if fault := shortfall(options, count):
        raise ValueError(fault)
