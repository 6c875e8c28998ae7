"""A filter that a search tests on each candidate, where a bitmap of all the rows would take too long to make.

Its program is a series of tests, each of which says where to go on if it holds and if it does not:

    word    0          1      2         3          4    5 ...
            operator   line   if true   if false   n    n operands

Word 0 of the whole program says where to start. Operands are sorted. Those of a test of text are n + 1 offsets into the
program's own bytes, between which the texts lie. A missing cell fails every test.
"""

import numpy as np

from jlann._simd import Bytes, Ints, Longs, Struct, inline, lowest_bit, prefetch, subroutine, view
from jlann._stages.common.bitmap import has
from jlann._stages.common.cells import MISSING, NO_CELLS, TEXT_END, Cells, bytes_of, first_not_below, locate
from jlann._stages.scan.marks import UNMARKED, Wanted

# Each two operands make a range. One of cells includes both its ends, and one of texts only its start.
IN_RANGES, TEXT_IN_RANGES = 0, 2
LIST_HAS, TEXT_ONE_OF, LIST_HAS_TEXT = 1, 3, 4  # any one of the operands will do
ROW_IN = 5  # its one text is a bitmap of rows
PASS, FAIL = -1, -2  # places to go on from, which end the program
HEAD = 5  # words of a test before its operands

NO_PROGRAM, UNLISTED = np.zeros(0, np.int64), np.zeros(0, np.int32)


class Predicate(Struct):
    program: Longs  # empty for no filter
    cells: Cells
    listed: Ints  # for exact search, in place of a program: the very rows that pass
    wanted: Wanted = UNMARKED  # for a scan, which then leaves the program few rows to test


NO_PREDICATE = Predicate(NO_PROGRAM, NO_CELLS, UNLISTED)


@inline
def is_active(predicate: Predicate) -> bool:
    return len(predicate.program) > 0


@subroutine
def rejects(predicate: Predicate, row: int) -> bool:
    return is_active(predicate) and not passes(predicate.program, predicate.cells, row)


@inline
def fetch_cell(program: Longs, cells: Cells, row: int) -> None:
    """The one that the first test reads, unless the row is a new or an edited one."""
    if program[0] >= 0 and program[program[0] + 1] < len(cells.base):
        prefetch(cells.base[program[program[0] + 1]], row)


@inline
def passes(program: Longs, cells: Cells, row: int) -> bool:
    table, column = locate(cells, row)
    at = program[0]
    while at >= 0:
        operator, line = program[at], program[at + 1]
        cell = table[line, column] if line < len(table) else MISSING
        if operator == IN_RANGES and program[at + 4] == 2:
            holds = (program[at + HEAD] <= cell) & (cell <= program[at + HEAD + 1])
        else:
            holds = cell != MISSING and _holds(program, at, cells, cell, row)
        at = program[at + 3 - holds]
    return at == PASS


@subroutine
def _holds(program: Longs, at: int, cells: Cells, cell: int, row: int) -> bool:
    operator = program[at]
    if operator == IN_RANGES:
        return place_of_number(program, at, cell) & 3 != 0
    if operator == ROW_IN:
        return has(view(program, np.uint8)[program[at + HEAD] : program[at + HEAD + 1]], row)
    value = bytes_of(cells, cell)
    if operator == LIST_HAS:
        items = view(value, np.int64)
        for i in range(len(items)):  # noqa: SIM110 (kernels have no generators)
            if place_of_number(program, at, items[i]) & 1:
                return True
        return False
    if operator == LIST_HAS_TEXT:
        start = 0
        for end in range(len(value)):
            if value[end] == TEXT_END:
                if place_of_text(program, at, value[start:end]) & 1:
                    return True
                start = end + 1
        return False
    place = place_of_text(program, at, value)
    return (place if operator == TEXT_ONE_OF else (place + 1) >> 1) & 1 == 1


# A value's *place* among a test's operands is twice the number of those below it, and one more if it equals the next.


@inline
def place_of_number(program: Longs, at: int, number: int) -> int:
    operands = program[at + HEAD :][: program[at + 4]]
    below = first_not_below(operands, number)
    return 2 * below + (below < len(operands) and operands[below] == number)


@subroutine
def place_of_text(program: Longs, at: int, text: Bytes) -> int:
    ends, texts, low, high = program[at + HEAD :], view(program, np.uint8), 0, program[at + 4]
    while low < high:
        middle = (low + high) >> 1
        order = _compare(texts[ends[middle] : ends[middle + 1]], text)
        if order == 0:
            return 2 * middle + 1
        low, high = (middle + 1, high) if order < 0 else (low, middle)
    return 2 * low


@inline
def _compare(first: Bytes, second: Bytes) -> int:
    """Below, at or above zero, as the first sorts before, with or after the second."""
    length, same = min(len(first), len(second)), 0
    words, others = view(first[:length], np.int64), view(second[:length], np.int64)
    while same < len(words) and words[same] == others[same]:
        same += 1
    start = 8 * same + (lowest_bit(words[same] ^ others[same]) >> 3 if same < len(words) else 0)
    for i in range(start, length):
        if first[i] != second[i]:
            return -1 if first[i] < second[i] else 1
    return len(first) - len(second)
