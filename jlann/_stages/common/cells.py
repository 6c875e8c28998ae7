"""The rows' fields as kernels read them: a 64-bit cell for each field of each row, and a heap of bytes.

The cell of a number, bool or time is an integer that sorts as the value does. That of a text or a list says where
its bytes are in the heap, which rows with equal values may share:

    bit   63   62 ... 24   23 ... 0
           0     start      length

A table has a line for each field and a column for each row. A field past its last line is missing in all its rows.
"""

import numpy as np

from jlann._simd import Bytes, Ints, LongRows, Longs, Struct, inline, kernel, prefetch

MISSING = -(2**63)
LENGTH_BITS = 24
LONGEST = (1 << LENGTH_BITS) - 1
TEXT_END = 0xFF  # follows each text in a list; UTF-8 never uses it


class Cells(Struct):
    """The base table and heap may be mapped from a file. Their tails have room to spare, for what is added later."""

    count: int
    base: LongRows
    tail: LongRows
    edited: Ints  # sorted rows, whose cells are in `edits` and no longer in the base or tail
    edits: LongRows
    heap: Bytes
    heap_tail: Bytes
    heap_size: int

    @staticmethod
    def of(table: np.ndarray, heap: np.ndarray) -> "Cells":
        none = np.zeros((0, 0), np.int64)
        return Cells(table.shape[1], table, none, np.zeros(0, np.int32), none, heap, np.zeros(0, np.uint8), len(heap))


NO_CELLS = Cells.of(np.zeros((0, 0), np.int64), np.zeros(0, np.uint8))


@inline
def first_not_below(ordered: np.ndarray, value: int) -> int:
    low, size = 0, len(ordered)
    while size > 1:  # with no branch on the comparison, a coin's toss
        half = size >> 1
        low, size = low + (half & -int(ordered[low + half - 1] < value)), size - half
    return low + (size == 1 and ordered[low] < value)


@inline
def locate(cells: Cells, row: int) -> tuple[LongRows, int]:
    """The table that has a row's cells, and their column in it."""
    at = first_not_below(cells.edited, row)
    if at < len(cells.edited) and cells.edited[at] == row:
        return cells.edits, at
    return _locate_unedited(cells, row)


@inline
def _locate_unedited(cells: Cells, row: int) -> tuple[LongRows, int]:
    if row < cells.base.shape[1]:
        return cells.base, row
    return (cells.tail if row < cells.count else cells.tail[:0]), row - cells.base.shape[1]


@kernel
def take_cells(cells: Cells, line: int, rows: Longs, taken: Longs) -> int:
    """One field's cells in these rows. Returns how many are missing."""
    missing = 0
    for i in range(len(rows)):
        table, column = locate(cells, rows[i])
        taken[i] = table[line, column] if line < len(table) and column >= 0 else MISSING
        missing += taken[i] == MISSING
    return missing


@kernel
def find_changed(cells: Cells, line: int, rows: Ints) -> int:
    """The edited rows whose edits changed this field. Returns how many there are."""
    count = 0
    for i in range(len(cells.edited) if line < len(cells.edits) else 0):
        table, column = _locate_unedited(cells, cells.edited[i])
        rows[count] = cells.edited[i]
        count += cells.edits[line, i] != (table[line, column] if line < len(table) else MISSING)
    return count


@kernel
def join_texts(cells: Cells, taken: Longs, joined: Bytes) -> int:
    """Copy the cells' bytes, each followed by a 0, if there is room. Returns the room needed, or 0 for a stray cell."""
    size = 0
    for i in range(len(taken)):
        text = bytes_of(cells, taken[i])
        if len(text) != taken[i] & LONGEST or not 0 <= taken[i] >> LENGTH_BITS <= cells.heap_size:
            return 0
        if size + len(text) < len(joined):
            joined[size : size + len(text)] = text
            joined[size + len(text)] = 0
        else:
            prefetch(text, 0)
        size += len(text) + 1
    return size


@inline
def bytes_of(cells: Cells, cell: int) -> Bytes:
    """Empty for a cell that points outside the heap, since opening a file does not check its cells."""
    start, length, split = cell >> LENGTH_BITS, cell & LONGEST, len(cells.heap)
    if start >= 0 and start + length <= split:
        return cells.heap[start : start + length]
    if start >= split and start + length <= cells.heap_size:
        return cells.heap_tail[start - split : start - split + length]
    return cells.heap[:0]
