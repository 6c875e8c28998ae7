"""The steps that `query` is made of, and how one snapshot takes them."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from jlann._collection.snapshot import Snapshot
from jlann._metadata.filters import Filter
from jlann._search.shortcut import search_one
from jlann._segment.matches import Matches
from jlann._segment.protocol import View
from jlann._segment.request import Request
from jlann._stages.common.predicate import NO_PREDICATE

if TYPE_CHECKING:
    from jlann._keywords.bm25 import Statistics

Ranked = tuple[np.ndarray, np.ndarray]  # keys, best first, and their distances or scores


class Ranker(Protocol):
    """It knows each row by a *key*: its number in a snapshot, or its id among shards.

    The same call gives the same answer, whatever was asked before. A `vector` is a checked batch of one.
    """

    def nearest(self, vector: Any, k: int, where: Filter | None) -> Ranked: ...

    def matching(self, text: str, k: int, where: Filter | None) -> Ranked:
        """By BM25."""

    def distances(self, vector: Any, keys: np.ndarray) -> np.ndarray:
        """Exact, for distinct keys."""

    def vectors(self, keys: np.ndarray) -> Any: ...

    def ids(self, keys: np.ndarray) -> np.ndarray: ...

    def records(self, keys: np.ndarray, names: list[str]) -> list[dict[str, Any]]: ...


class SnapshotRanker:
    """Of the rows of one view."""

    def __init__(self, snapshot: Snapshot[Any], view: View, recall: float) -> None:
        self._snapshot, self._view, self._recall = snapshot, view, recall

    def nearest(self, vector: Any, k: int, where: Filter | None) -> Ranked:
        return self._search(self._view.steady, where, vector, k, self._recall)

    def _search(self, view: View, where: Filter | None, vector: Any, k: int, recall: float) -> Ranked:
        if type(vector) is np.ndarray and (found := search_one(self._snapshot, k, recall, view, vector[0], where)):
            return found
        rows, distances = view.segment.search(view, where, Request(k, recall), vector, 1)
        return rows[0], distances[0]

    def statistics(self, text: str) -> "Statistics":
        from jlann._keywords import bm25

        snapshot, lists = self._snapshot, self._snapshot.fields.words
        assert lists
        return snapshot.view.kept(bm25.Census).statistics(lists, snapshot.removed, snapshot.live, text)

    def matching(self, text: str, k: int, where: Filter | None, whole: "Statistics | None" = None) -> Ranked:
        """`whole` is for a snapshot that is only a part of the index."""
        from jlann._keywords import bm25

        view, lists = self._view, self._snapshot.fields.words
        assert lists
        predicate = NO_PREDICATE if where is None else Matches.of(view, where).predicate(view)
        query = bm25.Weights.of(whole or self.statistics(text))
        return bm25.best_rows(lists, query, min(k, view.count), view.total, view.hidden, predicate)

    def distances(self, vector: Any, keys: np.ndarray) -> np.ndarray:
        view = self._snapshot.view.only(np.sort(keys))
        view.is_settled = True  # it is searched once
        rows, distances = self._search(view, None, vector, len(keys), 1.0)
        return in_order_of(keys, rows, distances)

    def vectors(self, keys: np.ndarray) -> Any:
        return self._snapshot.rows.take(keys)

    def ids(self, keys: np.ndarray) -> np.ndarray:
        return self._snapshot.ids.of_rows(keys)

    def records(self, keys: np.ndarray, names: list[str]) -> list[dict[str, Any]]:
        return self._snapshot.fields.records(keys, names)


def in_order_of(keys: np.ndarray, found: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values of the same keys in another order."""
    ordered = np.empty_like(values)
    ordered[keys.argsort()] = values[found.argsort()]
    return ordered
