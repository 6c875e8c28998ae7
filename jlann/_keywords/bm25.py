"""The rows with the highest BM25 scores, exactly.

    score = Σ over the query's words of  idf · count / (count + K1 · (1 − B + B · length / mean length))
    idf   = ln(1 + (rows − rows with the word + ½) / (rows with the word + ½))

A word adds less than its idf. So once there are k rows to beat, a row that has only the commonest words cannot win, and
their lists are merely looked into for the rows that the other lists bring up. This is Turtle and Flood's MaxScore.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jlann._keywords.lists import WordLists
from jlann._keywords.run import COUNT, TEXT, Run, span_of
from jlann._keywords.words import query_words
from jlann._simd import Bytes, Doubles, Ints, LongRows, Longs, below, inline, kernel, load, lowest_bit, splat, store
from jlann._stages.common.bitmap import has
from jlann._stages.common.heap import offer, sort_heap
from jlann._stages.common.predicate import Predicate, rejects

K1, B = 1.2, 0.75
_WINDOW, _BLOCK = 2048, 32  # texts whose sums stay in the nearest cache; those whose sums are compared at once
# Lists are skipped while all that they could add is this share of the score to beat. Any share below 1 is exact, but a
# higher one leaves more rows to look up, and a look-up costs as much as reading a dozen postings.
_SKIPPED = 0.55
_ROUNDING = 1 + 1e-12  # more than a sum can gain by it
_MOST_KEPT = 1 << 16  # words whose frequencies one state remembers


class Statistics(NamedTuple):
    """All that scores depend on, of the live rows. Those of shards add up to those of the whole."""

    rows: int
    length: int  # of all their texts, in words
    words: Counter[int]  # of a query
    frequencies: list[int]  # for each of those, the rows that have it

    @staticmethod
    def total(parts: Sequence["Statistics"]) -> "Statistics":
        rows, lengths, words, frequencies = zip(*parts, strict=True)
        return Statistics(sum(rows), sum(lengths), words[0], list(map(sum, zip(*frequencies, strict=True))))


class Census:
    """What has been counted in one state of an index."""

    def __init__(self) -> None:
        self._length: int | None = None
        self._frequencies: dict[int, int] = {}

    def statistics(self, lists: WordLists, removed: np.ndarray, live: int, text: str) -> Statistics:
        words = Counter(query_words(text, lists.language))
        if self._length is None:
            self._length = sum(_live_length(run, removed) for run in lists.runs)
        if len(known := self._frequencies) > _MOST_KEPT:
            known = self._frequencies = {}
        if new := [word for word in words if word not in known]:
            hashes, counts = np.array(new, np.int64), np.zeros(len(new), np.int64)
            for run in lists.runs:
                _count_live(run, removed, hashes, counts)
            known.update(zip(new, counts.tolist(), strict=True))
        return Statistics(live, self._length, words, [known[word] for word in words])


class Weights(NamedTuple):
    """A query, ready to search any part of the index."""

    words: np.ndarray  # those that some row has, the weightiest first
    weights: np.ndarray
    slope: float  # of a row's length, in the denominator

    @staticmethod
    def of(statistics: Statistics) -> "Weights":
        rows, length, words, frequencies = statistics
        weighed = [
            (times * math.log1p((rows - frequency + 0.5) / (frequency + 0.5)), word)
            for (word, times), frequency in zip(words.items(), frequencies, strict=True)
            if frequency
        ]
        weighed.sort(reverse=True)
        hashes, weights = np.array([word for _, word in weighed], np.int64), np.array([one for one, _ in weighed])
        return Weights(hashes, weights, K1 * B * rows / max(length, 1))


def best_rows(
    lists: WordLists, query: Weights, k: int, total: int, hidden: np.ndarray, predicate: Predicate
) -> tuple[np.ndarray, np.ndarray]:
    """Up to k rows that have any of the words, and their scores. They are among the first `total`, and not hidden."""
    keys, rows = np.zeros(k), np.full(k, -1, np.int32)  # a heap of minus the scores, which any match can enter
    if k and len(query.words):
        cursors, sums = np.empty((2, len(query.words)), np.int64), np.zeros(_WINDOW)
        bounds = np.zeros(len(query.words) + 1)
        for run in lists.runs:
            _search_run(run, *query, total, hidden, predicate, cursors, bounds, sums, keys, rows)
    found = _sort(keys, rows)
    return rows[:found].astype(np.int64), keys[:found]


@kernel
def _search_run(
    run: Run,
    words: Longs,
    weights: Doubles,
    slope: float,
    total: int,
    hidden: Bytes,
    predicate: Predicate,
    cursors: LongRows,
    bounds: Doubles,
    sums: Doubles,
    keys: Doubles,
    best: Ints,
) -> None:
    """Offer a run's rows to the heap. Every score is summed in the order of the words, whichever lists are read."""
    texts, counts, lengths, next_of, end_of = (
        run.postings[TEXT],
        run.postings[COUNT],
        run.lengths,
        cursors[0],
        cursors[1],
    )
    for i in range(len(words) - 1, -1, -1):
        next_of[i], end_of[i] = span_of(run, words[i])
        bounds[i] = bounds[i + 1] + weights[i] * (next_of[i] < end_of[i])  # on what the words from here on can add
    read = len(words)
    for first in range(0, len(lengths), _WINDOW):
        while read and bounds[read - 1] <= _SKIPPED * -keys[0]:
            read -= 1
        stop, blocks = min(first + _WINDOW, len(lengths)), 0  # a bit for each block that has a sum
        for i in range(read):
            at, end, weight = next_of[i], end_of[i], weights[i]
            while at < end and texts[at] < stop:
                place = texts[at] & (_WINDOW - 1)
                sums[place] += _term(weight, counts[at], lengths[texts[at]], slope)
                blocks |= 1 << (place // _BLOCK)
                at += 1
            next_of[i] = at
        while blocks:
            block = _BLOCK * lowest_bit(blocks)
            blocks &= blocks - 1
            least = splat(max(-keys[0] / _ROUNDING - bounds[read], 0.0), _BLOCK)
            hopeful = int(below(least, load(sums, block, _BLOCK)))
            while hopeful:
                place = block + lowest_bit(hopeful)
                hopeful &= hopeful - 1
                text, score, i = min(first + place, stop - 1), sums[place], read
                while i < len(words) and (score + bounds[i]) * _ROUNDING >= -keys[0]:
                    at = next_of[i] = _skip_to(texts, next_of[i], end_of[i], text)
                    if at < end_of[i] and texts[at] == text:
                        score += _term(weights[i], counts[at], lengths[text], slope)
                    i += 1
                if score >= -keys[0] and _is_live(run, hidden, text):
                    row = run.rows[text]
                    if row < total and not rejects(predicate, row):
                        offer(keys, best, -score, row)
            store(sums, block, splat(0.0, _BLOCK))


@inline
def _term(weight: float, count: int, length: int, slope: float) -> float:
    return weight * count / (count + K1 * (1 - B) + slope * length)


@inline
def _skip_to(texts: Ints, at: int, end: int, text: int) -> int:
    """The first posting from `at` on that is not before a text."""
    while at + 64 < end and texts[at + 64] < text:
        at += 64
    while at + 8 < end and texts[at + 8] < text:
        at += 8
    while at < end and texts[at] < text:
        at += 1
    return at


@inline
def _is_live(run: Run, hidden: Bytes, text: int) -> bool:
    return text < len(run.rows) and not (has(run.outdated, text) or has(hidden, run.rows[text]))


@kernel
def _sort(keys: Doubles, rows: Ints) -> int:
    """Turn the heap into a list of scores, and count the rows that it has."""
    sort_heap(keys, rows)
    found = 0
    for i in range(len(keys)):
        keys[i] = -keys[i]
        found += rows[i] >= 0
    return found


@kernel
def _count_live(run: Run, removed: Bytes, words: Longs, counts: Longs) -> None:
    for i in range(len(words)):
        start, stop = span_of(run, words[i])
        if len(removed) or len(run.outdated):
            for at in range(start, stop):
                counts[i] += _is_live(run, removed, run.postings[TEXT, at])
        else:
            counts[i] += stop - start


@kernel
def _live_length(run: Run, removed: Bytes) -> int:
    length = 0
    for text in range(len(run.rows)):
        length += run.lengths[text] * _is_live(run, removed, text)
    return length
