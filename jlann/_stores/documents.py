"""Texts with their vectors and metadata, in one index that is made when the first of them shows the dimension."""

import errno
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jlann
from jlann._base.system import PathLike
from jlann._index import Index
from jlann._metadata.filters import require_test
from jlann._stores.columns import Translator, cells_of

_ANY_DIM = 4096  # to check options with
_opening = threading.Lock()


class Entry(NamedTuple):
    id: str
    text: str
    record: Any  # all else that a framework needs to make its object again, as json


class Match(NamedTuple):
    entry: Entry
    score: float  # the cosine or inner product; 1 / (1 + distance) under another metric; or else the score of `query`
    relevance: float  # from 0 to 1, unless there was no vector


class Documents:
    """A row has the fields "text", one named `record_field`, and those that `jlann._stores.columns` makes for filters.

    A filter is in the language of `Translator`, or is a function of an entry.
    """

    def __init__(self, path: PathLike | None, record_field: str, options: Mapping[str, Any]) -> None:
        if "keywords" in options or "dim" in options:
            raise TypeError("a store takes neither keywords nor dim: it indexes its text by word, at its vectors' size")
        self.path = None if path is None else os.path.abspath(path)
        self._names, self._options = ["text", record_field], dict(keywords=["text"], **options)
        self._index: Index | None = None
        if self.path and not os.path.isdir(folder := os.path.dirname(self.path)):  # before any embedding is paid for
            raise FileNotFoundError(errno.ENOENT, "No such folder", folder)
        if self.index() is None:
            Index(_ANY_DIM, **self._options)

    def index(self, dim: int | None = None) -> Index | None:
        """With what others have written to its file. None if there is none yet, and no `dim` to make one with."""
        if self._index is None and (dim is not None or (self.path and os.path.exists(self.path))):
            with _opening:
                if self._index is None:
                    self._index = self._opened(dim)
        if self._index is not None and self.path:
            self._index.refresh()
        return self._index

    def _opened(self, dim: Any) -> Index:
        if self.path is None:
            return Index(dim, **self._options)
        index = jlann.open(self.path, **({} if dim is None else {"dim": dim}), **self._options)
        if (fields := index.info()["fields"]) and not set(self._names) <= set(fields):
            index.close()
            raise ValueError(f"{self.path} was not made by this kind of store: it lacks a field of {self._names}")
        return index

    def __getstate__(self) -> dict[str, Any]:
        """A copy of a store with a file opens that file for itself."""
        return vars(self) | {"_index": None} if self.path else vars(self)

    def close(self) -> None:
        if self._index is not None:
            self._index.close()

    # Changing

    def upsert(self, entries: Sequence[Entry], vectors: Sequence[Any], metadata: Sequence[Mapping[Any, Any]]) -> None:
        """As one change. `metadata` is what filters are to see. Of entries with one id, the last is kept."""
        if len(vectors) != len(entries):
            raise ValueError(f"the embedding model gave {len(vectors):,} vectors for {len(entries):,} texts")
        last = {entry.id: at for at, entry in enumerate(entries)}
        if last and (index := self.index(len(vectors[0]))) is not None:
            rows = [
                dict(zip(self._names, entries[at][1:], strict=True)) | cells_of(metadata[at]) for at in last.values()
            ]
            index.upsert([vectors[at] for at in last.values()], list(last), metadata=rows)

    def remove(self, ids: Sequence[str] | None, where: Any) -> None:
        """The rows that have one of the ids and pass the filter. Either may be None, but not both."""
        if ids is None:
            require_test({} if where is None else where, "deleting without ids")
        if (index := self.index()) is not None:
            with index._collection.write_lock():
                index.remove(self._select(index, ids, where))

    def clear(self) -> None:
        if (index := self.index()) is not None:
            with index._collection.write_lock():
                index.remove(index.ids)

    # Reading

    def get(self, ids: Sequence[str] | None, where: Any = None) -> list[Entry]:
        """In the order of the ids, without those that are not there."""
        index = self._frozen()
        return [] if index is None else self._entries(index, self._select(index, ids, where))

    def query(
        self,
        vector: Any,
        k: int,
        where: Any = None,
        ids: Sequence[str] | None = None,
        pool: int | None = None,
        diversity: float = 0.0,
        **arguments: Any,
    ) -> list[Match]:
        """`Index.query`, among some ids if they are given. `diversity` chooses among the best `pool` rows."""
        if (index := self._frozen()) is None:
            return []
        if callable(where):
            ids, where = self._select(index, ids, where), None
        where = None if where is None else Translator(index).where(where)
        if pool is not None:
            best = index.query(vector, max(k, pool), where=where, allow=ids, fields=[], **arguments)
            ids, where = [row.id for row in best], None
        rows = index.query(vector, k, where=where, allow=ids, fields=self._names, diversity=diversity, **arguments)
        scores = _scores_of(index.metric) if arguments.get("text") is None else lambda score: (score, score)
        return [Match(Entry(row.id, *row.fields.values()), *scores(row.score)) for row in rows]

    def _frozen(self) -> Index | None:
        """The index as it is now, so that no write comes between a call's steps. None if it has no rows."""
        index = self.index()
        return None if index is None or not len(frozen := index._frozen()) else frozen

    def _select(self, index: Index, ids: Sequence[str] | None, where: Any) -> list[str]:
        if isinstance(ids, str):
            raise TypeError(f"ids must be a list, not the single string {ids!r:.60}")
        if callable(where):
            return [entry.id for entry in self._entries(index, self._select(index, ids, None)) if where(entry)]
        where = None if where is None else Translator(index).where(where)
        if ids is None:
            return index.select(where).tolist()
        passing = index if where is None else set(index.select(where))
        return [id for id in map(str, ids) if id in passing]

    def _entries(self, index: Index, ids: list[str]) -> list[Entry]:
        rows = index.metadata(ids, self._names) if ids else []
        return [Entry(id, *row.values()) for id, row in zip(ids, rows, strict=True)]


def _scores_of(metric: str) -> Callable[[float], tuple[float, float]]:
    """From minus a distance to the score and the relevance of a `Match`."""
    if metric == "cosine":
        return lambda score: (1 + score, min(max(1 + score / 2, 0.0), 1.0))
    if metric == "ip":
        return lambda score: (score, 0.5 + 0.5 * score / (1 + abs(score)))
    return lambda score: (1 / (1 - score),) * 2
