"""Sorting a field's rows into groups by their values, in time that is linear in the rows.

For tests of ranges, a value's group is one more than its place among a sample of the values, the *edges*, and group 0
has the rows that lack the field. Text that is tested for equality, and the items of lists, are grouped by their hashes.
"""

import numpy as np

from jlann._simd import Bytes, Ints, Longs, inline, kernel, prefetch, view
from jlann._stages.bucket.fingerprints import mixed
from jlann._stages.common.bitmap import insert
from jlann._stages.common.cells import MISSING, TEXT_END, Cells, bytes_of
from jlann._stages.common.predicate import (
    IN_RANGES,
    LIST_HAS,
    LIST_HAS_TEXT,
    TEXT_IN_RANGES,
    place_of_number,
    place_of_text,
)
from jlann._stages.scan.marks import NO_VALUE

_AHEAD = 16  # rows whose texts are being fetched


def grouped(operator: int, column: np.ndarray, cells: Cells, edges: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Where each of `count` groups starts and the last ends, and their rows. `edges` is a program of one test."""
    room, size = -1, len(column)
    while size > room:  # lists may have more items than rows
        room, (groups, rows) = size, np.empty((2, size), np.int32)
        size = _group_rows(operator, column, cells, edges, count - 1, groups, rows)
    starts, ordered = np.zeros(count + 1, np.int32), np.empty(size, np.int32)
    _sort(groups[:size], rows, starts, ordered)
    return starts, ordered


def hashed(operator: int, operands: tuple, count: int) -> np.ndarray:
    """The groups of a test's operands."""
    items = np.array(operands, np.int64).tobytes() if operator == LIST_HAS else b"\xff".join(operands) + b"\xff"
    groups = np.empty(len(operands), np.int32)
    _group_operands(operator == LIST_HAS, np.frombuffer(items, np.uint8), count - 1, groups)
    return groups


@kernel
def copy_runs(starts: Ints, rows: Ints, firsts: Ints, lasts: Ints, copy: Ints) -> int:
    """Copy the rows of some runs of groups as far as there is room, and count them all."""
    size = 0
    for run in range(len(firsts)):
        some = rows[starts[firsts[run]] : starts[lasts[run] + 1]]
        if size + len(some) <= len(copy):
            copy[size : size + len(some)] = some
        size += len(some)
    return size


@inline
def _mark(starts: Ints, group: int) -> int:
    """By where the group's middle lies among the rows, so that the marks are about equally common."""
    return (np.int64(starts[group]) + starts[group + 1]) * (NO_VALUE // 2) // (starts[len(starts) - 1] + 1)


@kernel
def mark_rows(starts: Ints, rows: Ints, marks: Bytes) -> None:
    for group in range(len(starts) - 1):
        mark = _mark(starts, group)
        for at in range(starts[group], starts[group + 1]):
            marks[rows[at]] = mark


@kernel
def mark_runs(starts: Ints, firsts: Ints, lasts: Ints, marks: Bytes) -> None:
    """Set a bit for each mark that these runs of groups have."""
    for run in range(len(firsts)):
        for mark in range(_mark(starts, firsts[run]), _mark(starts, lasts[run]) + 1):
            insert(marks, mark)


@inline
def _hash(text: Bytes) -> int:
    words, state = view(text, np.int64), len(text)
    for i in range(len(words)):
        state = mixed(state, words[i])
    last = view(text[len(text) - 8 :], np.int64)[0] if len(words) else 0
    for i in range(0 if len(words) else len(text)):
        last = last << 8 | text[i]
    return mixed(mixed(state, last), 0) >> 24


@inline
def _group_items(are_numbers: bool, items: Bytes, mask: int, groups: Ints) -> int:
    """Write the groups of a list's items as far as there is room, and count them all."""
    count = start = 0
    for end in range(len(items)):
        if end & 7 == 7 if are_numbers else items[end] == TEXT_END:
            if count < len(groups):
                groups[count] = _hash(items[start : end + are_numbers]) & mask
            count, start = count + 1, end + 1
    return count


@kernel
def _group_operands(are_numbers: bool, items: Bytes, mask: int, groups: Ints) -> None:
    _group_items(are_numbers, items, mask, groups)


@kernel
def _group_rows(operator: int, column: Longs, cells: Cells, edges: Longs, mask: int, groups: Ints, rows: Ints) -> int:
    """Write each value's group and row as far as there is room, and count them all."""
    size = 0
    for row in range(len(column)):
        if operator == IN_RANGES or column[row] == MISSING:
            if operator == IN_RANGES or operator == TEXT_IN_RANGES:  # noqa: SIM109 (kernels have no `in`)
                group = 0 if column[row] == MISSING else 1 + place_of_number(edges, edges[0], column[row])
                groups[size], rows[size], size = group, row, size + 1
            continue
        ahead, value = bytes_of(cells, column[min(row + _AHEAD, len(column) - 1)]), bytes_of(cells, column[row])
        prefetch(ahead, 0)
        prefetch(ahead, len(ahead) - 1)
        if operator == LIST_HAS or operator == LIST_HAS_TEXT:  # noqa: SIM109 (kernels have no `in`)
            first = min(size, len(rows))
            size += _group_items(operator == LIST_HAS, value, mask, groups[first:])
            rows[first : min(size, len(rows))] = row
        else:
            group = 1 + place_of_text(edges, edges[0], value) if operator == TEXT_IN_RANGES else _hash(value) & mask
            groups[size], rows[size], size = group, row, size + 1
    return size


@kernel
def _sort(groups: Ints, rows: Ints, starts: Ints, ordered: Ints) -> None:
    for i in range(len(groups)):
        starts[groups[i]] += 1
    for group in range(1, len(starts)):
        starts[group] += starts[group - 1]
    for i in range(len(groups) - 1, -1, -1):
        starts[groups[i]] -= 1
        ordered[starts[groups[i]]] = rows[i]
