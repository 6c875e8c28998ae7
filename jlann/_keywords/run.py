"""The inverted lists of a run of texts. A text is all the keyword fields of one row, as they were at some time."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from jlann._base.lazy import lazy
from jlann._file.container import IndexFileError
from jlann._keywords.words import hash_of, words_of
from jlann._simd import Bytes, HalfRows, Ints, Longs, Struct, inline
from jlann._stages.common import bitmap
from jlann._stages.common.cells import first_not_below

MOST_TEXTS = 1 << 16  # so that a text's number takes two bytes
TEXT, COUNT, FIELDS = range(3)  # the lines of the postings
_TEXT_BITS, _FIELD_BITS, _MOST_COUNT = 16, 4, 0xFFFF


class Run(Struct):
    """For each word, its postings in the texts' order: the text, how often it has the word, and in which fields."""

    rows: Ints  # of each text
    lengths: Ints  # of each text, in words
    words: Longs  # their hashes, sorted
    starts: Longs  # of each word's postings, and then their end
    postings: HalfRows
    outdated: Bytes  # the texts that an update has replaced

    def __len__(self) -> int:
        return len(self.rows)

    @staticmethod
    def of(rows: np.ndarray, fields: Sequence[Sequence[str]], language: str | None) -> "Run":
        """From each field's value in each of the rows."""
        chunks, numbers, sizes = _Numbers(), list[int](), list[int]()
        for value in chain.from_iterable(fields):
            sizes.append(len(found := value.split()))
            numbers += map(chunks.__getitem__, found)
        words, listed, lengths_of_chunks = _Numbers(), list[int](), list[int]()
        for chunk in chunks:
            lengths_of_chunks.append(len(found := words_of(chunk, language)))
            listed += map(words.__getitem__, found)
        hashes, ranks = np.unique(np.fromiter(map(hash_of, words), np.int64), return_inverse=True)

        # A key for each use of a word: its rank among the hashes, then the text, then the field.
        per_chunk, used = np.array(lengths_of_chunks, np.int64), np.array(numbers, np.int64)
        counts = per_chunk[used]
        at = np.repeat(per_chunk.cumsum()[used] - counts.cumsum(), counts) + np.arange(counts.sum())
        field, text = np.divmod(np.arange(len(sizes), dtype=np.int64), len(rows))
        places = (text << _FIELD_BITS | field).repeat(sizes).repeat(counts)
        keys = (ranks[np.array(listed, np.int64)].astype(np.int64) << _TEXT_BITS + _FIELD_BITS)[at] | places
        keys.sort()

        pairs = keys >> _FIELD_BITS
        edges = _edges(pairs)
        postings = np.empty((3, len(edges) - 1), np.uint16)
        postings[TEXT], postings[COUNT] = (pairs := pairs[edges[:-1]]), np.minimum(np.diff(edges), _MOST_COUNT)
        postings[FIELDS] = np.bitwise_or.reduceat(1 << (keys & (1 << _FIELD_BITS) - 1), edges[:-1])
        lengths = np.bincount(places >> _FIELD_BITS, minlength=len(rows)).astype(np.int32)
        return Run(rows.astype(np.int32), lengths, hashes, _edges(pairs >> _TEXT_BITS), postings, bitmap.EMPTY)

    @staticmethod
    def joined(runs: Sequence["Run"]) -> "Run":
        """One run with nothing of the outdated texts."""
        if len(runs) == 1 and not len(runs[0].outdated):
            return runs[0]
        for run in runs:
            run._check(run.postings)
        kept = np.concatenate([~bitmap.unpack(run.outdated, len(run)) for run in runs])
        firsts = np.cumsum([0, *map(len, runs[:-1])])
        texts = np.concatenate(
            [run.postings[TEXT].astype(np.int64) + first for run, first in zip(runs, firsts, strict=True)]
        )
        words = np.concatenate([run.words.repeat(np.diff(run.starts)) for run in runs])
        order = np.flatnonzero(kept[texts])
        order = order[np.argsort(words[order], kind="stable")]  # which merges the sorted stretches that it finds
        postings = np.concatenate([run.postings for run in runs], axis=1).take(order, axis=1)
        postings[TEXT] = (kept.cumsum() - 1)[texts[order]]
        starts = _edges(words := words[order])
        rows, lengths = np.concatenate([run.rows for run in runs]), np.concatenate([run.lengths for run in runs])
        return Run(rows[kept], lengths[kept], words[starts[:-1]], starts, postings, bitmap.EMPTY)

    def _check(self, postings: np.ndarray) -> None:
        """Opening a file does not read them."""
        if postings[TEXT].max(initial=0) >= max(len(self), 1):
            raise IndexFileError("the index is damaged: its word lists name a row that it lacks")

    @lazy
    def _by_row(self) -> np.ndarray:
        return np.argsort(self.rows)

    def without(self, rows: np.ndarray) -> "Run":
        """With any texts of these rows outdated."""
        texts = self._by_row.take(self.rows.searchsorted(rows.astype(np.int32), sorter=self._by_row), mode="clip")
        if not len(texts := texts[self.rows[texts] == rows]):
            return self
        run = replace(self, outdated=bitmap.with_rows(self.outdated, texts, len(self)))
        vars(run)["_by_row"] = self._by_row
        return run

    def renumbered(self, numbers: np.ndarray) -> "Run":
        """With each row's new number, which is −1 for one that has gone."""
        rows = numbers[self.rows]
        gone = (rows < 0) | bitmap.unpack(self.outdated, len(self))
        return replace(self, rows=rows, outdated=bitmap.pack(gone) if gone.any() else bitmap.EMPTY)

    def rows_with(self, words: Sequence[int], field: int) -> np.ndarray:
        """Those that have all of these distinct words in one field."""
        found = np.zeros(len(self), np.int32)
        for first, stop in zip(self.words.searchsorted(words), self.words.searchsorted(words, "right"), strict=True):
            self._check(postings := self.postings[:, self.starts[first] : self.starts[stop]])
            found[postings[TEXT, postings[FIELDS] >> field & 1 == 1]] += 1
        return self.rows[(found == len(words)) & ~bitmap.unpack(self.outdated, len(self))]


class _Numbers(dict[str, int]):
    """Numbers its keys in the order in which they are first asked for."""

    def __missing__(self, key: str) -> int:
        return self.setdefault(key, len(self))


def _edges(values: np.ndarray) -> np.ndarray:
    """Where each stretch of equal values starts, and then their end."""
    is_edge = np.ones(len(values) + 1, bool)
    is_edge[1:-1] = values[1:] != values[:-1]
    return np.flatnonzero(is_edge).astype(np.int64, copy=False)


@inline
def span_of(run: Run, word: int) -> tuple[int, int]:
    """Of a word's postings."""
    slot = first_not_below(run.words, word)
    return run.starts[slot], run.starts[slot + (slot < len(run.words) and run.words[slot] == word)]
