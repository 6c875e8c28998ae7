"""A filter that a search tests on each candidate, where a bitmap of all the rows would take too long to make.

Its program is a series of tests, each of which says where to go on if it holds and if it does not:

    word    0          1      2         3          4    5 ...
            operator   line   if true   if false   n    n operands

Word 0 of the whole program says where to start. The operands of a test of text are n + 1 offsets into the program's
own bytes, between which the texts lie. A missing cell fails every test.
"""

import numpy as np

from jlann._simd import Bytes, Ints, Longs, Struct, inline, subroutine, view
from jlann._stages.common.bitmap import has
from jlann._stages.common.cells import MISSING, NO_CELLS, TEXT_END, Cells, bytes_of, first_not_below, locate

# A range of cells includes both its ends, and a range of texts only its start. Operands to choose from are sorted.
IN_RANGE, ONE_OF, LIST_HAS, TEXT_IN_RANGE, TEXT_ONE_OF, LIST_HAS_TEXT = range(6)
ROW_IN = 16  # its one text is a bitmap of rows
PASS, FAIL = -1, -2  # places to go on from, which end the program
HEAD = 5  # words of a test before its operands

NO_PROGRAM, UNLISTED = np.zeros(0, np.int64), np.zeros(0, np.int32)


class Predicate(Struct):
    program: Longs  # empty for no filter
    cells: Cells
    listed: Ints  # for exact search, in place of a program: the very rows that pass


NO_PREDICATE = Predicate(NO_PROGRAM, NO_CELLS, UNLISTED)


@inline
def is_active(predicate: Predicate) -> bool:
    return len(predicate.program) > 0


@subroutine
def rejects(predicate: Predicate, row: int) -> bool:
    return is_active(predicate) and not passes(predicate.program, predicate.cells, row)


@inline
def passes(program: Longs, cells: Cells, row: int) -> bool:
    table, column = locate(cells, row)
    at = program[0]
    while at >= 0:
        operator, line = program[at], program[at + 1]
        cell = table[line, column] if line < len(table) else MISSING
        if operator == IN_RANGE:
            holds = (program[at + HEAD] <= cell) & (cell <= program[at + HEAD + 1])
        else:
            holds = cell != MISSING and _holds(program, at, cells, cell, row)
        at = program[at + 3 - holds]
    return at == PASS


@subroutine
def _holds(program: Longs, at: int, cells: Cells, cell: int, row: int) -> bool:
    operator, count, operands = program[at], program[at + 4], program[at + HEAD :]
    if operator == ONE_OF:
        found = first_not_below(operands[:count], cell)
        return found < count and operands[found] == cell
    value, texts = bytes_of(cells, cell), view(program, np.uint8)
    if operator == ROW_IN:
        return has(texts[operands[0] : operands[1]], row)
    if operator == LIST_HAS:
        items = view(value, np.int64)
        for i in range(len(items)):  # noqa: SIM110 (kernels have no generators)
            if items[i] == operands[0]:
                return True
        return False
    if operator == LIST_HAS_TEXT:
        return _has_text(value, texts[operands[0] : operands[1]])
    low, high = 0, count  # the first `low` operands sort before the value
    while low < high:
        middle = (low + high) >> 1
        order = _compare(texts[operands[middle] : operands[middle + 1]], value)
        if order == 0:
            return operator == TEXT_ONE_OF or middle == 0
        low, high = (middle + 1, high) if order < 0 else (low, middle)
    return operator == TEXT_IN_RANGE and low == 1


@inline
def _compare(first: Bytes, second: Bytes) -> int:
    """Below, at or above zero, as the first sorts before, with or after the second."""
    for i in range(min(len(first), len(second))):
        if first[i] != second[i]:
            return -1 if first[i] < second[i] else 1
    return len(first) - len(second)


@inline
def _has_text(items: Bytes, text: Bytes) -> bool:
    start = 0
    for end in range(len(items)):
        if items[end] == TEXT_END:
            if end - start == len(text) and _compare(items[start:end], text) == 0:
                return True
            start = end + 1
    return False
