"""Inverted lists: each value of a field with the rows that have it, so that a narrow filter need not read every row.

They are made in memory for the fields that narrow filters keep asking about. They ignore updates and later rows, so
whoever uses them tests those rows as well.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from jlann._metadata import kinds
from jlann._metadata.fields import Fields
from jlann._metadata.filters import ALL, ANY, EVERY_CELL, HAS_WORDS, NOT, Filter
from jlann._metadata.kinds import IN_HEAP, Kind
from jlann._stages.common.cells import LONGEST, MISSING
from jlann._stages.common.predicate import IN_RANGE, TEXT_IN_RANGE

_LATER_ROWS = 1 / 128  # the share of rows to test one by one, before it is worth sorting them all again
_FEW_ROWS = 1024  # so many are always quick to test
_BYTES_A_ROW = 256  # longer texts are read in place, since postings would keep a copy of each
_ASKED_ONCE, _TOO_LONG = "asked once", "too long"  # what a field has in place of postings


class Postings(NamedTuple):
    values: Sequence[Any]  # distinct and sorted: cells, or the bytes of texts
    starts: Sequence[int]  # of each value's rows, and then their end
    rows: np.ndarray  # ascending for each value
    covered: int  # the rows that there were

    def rows_passing(self, test: Filter) -> list[np.ndarray]:
        values, starts, operands = self.values, self.starts, test.operands
        if test.operator in (IN_RANGE, TEXT_IN_RANGE):
            find_end = bisect_right if test.operator == IN_RANGE else bisect_left
            return [self.rows[starts[bisect_left(values, operands[0])] : starts[find_end(values, operands[1])]]]
        return [self.rows[starts[bisect_left(values, one)] : starts[bisect_right(values, one)]] for one in operands]


class Cover(NamedTuple):
    """Runs of rows that include all that pass a filter, of those below `covered` that were not updated."""

    runs: list[np.ndarray]
    size: int
    covered: int

    def candidates(self, fields: Fields) -> np.ndarray:
        """Sorted rows, some perhaps twice, that include all that pass."""
        cells = fields.cells
        rows = np.concatenate([*self.runs, cells.edited, np.arange(self.covered, cells.count, dtype=np.int32)])
        rows.sort()
        return rows[: rows.searchsorted(cells.count)]  # later Fields may have made the postings


def cover_of(tree: Filter, fields: Fields, build: bool) -> Cover | None:
    """None if the postings cannot tell. With `build`, a field that is asked about for the second time gets them."""
    if tree.operator in (NOT, HAS_WORDS) or (tree.operator == IN_RANGE and tree.operands == EVERY_CELL):
        return None
    if tree.operator in (ALL, ANY):
        covers = [cover for part in tree.operands if (cover := cover_of(part, fields, build))]
        if tree.operator == ALL:
            return min(covers, key=lambda cover: cover.size, default=None)
        if len(covers) < len(tree.operands):
            return None
        covered = min((cover.covered for cover in covers), default=fields.cells.count)
        return Cover([run for cover in covers for run in cover.runs], sum(cover.size for cover in covers), covered)

    postings, count = fields.postings.get(tree.line), fields.cells.count
    if type(postings) is not Postings or count - postings.covered > _FEW_ROWS + _LATER_ROWS * count:
        if build and postings is not _TOO_LONG:
            fields.postings[tree.line] = _ASKED_ONCE if postings is None else _built(fields, tree.line) or _TOO_LONG
            return postings and cover_of(tree, fields, False)
        return None
    runs = postings.rows_passing(tree)
    return Cover(runs, sum(map(len, runs)), postings.covered)


def is_answer(cover: Cover, tree: Filter, fields: Fields) -> bool:
    """Whether the cover is one sorted run of just the rows that pass."""
    is_one_value = tree.operator not in (ALL, ANY) and len(tree.operands) == 1
    return is_one_value and cover.covered == fields.cells.count and not len(fields.cells.edited)


def _built(fields: Fields, line: int) -> Postings | None:
    name, kind = list(fields.schema.items())[line]
    cells = fields.unedited(line)
    rows = np.flatnonzero(cells != MISSING).astype(np.int32)
    distinct, ranks = np.unique(cells[rows], return_inverse=True)
    values: Sequence[Any] = distinct.data
    if kind in IN_HEAP:
        if (distinct & LONGEST).sum() > _BYTES_A_ROW * len(cells):
            return None
        values, rows, ranks = _by_item(kind, fields.decoded(name, distinct), rows, ranks)
    starts = np.concatenate([[0], np.bincount(ranks, minlength=len(values)).cumsum()])
    order = np.argsort(ranks.astype(np.min_scalar_type(len(values))), kind="stable")  # small types sort by radix
    return Postings(values, starts.data, rows[order], len(cells))


def _by_item(
    kind: Kind, held: list[Any], rows: np.ndarray, which: np.ndarray
) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """Each row holds `held[which]`. Returns the sorted items, each row once for each of its items, and their ranks."""
    item_sets = [[text] for text in held] if kind is Kind.TEXT else [set(items) for items in held]
    items = sorted(set(chain.from_iterable(item_sets)))
    rank_of = {item: rank for rank, item in enumerate(items)}
    ranks = np.fromiter(map(rank_of.__getitem__, chain.from_iterable(item_sets)), np.int64)
    sizes = np.fromiter(map(len, item_sets), np.int64)
    counts = sizes[which]
    places = np.repeat(sizes.cumsum()[which] - counts.cumsum(), counts) + np.arange(counts.sum())
    return items if kind is Kind.INT_LIST else list(map(kinds.utf8, items)), np.repeat(rows, counts), ranks[places]
