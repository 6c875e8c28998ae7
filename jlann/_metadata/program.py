"""A filter as a program for kernels, and the kernels that run it on rows apart from any search."""

import struct
from itertools import accumulate

import numpy as np

from jlann._metadata.fields import Fields
from jlann._metadata.filters import ALL, ANY, HAS_WORDS, NOT, Filter
from jlann._simd import Bytes, Ints, Longs, kernel
from jlann._stages.common.bitmap import has
from jlann._stages.common.cells import Cells
from jlann._stages.common.predicate import FAIL, HEAD, PASS, ROW_IN, TEXT_IN_RANGES, UNLISTED, fetch_cell, passes

# A longer sample tells narrower filters apart, and more hits a share more exactly. Both cost every new filter time.
SAMPLE, ENOUGH_HITS = 512, 32
_AHEAD = 16  # listed rows whose cells are being fetched
_GOLDEN = 0.6180339887498949  # its multiples spread evenly over the rows, and fall in with no period of theirs


def compiled(tree: Filter, fields: Fields | None = None) -> np.ndarray:
    """See `jlann._stages.common.predicate` for the layout. Only a test of words needs the fields."""
    program = bytearray(8)
    struct.pack_into("q", program, 0, _emit(tree, PASS, FAIL, program, fields))
    return np.frombuffer(program, np.int64)


def _emit(tree: Filter, if_true: int, if_false: int, program: bytearray, fields: Fields | None) -> int:
    """Write a filter's tests, last first so that each knows where to go on, and return where they start."""
    operator, operands, line = tree
    if operator == NOT:
        return _emit(operands[0], if_false, if_true, program, fields)
    if operator == ALL:
        for part in reversed(operands):
            if_true = _emit(part, if_true, if_false, program, fields)
        return if_true
    if operator == ANY:
        for part in reversed(operands):
            if_false = _emit(part, if_true, if_false, program, fields)
        return if_false
    if operator == HAS_WORDS:
        assert fields and fields.words
        text, name = operands
        operator, operands = ROW_IN, (fields.words.rows_with(text, name, fields.cells.count).tobytes(),)
    start, count, texts = len(program), len(operands), b""
    if operator >= TEXT_IN_RANGES:
        texts = b"".join(operands)
        operands = tuple(accumulate(map(len, operands), initial=start + 8 * (HEAD + count + 1)))
    program += struct.pack(f"{HEAD + len(operands)}q", operator, line, if_true, if_false, count, *operands)
    program += texts + bytes(-len(texts) % 8)
    return start // 8


@kernel
def sampled_share(program: Longs, cells: Cells, hidden: Bytes, count: int) -> float:
    """About what share of the first `count` rows pass and are not hidden."""
    hits = tried = 0
    while tried < SAMPLE and hits < ENOUGH_HITS:
        tried += 1
        turns = tried * _GOLDEN
        row = int((turns - int(turns)) * count)
        hits += passes(program, cells, row) & (not has(hidden, row))
    return hits / tried


def passing(program: np.ndarray, cells: Cells, hidden: np.ndarray, count: int, among: np.ndarray | None) -> np.ndarray:
    """The sorted, distinct rows below `count` that pass and are not hidden, of these or of all."""
    rows = np.empty(count if among is None else len(among), np.int32)
    kept = _keep_passing(program, cells, hidden, count, UNLISTED if among is None else among, rows)
    if kept >= 0:
        return rows if kept == len(rows) else rows[:kept].copy()
    rows = np.sort(rows[:-kept])
    return rows[np.append(True, rows[1:] != rows[:-1])]


@kernel
def _keep_passing(program: Longs, cells: Cells, hidden: Bytes, count: int, listed: Ints, kept: Ints) -> int:
    """Returns how many are kept, or minus that if they do not ascend."""
    size, previous, ascend = 0, -1, True
    for position in range(len(kept)):
        if position + _AHEAD < len(listed):
            fetch_cell(program, cells, listed[position + _AHEAD])
        row = int(listed[position]) if len(listed) else position
        kept[size] = row
        size += passes(program, cells, row) & (row < count) & (not has(hidden, row))
        previous, ascend = row, ascend & (row > previous)
    return size if ascend or size < 2 else -size
