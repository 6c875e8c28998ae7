"""What a face may ask of one state of an index, and how one snapshot answers."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jlann._base.threads import map_chunks
from jlann._collection.snapshot import Origin, Snapshot
from jlann._fitting.options import Options
from jlann._metadata import Fields
from jlann._metadata.filters import Filter, both
from jlann._search import groups, radius
from jlann._search.graph import AllRows
from jlann._search.hits import Hits
from jlann._search.ranker import Ranker, SnapshotRanker
from jlann._search.shortcut import search_one
from jlann._search.subset import Ids, view_of
from jlann._segment.matches import Matches
from jlann._segment.protocol import Found
from jlann._segment.request import Request

_BATCH = 16  # fewer queries than this do not repay the planning of a batch


class Question(NamedTuple):
    """The checked arguments of a search, but for its queries."""

    request: Request
    allow: Ids = None
    exclude: Ids = None
    where: Filter | list[Filter | None] | None = None  # a list has one for each query
    group_by: str | None = None
    threads: int | None = None


class Searcher(Protocol):
    """One state of an index: a snapshot, or a folder of shards. All arguments are checked."""

    @property
    def options(self) -> Options: ...

    @property
    def origin(self) -> Origin | None: ...

    @property
    def fields(self) -> Fields:
        """For their names and kinds."""

    @property
    def id_kind(self) -> str | None:
        """None until it has had a row."""

    def __len__(self) -> int: ...

    def search(self, queries: Any, question: Question) -> Hits:
        """A row for each query, under one filter."""

    def search_each(self, queries: Any, question: Question) -> list[Hits]:
        """Under a filter for each query."""

    def within(self, queries: Any, limit: float, question: Question) -> list[Hits]: ...

    def select(self, where: Filter | None) -> np.ndarray:
        """Ids, in the order in which their rows came."""

    def has(self, ids: np.ndarray) -> np.ndarray: ...

    def get(self, ids: np.ndarray) -> Any:
        """Their rows, in the form of checked queries. An unknown id is a KeyError."""

    def records(self, ids: np.ndarray, names: list[str]) -> list[dict[str, Any]]: ...

    def all_rows(self, request: Request, threads: int | None) -> AllRows: ...

    def ranker(self, question: Question) -> Ranker:
        """For `query`, with the question's recall, `allow` and `exclude`."""


class SnapshotSearcher:
    def __init__(self, snapshot: Snapshot[Any]) -> None:
        self.snapshot, self.options, self.origin = snapshot, snapshot.options, snapshot.origin
        self.fields, self.id_kind = snapshot.fields, snapshot.ids.kind

    def __len__(self) -> int:
        return self.snapshot.live

    def search(self, queries: Any, question: Question) -> Hits:
        assert not isinstance(question.where, list)
        return self._hits(self._finder(question)(question.where, queries, question.threads))

    def search_each(self, queries: Any, question: Question) -> list[Hits]:
        find, (k, recall, probes, delta), allow = self._finder(question), question.request, question.allow
        is_plain = probes is delta is question.exclude is question.group_by is None

        def answer(where: Filter | None, numbers: list[int], threads: int | None) -> list[Hits]:
            one = queries[numbers[0]] if is_plain and len(numbers) == 1 and type(queries) is np.ndarray else None
            if one is not None and (hits := search_one(self.snapshot, k, recall, allow, one, where)):
                return [hits]
            return list(map(Hits, *self._hits(find(where, queries[numbers], threads))))

        return _by_filter(answer, question)

    def within(self, queries: Any, limit: float, question: Question) -> list[Hits]:
        view = view_of(self.snapshot, question.allow, question.exclude)

        def answer(where: Filter | None, some: Any, threads: int | None) -> list[Hits]:
            def find(some: Any, k: int) -> Found:
                return view.segment.search(view, where, question.request._replace(k=k), some, threads)

            return list(map(self._hits, radius.within(find, some, limit).by_source(some.shape[0])))

        if not isinstance(question.where, list):
            return answer(question.where, queries, question.threads)
        return _by_filter(lambda where, numbers, threads: answer(where, queries[numbers], threads), question)

    def select(self, where: Filter | None) -> np.ndarray:
        ids = self.snapshot.ids
        return ids.of_rows(ids.in_order(self.rows_passing(where)))

    def rows_passing(self, where: Filter | None) -> np.ndarray:
        view = self.snapshot.view
        return view.rows if where is None else Matches.of(view, where).rows(view)

    def has(self, ids: np.ndarray) -> np.ndarray:
        return self.snapshot.find(ids) >= 0

    def get(self, ids: np.ndarray) -> Any:
        return self.snapshot.rows.take(self.snapshot.rows_of(ids))

    def records(self, ids: np.ndarray, names: list[str]) -> list[dict[str, Any]]:
        return self.fields.records(self.snapshot.rows_of(ids), names)

    def all_rows(self, request: Request, threads: int | None) -> AllRows:
        snapshot, view, rows = self.snapshot, self.snapshot.view, self.snapshot.live_rows()
        positions = np.zeros(view.total, np.int64)
        positions[rows] = np.arange(len(rows))

        def find(queries: Any, k: int) -> Found:
            found, distances = view.segment.search(view, None, request._replace(k=k), queries, threads)
            return positions[found], distances

        # As they lie, which is bucket by bucket: each search finds in the processor's cache what the last one read.
        return AllRows(snapshot.ids.of_rows(rows), positions[view.rows], lambda at: snapshot.rows.take(rows[at]), find)

    def ranker(self, question: Question) -> SnapshotRanker:
        view = view_of(self.snapshot, question.allow, question.exclude)
        return SnapshotRanker(self.snapshot, view, question.request.recall)

    def _hits(self, found: Found) -> Hits:
        return Hits(self.snapshot.ids.of_rows(found[0]), found[1])

    def _finder(self, question: Question) -> Callable[[Filter | None, Any, int | None], Found]:
        view, request, group_by = view_of(self.snapshot, *question[1:3]), question.request, question.group_by

        def find(where: Filter | None, queries: Any, threads: int | None) -> Found:
            if group_by is None:
                return view.segment.search(view, where, request, queries, threads)

            def find_passing(further: Filter, some: Any, k: int) -> Found:
                return view.segment.search(view, both(where, further), request._replace(k=k), some, threads)

            return groups.nearest_groups(find_passing, self.fields, group_by, queries, request.k)

        return find


def _by_filter(answer: Callable[[Filter | None, list[int], int | None], list[Hits]], question: Question) -> list[Hits]:
    """Have each query answered under its own filter. Where many share one, they go as a batch."""
    filters = question.where
    assert isinstance(filters, list)
    sharing, singles, hits = dict[Filter | None, list[int]](), list[int](), dict[int, Hits]()
    for number, where in enumerate(filters):
        sharing.setdefault(where, []).append(number)
    for where, numbers in sharing.items():
        if len(numbers) < _BATCH:
            singles += numbers
        else:
            hits.update(zip(numbers, answer(where, numbers, question.threads), strict=True))

    def answer_singly(start: int, stop: int) -> None:
        for number in singles[start:stop]:
            hits[number] = answer(filters[number], [number], 1)[0]

    map_chunks(answer_singly, len(singles), _BATCH, question.threads)
    return [hits[number] for number in range(len(filters))]
