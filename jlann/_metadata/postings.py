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
from jlann._stages.common.predicate import IN_RANGES, LIST_HAS, LIST_HAS_TEXT, TEXT_IN_RANGES, TEXT_ONE_OF
from jlann._stages.scan.lists import Lists
from jlann._stages.scan.marks import NO_VALUE, UNMARKED, Marks, Wanted, slots_by_row

_LATER_ROWS = 1 / 128  # the share of rows to test one by one, before it is worth sorting them all again
_FEW_ROWS = 1024  # so many are always quick to test
_BYTES_A_ROW = 256  # longer values are not grouped, since rows may share a list of millions of items
_ROWS_AN_EDGE, _ROWS_A_HASH = 128, 8  # smaller groups leave fewer rows to test, and take longer to make


class Postings:
    """Of one field, for tests with one operator."""

    def __init__(self, fields: Fields, line: int, operator: int, column: np.ndarray) -> None:
        self.line, self.operator, self.covered = line, operator, len(column)
        self.edges = _edges(fields, line, operator, column) if operator in (IN_RANGES, TEXT_IN_RANGES) else None
        count = 1 << (len(column) // _ROWS_A_HASH).bit_length() if self.edges is None else 2 * len(self.edges) + 2
        edges = program.compiled(Filter(operator, tuple(self.edges or ()), line))
        starts, self.rows = groups.grouped(operator, column, fields.cells, edges, count)
        self.starts = starts.data
        self._marked: _Marked | None = None

    def spans(self, operands: tuple[Any, ...]) -> list[tuple[int, int]]:
        """The first and last group of each run that a test's rows lie in."""
        if (edges := self.edges) is None:
            return [(group, group) for group in groups.hashed(self.operator, operands, len(self.starts) - 1)]
        ends = bisect_right if self.operator == IN_RANGES else bisect_left  # a range of texts leaves out its end
        return [
            (1 + bisect_left(edges, low) + bisect_right(edges, low), 1 + bisect_left(edges, high) + ends(edges, high))
            for low, high in zip(operands[::2], operands[1::2], strict=True)
        ]

    def others(self, spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
        """The runs that the rows which fail a test of ranges lie in. A group between two edges may have both kinds."""
        firsts = [0, *(last + (last % 2 == 0) for _, last in spans)]
        lasts = [*(first - (first % 2 == 0) for first, _ in spans), len(self.starts) - 2]
        return list(zip(firsts, lasts, strict=True))

    def mark_of(self, before: Any, after: Any) -> Any:
        """Of a group with so many rows before and after its own. Marks are about equally common."""
        return (before + after) * (NO_VALUE // 2) // (len(self.rows) + 1)

    def marks(self, fields: Fields, lists: Lists, copies: int) -> Marks:
        marked = self._marked
        if marked is None or marked.rows is not lists.packed.rows:
            starts, by_row = np.array(self.starts, np.int64), np.full(self.covered, NO_VALUE, np.uint8)
            by_row[self.rows] = np.repeat(self.mark_of(starts[:-1], starts[1:]).astype(np.uint8), np.diff(starts))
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

    parts: list[tuple[Postings, list[tuple[int, int]]]]
    size: int

    def candidates(self, fields: Fields) -> np.ndarray:
        """Rows, some perhaps twice, that include all that pass."""
        runs, covered = [], fields.cells.count
        for postings, spans in self.parts:
            starts, covered = postings.starts, min(covered, postings.covered)
            runs += [postings.rows[starts[first] : starts[last + 1]] for first, last in spans]
            if len(changed := fields.changed(postings.line)):
                runs.append(changed)
        if covered < fields.cells.count or not runs:
            runs.append(np.arange(covered, fields.cells.count, dtype=np.int32))
        return runs[0] if len(runs) == 1 else np.concatenate(runs)

    def marks(self) -> int:
        """A bit for each that it wants. A slot's one mark cannot tell of several fields, or of a list's items."""
        if len(self.parts) != 1 or (postings := self.parts[0][0]).operator in (LIST_HAS, LIST_HAS_TEXT):
            return 0
        bits, starts, mark_of = 0, postings.starts, postings.mark_of
        for first, last in self.parts[0][1]:
            bits |= (2 << mark_of(starts[last], starts[last + 1])) - (1 << mark_of(starts[first], starts[first + 1]))
        return bits

    def wanted(self, fields: Fields, lists: Lists, copies: int) -> Wanted:
        return Wanted.of(self.parts[0][0].marks(fields, lists, copies), bits) if (bits := self.marks()) else UNMARKED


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
    spans, starts = postings.spans(operands), postings.starts
    spans = postings.others(spans) if tree.operator == NOT else spans
    return Cover([(postings, spans)], sum([starts[last + 1] - starts[first] for first, last in spans]))


def _postings_of(fields: Fields, line: int, operator: int, build: bool) -> Postings | None:
    key, count = (line, operator), fields.cells.count
    postings = fields.postings.get(key)
    if key not in fields.postings or (postings and count - postings.covered > _FEW_ROWS + _LATER_ROWS * count):
        if not build:
            return None
        column = fields.unedited(line)
        is_short = operator == IN_RANGES or (column & LONGEST).sum() <= _BYTES_A_ROW * count
        postings = fields.postings[key] = Postings(fields, line, operator, column) if is_short else None
    return postings


def _edges(fields: Fields, line: int, operator: int, column: np.ndarray) -> list[Any]:
    sample = np.random.default_rng(0).choice(column, len(column) // _ROWS_AN_EDGE)
    sample = np.unique(sample[sample != MISSING])
    if operator == IN_RANGES:
        return sample.tolist()
    return sorted(set(map(kinds.utf8, fields.decoded(list(fields.schema)[line], sample))))
