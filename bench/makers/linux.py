"""Real rows in any number: windows of twelve words of the Linux source, each the mean of its words' vectors.

The source has about 120 million words, so the windows of more than ten million rows overlap. The queries come from
files that give no rows.
"""

import re
import tarfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from bench.dataset import data_dir
from bench.download import drafted
from bench.makers import gcide
from bench.makers.packages import debian

DIM, WINDOW = 128, 12
BATCH = 2000  # rows
_WORD = re.compile(rb"[a-z]{2,20}")
_LARGEST_FILE = 1 << 20  # larger ones are generated tables
_QUERY_FILES = 100  # one in so many


def _read_source() -> dict[str, np.ndarray]:
    """Each word's vector, and the texts for queries and for rows as numbers of words."""
    known: dict[bytes, int] = {}
    texts: tuple[list[np.ndarray], list[np.ndarray]] = [], []
    with tarfile.open(next(debian("linux-source-6.1").glob("usr/src/*.tar.xz")), "r|xz") as archive:
        files = (archive.extractfile(entry) for entry in archive if entry.size < _LARGEST_FILE and entry.isfile())
        for number, file in enumerate(files):
            words = [known.setdefault(word, len(known)) for word in _WORD.findall(file.read().lower())]
            texts[number % _QUERY_FILES > 0].append(np.array(words, np.int32))
    vectors = gcide.embed([word.decode() for word in known], np.sum)[:, :DIM]
    return {"vectors": vectors, "queries": np.concatenate(texts[0]), "rows": np.concatenate(texts[1])}


class Windows:
    """`count` "rows" or "queries", which are made as they are asked for. They are spread evenly through the text, and
    come in random order."""

    def __init__(self, part: str, count: int) -> None:
        if not (path := data_dir() / "linux-words.npz").exists():
            with drafted(path) as draft, draft.open("wb") as file:
                np.savez(file, **_read_source())
        with np.load(path) as saved:
            self._vectors, text = saved["vectors"], saved[part]
        if count > len(text) - WINDOW:
            raise ValueError(f"the source has words for {len(text) - WINDOW:,} {part}, not {count:,}")
        self._windows = np.lib.stride_tricks.sliding_window_view(text, WINDOW)[:: (len(text) - WINDOW) // count]
        self._order = np.random.default_rng(1).permutation(np.arange(count, dtype=np.int32))

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, rows: Any) -> np.ndarray:
        """As float16."""
        first, *others = self._windows[self._order[rows]].T
        sums = self._vectors.take(first, axis=0)
        for words in others:
            sums += self._vectors.take(words, axis=0)
        return (sums / WINDOW).astype(np.float16)

    def batches(self) -> Iterator[np.ndarray]:
        return (self[start : start + BATCH] for start in range(0, len(self), BATCH))
