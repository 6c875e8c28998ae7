"""A folder of shards as a `Searcher`: it asks the workers, and merges what they say."""

from collections import ChainMap
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jlann._collection.id_map import IdMap
from jlann._metadata import Fields
from jlann._metadata.filters import Filter
from jlann._search.graph import AllRows
from jlann._search.hits import Hits
from jlann._search.searcher import Question
from jlann._search.subset import Subset
from jlann._segment.request import Request
from jlann._stages.common.cells import NO_CELLS
from jlann.distributed import _questions
from jlann.distributed._cluster import Cluster, ThisProcess
from jlann.distributed._manifest import Manifest
from jlann.distributed._ranker import ShardRanker
from jlann.distributed._sources import MESSAGE_NUMBERS


class Shards:
    def __init__(self, folder: Path, manifest: Manifest, cluster: Cluster | ThisProcess) -> None:
        self.folder, self.manifest, self.cluster = folder, manifest, cluster
        self.options, self.origin, self.id_kind = manifest.options, manifest.origin, manifest.ids
        self.fields = Fields(manifest.fields, NO_CELLS).with_keywords(manifest.options)

    def __len__(self) -> int:
        return self.manifest.count

    def ask_each(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Every shard's own answer, in the shards' order."""
        answers = ChainMap(*self.ask(_questions.of_each, partial(question, *arguments)))
        return [answers[number] for number in sorted(answers)]

    def search(self, queries: Any, question: Question) -> Hits:
        k = question.request.k
        if question.group_by is not None and queries.shape[0]:
            return Hits(*map(np.stack, zip(*self.search_each(queries, question), strict=True)))
        found = [
            _questions.nearest(self.ask(_questions.search, queries[some], self._for_each_shard(question)), k)
            for some in self._messages(max(queries.shape[0], 1), k)
        ]
        ids, distances, _ = map(np.concatenate, zip(*found, strict=True))
        return Hits(ids, distances)

    def search_each(self, queries: Any, question: Question) -> list[Hits]:
        return self._lists(_questions.search_lists, queries, question, question.request.k)

    def within(self, queries: Any, limit: float, question: Question) -> list[Hits]:
        return self._lists(partial(_questions.within, limit), queries, question, None)

    def select(self, where: Filter | None) -> np.ndarray:
        return np.concatenate(self.ask_each(_questions.select, where))

    def has(self, ids: np.ndarray) -> np.ndarray:
        return np.any(self.ask_each(_questions.has, ids), axis=0)

    def get(self, ids: np.ndarray) -> np.ndarray:
        return _collected(ids, self.ask_each(_questions.vectors, ids), np.empty((len(ids), self.options.dim), "f4"))

    def records(self, ids: np.ndarray, names: list[str]) -> list[dict[str, Any]]:
        return _collected(ids, self.ask_each(_questions.records, ids, names), np.empty(len(ids), object)).tolist()

    def all_rows(self, request: Request, threads: int | None) -> AllRows:
        positions = IdMap.of(ids := self.select(None))

        def find(queries: Any, k: int) -> tuple[np.ndarray, np.ndarray]:
            hits = self.search(queries, Question(request._replace(k=min(k, len(ids))), threads=threads))
            return positions.find(hits.ids.ravel()).reshape(hits.ids.shape), hits.distances

        return AllRows(ids, np.arange(len(ids)), lambda rows: self.get(ids[rows]), find)

    def ranker(self, question: Question) -> ShardRanker:
        return ShardRanker(self, self.ask_each, self._for_each_shard(question))

    def ask(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Every worker's answer for its shards."""
        return self.cluster.ask(partial(question, self.folder, self.manifest, *arguments), len(self.manifest.shards))

    def _for_each_shard(self, question: Question) -> Question:
        request = question.request
        delta = request.delta and request.delta / len(self.manifest.shards)  # any shard may be the one to miss
        allow, exclude = (ids._ids if isinstance(ids, Subset) else ids for ids in (question.allow, question.exclude))
        return question._replace(request=request._replace(delta=delta), allow=allow, exclude=exclude)

    def _messages(self, queries: int, k: int) -> list[slice]:
        step = max(1, MESSAGE_NUMBERS // max(self.options.dim, min(k, len(self))))
        return [slice(start, start + step) for start in range(0, queries, step)]

    def _lists(self, ask: Callable[..., Any], queries: Any, question: Question, k: int | None) -> list[Hits]:
        """Each query's `Hits`, where their lengths may differ."""
        hits, question = [], self._for_each_shard(question)
        for some in self._messages(queries.shape[0], k or 1):
            answers = self.ask_each(ask, queries[some], question.part(some))
            hits += [_questions.merged(lists, k) for lists in zip(*answers, strict=True)]
        return hits


def _collected(ids: np.ndarray, answers: list[tuple[np.ndarray, Any]], out: np.ndarray) -> np.ndarray:
    """Put what each shard holds for some of the ids in their places."""
    known = np.zeros(len(ids), bool)
    for at, held in answers:
        out[at], known[at] = held, True
    if not known.all():
        raise KeyError(f"the id {ids.item(known.argmin())!r} is not in the index")
    return out
