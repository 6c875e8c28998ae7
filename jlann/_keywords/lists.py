"""The inverted lists of all an index's keyword fields. They never change: each write makes new ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jlann._file.container import Contents
from jlann._keywords.run import MOST_TEXTS, Run
from jlann._keywords.words import query_words
from jlann._stages.common import bitmap

_MERGE_RATIO = 3  # a higher one leaves fewer runs to search, but remakes them more often
_TEXTS_AT_ONCE, _CHARACTERS_AT_ONCE = 1024, 1 << 22  # that are read; that make one run, which bounds a build's memory
_MOST_POSTINGS = 1 << 22  # of a run that is joined from others, which bounds the time that a write may take


@dataclass(frozen=True, eq=False)
class WordLists:
    """Each row has at most one text that is not outdated. They keep the texts of removed rows until the next merge."""

    names: tuple[str, ...]  # of the fields
    language: str | None
    runs: tuple[Run, ...] = ()

    def with_rows(self, rows: np.ndarray, read: Callable[[str, np.ndarray], list[str]]) -> "WordLists":
        """With texts for these rows, which have none. `read` gives a field's values."""
        runs, first, size, fields = list(self.runs), 0, 0, [list[str]() for _ in self.names]
        for start in range(0, len(rows), _TEXTS_AT_ONCE):
            stop = min(start + _TEXTS_AT_ONCE, len(rows))
            for name, values in zip(self.names, fields, strict=True):
                values += (more := read(name, rows[start:stop]))
                size += sum(map(len, more))
            if stop in (len(rows), first + MOST_TEXTS) or size >= _CHARACTERS_AT_ONCE:
                _push(runs, Run.of(rows[first:stop], fields, self.language))
                first, size, fields = stop, 0, [[] for _ in self.names]
        return replace(self, runs=tuple(runs))

    def without(self, rows: np.ndarray) -> "WordLists":
        return replace(self, runs=tuple(run.without(rows) for run in self.runs))

    def gathered(self, rows: np.ndarray, count: int) -> "WordLists":
        """Of `count` rows, these alone, numbered by their places here. Nothing of the others' words is kept."""
        numbers, runs = np.full(count, -1, np.int32), list[Run]()
        numbers[rows[rows < count]] = np.flatnonzero(rows < count)
        for run in self.runs:
            _push(runs, Run.joined([run.renumbered(numbers)]))
        return replace(self, runs=tuple(runs))

    def rows_with(self, text: str, name: str, count: int) -> np.ndarray:
        """A bitmap of the rows, out of `count`, whose field has all the words of a text. With no words, none has."""
        flags = np.zeros(count, bool)
        if words := sorted(set(query_words(text, self.language))):
            for run in self.runs:
                flags[run.rows_with(words, self.names.index(name))] = True
        return bitmap.pack(flags)

    # In a file

    def flatten(self) -> dict[str, Any]:
        """The runs end to end, without their outdated texts."""
        runs = [run for run in (Run.joined([run]) for run in self.runs) if len(run)]
        if not runs:
            return {}
        return {
            "word_runs": np.array([(len(run), len(run.words), run.postings.shape[1]) for run in runs], np.int64),
            "word_rows": [run.rows for run in runs],
            "word_lengths": [run.lengths for run in runs],
            "word_hashes": [run.words for run in runs],
            "word_starts": [run.starts for run in runs],
            "word_postings": [run.postings.ravel() for run in runs],
        }

    def restored(self, file: Contents, count: int) -> "WordLists":
        """The hashes and the postings stay on disk, and no kernel trusts them."""
        if not file.names("word_runs"):
            return self
        sizes, fault = file.array("word_runs", np.int64, (None, 3)), "its word lists cannot be read"
        texts, words, postings = sizes.T
        file.require(len(sizes) > 0 and sizes.min() >= 0 and 0 < texts.min() <= texts.max() <= MOST_TEXTS, fault)

        def parts(name: str, dtype: Any, lengths: np.ndarray, bulk: bool = False) -> list[np.ndarray]:
            return np.split(file.array(name, dtype, (sum(lengths.tolist()),), bulk=bulk), lengths.cumsum()[:-1])

        runs = map(
            Run,
            parts("word_rows", np.int32, texts),
            parts("word_lengths", np.int32, texts),
            parts("word_hashes", np.int64, words, bulk=True),
            parts("word_starts", np.int64, words + 1),
            (part.reshape(3, -1) for part in parts("word_postings", np.uint16, 3 * postings, bulk=True)),
            [bitmap.EMPTY] * len(sizes),
        )
        lists = replace(self, runs=tuple(runs))
        for run in lists.runs:
            file.require(0 <= run.rows.min() <= run.rows.max() < count and run.lengths.min() >= 0, fault)
            file.require(0 <= run.starts.min() <= run.starts.max() <= run.postings.shape[1], fault)
        return lists


def _push(runs: list[Run], new: Run) -> None:
    """The last runs are joined with a new one unless they are full or much larger, so few are small."""
    joining, texts, postings = [new], len(new), new.postings.shape[1]
    while runs and len(runs[-1]) < _MERGE_RATIO * texts:
        texts, postings = texts + len(runs[-1]), postings + runs[-1].postings.shape[1]
        if texts > MOST_TEXTS or postings > _MOST_POSTINGS:
            break
        joining.insert(0, runs.pop())
    if len(new):
        runs.append(Run.joined(joining))
