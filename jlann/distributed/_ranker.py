"""The steps of `query` over shards, which know rows by their ids."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jlann._metadata.filters import Filter
from jlann._search.ranker import Ranked, in_order_of
from jlann._search.searcher import Question, Searcher, SnapshotSearcher
from jlann._segment.request import Request

if TYPE_CHECKING:
    from jlann._keywords.bm25 import Statistics


class ShardRanker:
    """See `jlann._search.ranker.Ranker`."""

    def __init__(self, shards: Searcher, ask_each: Callable[..., list[Any]], question: Question) -> None:
        self._shards, self._ask_each, self._question = shards, ask_each, question

    def nearest(self, vector: Any, k: int, where: Filter | None) -> Ranked:
        return _best(self._ask_each(_nearest, self._question, vector, k, where), k, 1)

    def matching(self, text: str, k: int, where: Filter | None) -> Ranked:
        """Every shard scores by the statistics of them all."""
        from jlann._keywords.bm25 import Statistics

        whole = Statistics.total(self._ask_each(_statistics, self._question, text))
        return _best(self._ask_each(_matching, self._question, text, k, where, whole), k, -1)

    def distances(self, vector: Any, keys: np.ndarray) -> np.ndarray:
        ids, distances = self._shards.search(vector, Question(Request(len(keys), 1.0), allow=keys))
        return in_order_of(keys, ids[0], distances[0])

    def vectors(self, keys: np.ndarray) -> Any:
        return self._shards.get(keys)

    def ids(self, keys: np.ndarray) -> np.ndarray:
        return keys

    def records(self, keys: np.ndarray, names: list[str]) -> list[dict[str, Any]]:
        return self._shards.records(keys, names)


def _best(answers: list[Ranked], k: int, sign: int) -> Ranked:
    """Ties go to the earlier shard."""
    ids, values = map(np.concatenate, zip(*answers, strict=True))
    order = np.argsort(sign * values, kind="stable")[:k]
    return ids[order], values[order]


# On a worker


def _nearest(question: Question, vector: Any, k: int, where: Any, shard: SnapshotSearcher, threads: int) -> Ranked:
    rows, distances = (ranker := shard.ranker(question)).nearest(vector, k, where)
    return ranker.ids(rows), distances


def _statistics(question: Question, text: str, shard: SnapshotSearcher, threads: int) -> "Statistics":
    return shard.ranker(Question(question.request)).statistics(text)


def _matching(
    question: Question, text: str, k: int, where: Any, whole: "Statistics", shard: SnapshotSearcher, threads: int
) -> Ranked:
    rows, scores = (ranker := shard.ranker(question)).matching(text, k, where, whole)
    return ranker.ids(rows), scores
