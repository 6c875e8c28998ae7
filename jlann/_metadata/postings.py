"""Inverted lists: a field's rows in groups by value, so that a filter need not read every row.

They are made in memory when a filter first asks about the field. A group may hold other values than those asked for,
and the lists ignore updates and later rows, so whoever uses them tests each candidate.
"""

from bisect import bisect_left, bisect_right
from typing import Any, NamedTuple

import numpy as np

from jlann._metadata import groups, kinds, program
from jlann._metadata.fields import Fields
from jlann._metadata.filters import ALL, ANY, EVERY_CELL, NOT, Filter
from jlann._stages.common.cells import LONGEST, MISSING
from jlann._stages.common.predicate import IN_RANGES, LIST_HAS, LIST_HAS_TEXT, TEXT_IN_RANGES, TEXT_ONE_OF, UNLISTED
from jlann._stages.scan.lists import Lists
from jlann._stages.scan.marks import NO_VALUE, Marks, slots_by_row

_LATER_ROWS = 1 / 128  # the share of rows to test one by one, before it is worth sorting them all again
_FEW_ROWS = 1024  # so many are always quick to test
_BYTES_A_ROW = 256  # longer values are not grouped, since rows may share a list of millions of items
_ROWS_AN_EDGE, _ROWS_A_HASH = 128, 8  # smaller groups leave fewer rows to test, and take longer to make


class FieldPostings:
    """Of one field, for tests with one operator."""

    def __init__(self, fields: Fields, line: int, operator: int, column: np.ndarray) -> None:
        self.line, self.operator, self.covered = line, operator, len(column)
        self.edges = _edges(fields, line, operator, column) if operator in (IN_RANGES, TEXT_IN_RANGES) else None
        count = 1 << (len(column) // _ROWS_A_HASH).bit_length() if self.edges is None else 2 * len(self.edges) + 2
        edges = program.compiled(Filter(operator, tuple(self.edges or ()), line))
        self.starts, self.rows = groups.grouped(operator, column, fields.cells, edges, count)
        self._marked: _Marked | None = None

    def runs(self, operands: tuple[Any, ...], passing: bool) -> tuple[np.ndarray, np.ndarray]:
        """The first and last groups of the runs with the rows that pass a test, or that fail a test of ranges."""
        if (edges := self.edges) is None:
            return (own := groups.hashed(self.operator, operands, len(self.starts) - 1)), own
        ends = bisect_right if self.operator == IN_RANGES else bisect_left  # a range of texts leaves out its end
        firsts = [1 + bisect_left(edges, low) + bisect_right(edges, low) for low in operands[::2]]
        lasts = [1 + bisect_left(edges, high) + ends(edges, high) for high in operands[1::2]]
        if not passing:  # an odd group lies between two edges, and may have rows of both kinds
            firsts, lasts = (
                [0, *(last | 1 for last in lasts)],
                [*(first - 1 | 1 for first in firsts), 2 * len(edges) + 1],
            )
        return np.array(firsts, np.int32), np.array(lasts, np.int32)

    def marks(self, fields: Fields, lists: Lists, copies: int) -> Marks:
        marked = self._marked
        if marked is None or marked.rows is not lists.packed.rows:
            groups.mark_rows(self.starts, self.rows, by_row := np.full(self.covered, NO_VALUE, np.uint8))
            marked = _Marked(lists.packed.rows, Marks.of(lists, by_row), None, None)
        if len(changed := fields.changed(self.line)) and changed is not marked.changed:
            by_row = slots_by_row(lists, copies) if marked.slots is None else marked.slots
            slots = by_row[changed[: changed.searchsorted(len(by_row))]]
            marked.marks.forget(lists, slots[slots >= 0])
            marked = marked._replace(slots=by_row, changed=changed)
        self._marked = marked
        return marked.marks


class _Marked(NamedTuple):
    rows: np.ndarray  # of the packed slots that the marks are for
    marks: Marks
    slots: np.ndarray | None  # of each row, once the field has been updated
    changed: np.ndarray | None  # the rows whose marks were last forgotten


class Cover(NamedTuple):
    """Groups that include all rows that pass a filter, but for those that were updated or came later."""

    parts: list[tuple[FieldPostings, np.ndarray, np.ndarray]]  # and the first and last groups of some runs
    size: int

    def candidates(self, fields: Fields) -> np.ndarray:
        """Rows, some perhaps twice, that include all that pass."""
        rows, at, others, covered = np.empty(self.size, np.int32), 0, [], fields.cells.count
        for postings, firsts, lasts in self.parts:
            at += groups.copy_runs(postings.starts, postings.rows, firsts, lasts, rows[at:])
            covered = min(covered, postings.covered)
            if len(changed := fields.changed(postings.line)):
                others.append(changed)
        if covered < fields.cells.count:
            others.append(np.arange(covered, fields.cells.count, dtype=np.int32))
        return np.concatenate([rows, *others]) if others else rows

    def marks(self) -> int:
        """A bit for each that it wants. A slot's one mark cannot tell of several fields, or of a list's items."""
        if len(self.parts) != 1 or self.parts[0][0].operator in (LIST_HAS, LIST_HAS_TEXT):
            return 0
        (postings, firsts, lasts), bits = self.parts[0], np.zeros(16, np.uint8)
        groups.mark_runs(postings.starts, firsts, lasts, bits)
        return int.from_bytes(bits.data, "little")


def cover_of(tree: Filter, fields: Fields, build: bool) -> Cover | None:
    """None if the postings cannot tell, or if some are missing and are not to be built."""
    if tree.operator in (ALL, ANY):
        covers = [cover for part in tree.operands if (cover := cover_of(part, fields, build))]
        if tree.operator == ALL:
            return min(covers, key=lambda cover: cover.size, default=None)
        if len(covers) < len(tree.operands):
            return None
        return Cover([part for cover in covers for part in cover.parts], sum(cover.size for cover in covers))

    operator, operands, line = tree.operands[0] if tree.operator == NOT else tree
    if tree.operator == NOT and operator == TEXT_ONE_OF:
        operator, operands = TEXT_IN_RANGES, tuple(end for text in operands for end in (text, text + b"\0"))
    if operator < 0 or operands == EVERY_CELL or (tree.operator == NOT and operator in (LIST_HAS, LIST_HAS_TEXT)):
        return None
    if not (postings := _postings_of(fields, line, operator, build)):
        return None
    runs = postings.runs(operands, passing=tree.operator != NOT)
    return Cover([(postings, *runs)], groups.copy_runs(postings.starts, postings.rows, *runs, UNLISTED))


def _postings_of(fields: Fields, line: int, operator: int, build: bool) -> FieldPostings | None:
    key, count = (line, operator), fields.cells.count
    postings = fields.postings.get(key)
    if key not in fields.postings or (postings and count - postings.covered > _FEW_ROWS + _LATER_ROWS * count):
        if not build:
            return None
        column = fields.unedited(line)
        is_short = operator == IN_RANGES or (column & LONGEST).sum() <= _BYTES_A_ROW * count
        postings = fields.postings[key] = FieldPostings(fields, line, operator, column) if is_short else None
    return postings


def _edges(fields: Fields, line: int, operator: int, column: np.ndarray) -> list[Any]:
    sample = np.random.default_rng(0).choice(column, len(column) // _ROWS_AN_EDGE)
    sample = np.unique(sample[sample != MISSING])
    if operator == IN_RANGES:
        return sample.tolist()
    return sorted(set(map(kinds.utf8, fields.decoded(list(fields.schema)[line], sample))))
