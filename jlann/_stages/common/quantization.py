"""The encoding of storage="int8": 256 even levels from each row's lowest number to its highest.

    x = low + step · byte                        if step ≥ 0
    x = centre + scale · (low + step · byte)     if step < 0, with a centre and a scale for each column

One column that is far from zero, or far wider than the rest, would stretch a row's levels until the other columns
shared a few of them. The second form takes that out first. Each row has the form that gives it the finer levels.
"""

import numpy as np

from jlann._base import memory
from jlann._base.inputs import RowError

NO_COLUMNS = np.zeros((0, 0), np.float32)

_WORTHWHILE = 0.7  # of the first form's step. The second takes longer to decode, so it must be this much finer.
ROWS_FOR_SCALES = 32  # fewer tell where a column lies, but not how wide it is
_LARGEST = 1e30  # the second form's products must stay within float32


def fit_columns(sample: np.ndarray) -> np.ndarray:
    """The centres above the scales, or `NO_COLUMNS` if rows like these would gain little by them.

    An error in a column changes a distance in proportion to that column's spread. Dividing by the square root of the
    spread, and not by all of it, leaves the wide columns the larger share of the levels that they therefore need.
    """
    if not len(sample) or np.abs(sample).max() > _LARGEST:
        return NO_COLUMNS
    lows, centres, highs = np.quantile(sample, [0.05, 0.5, 0.95], axis=0).astype(np.float64)  # unmoved by odd rows
    spreads = highs - lows
    scales = np.ones(sample.shape[1])
    if len(sample) >= ROWS_FOR_SCALES and spreads.any():
        spreads = np.maximum(spreads, np.median(spreads[spreads > 0]))  # a constant column may vary in later rows
        scales = np.sqrt(spreads / spreads.mean()).clip(1e-6)  # their mean square is 1, so that steps compare
    columns = memory.aligned(np.stack([centres, scales]).astype(np.float32))
    return columns if _is_finer(_relative(sample, columns), sample).mean() > 0.1 else NO_COLUMNS


def quantized(rows: np.ndarray, columns: np.ndarray, first_row: int = 0) -> np.ndarray:
    """Float32 rows as a byte for each number, and then the float32s `low` and `step`."""
    low = rows.min(axis=1, keepdims=True).astype(np.float64)
    ranges = rows.max(axis=1, keepdims=True) - low
    if (ranges > 3e38).any():
        raise RowError("vectors", first_row + int(ranges.argmax()), 'its range is too wide for storage="int8"')
    whole = (ranges <= 255) & (rows == np.rint(rows)).all(axis=1, keepdims=True)  # such rows lose nothing
    step = np.where(whole, 1, ranges / 255).astype(np.float32)
    if len(columns):
        relative = _relative(rows, columns)
        chosen = _is_finer(relative, rows) & ~whole
        high = relative.max(axis=1, keepdims=True).clip(-_LARGEST, _LARGEST).astype(np.float32)
        down = (relative.min(axis=1, keepdims=True).clip(-_LARGEST, _LARGEST) - high) / 255
        down = np.minimum(down, -np.finfo(np.float32).tiny).astype(np.float32)
        rows, low, step = np.where(chosen, relative, rows), np.where(chosen, high, low), np.where(chosen, down, step)
    levels = np.rint((rows - low) / np.where(step != 0, step, 1)).clip(0, 255).astype(np.uint8)
    return np.hstack([levels, low.astype(np.float32).view(np.uint8), step.view(np.uint8)])


def are_relative(encoded: np.ndarray) -> np.ndarray:
    """For each row that `quantized` made, whether it has the second form."""
    return encoded[:, -4:].copy().view(np.float32)[:, 0] < 0


def _relative(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return (rows.astype(np.float64) - columns[0]) / columns[1]


def _is_finer(relative: np.ndarray, rows: np.ndarray) -> np.ndarray:
    low, high = relative.min(axis=1, keepdims=True), relative.max(axis=1, keepdims=True)
    plain = rows.max(axis=1, keepdims=True).astype(np.float64) - rows.min(axis=1, keepdims=True)
    return (high - low < _WORTHWHILE * plain) & (np.maximum(high, -low) < _LARGEST) & (plain > 1 / _LARGEST)
