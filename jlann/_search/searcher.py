"""What a face may ask of one state of an index, and how one snapshot answers."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jlann._base import bits
from jlann._base.threads import map_chunks
from jlann._collection.snapshot import Origin, Snapshot
from jlann._fitting.options import Options
from jlann._metadata import Fields
from jlann._metadata.filters import Filter, both
from jlann._search import groups, radius
from jlann._search.excluding import rows_to_skip
from jlann._search.graph import AllRows
from jlann._search.hits import Hits
from jlann._search.ranker import Ranker, SnapshotRanker
from jlann._search.shortcut import search_one
from jlann._search.subset import Ids, view_of
from jlann._segment.matches import Matches
from jlann._segment.protocol import Found, View
from jlann._segment.request import Request
from jlann._segment.skipping import search_skipping
from jlann._segment.vector import VectorSegment

_BATCH = 16  # fewer queries than this do not repay the planning of a batch
_BITS_AT_ONCE = 1 << 22


class Question(NamedTuple):
    """The checked arguments of a search, but for its queries. A list has an item for each query."""

    request: Request
    allow: Ids | list[Ids] = None
    exclude: Ids | list[Ids] = None
    where: Filter | list[Filter | None] | None = None
    group_by: str | None = None
    threads: int | None = None

    @property
    def has_own_ids(self) -> bool:
        return isinstance(self.allow, list) or isinstance(self.exclude, list)

    @property
    def has_lists(self) -> bool:
        return self.has_own_ids or isinstance(self.where, list)

    def part(self, which: int | slice) -> "Question":
        """For one of its queries, or for some."""
        values: list[Any] = [value[which] if isinstance(value, list) else value for value in self]
        return Question(*values)

    def view(self, snapshot: Snapshot[Any]) -> View:
        assert not isinstance(self.allow, list) and not isinstance(self.exclude, list)
        return view_of(snapshot, self.allow, self.exclude)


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
        """Where the question has lists."""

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
        if question.has_own_ids:
            return _one_by_one(
                lambda some, one: list(map(Hits, *self.search(some, one))),
                queries,
                question,
                self._skipping(queries, question),
            )
        find, (k, recall, probes, delta), allow = self._finder(question), question.request, question.allow
        is_plain = probes is delta is question.exclude is question.group_by is None

        def answer(where: Filter | None, numbers: list[int], threads: int | None) -> list[Hits]:
            one = queries[numbers[0]] if is_plain and len(numbers) == 1 and type(queries) is np.ndarray else None
            if one is not None and (hits := search_one(self.snapshot, k, recall, allow, one, where)):
                return [hits]
            return list(map(Hits, *self._hits(find(where, queries[numbers], threads))))

        return _by_filter(answer, question)

    def within(self, queries: Any, limit: float, question: Question) -> list[Hits]:
        if question.has_own_ids:
            return _one_by_one(lambda some, one: self.within(some, limit, one), queries, question, {})
        view = question.view(self.snapshot)

        def answer(where: Filter | None, some: Any, threads: int | None) -> list[Hits]:
            def find(some: Any, k: int) -> Found:
                return view.segment.search(view, where, question.request._replace(k=k), some, threads)

            return list(map(self._hits, radius.within(find, some, limit)))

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
        return SnapshotRanker(self.snapshot, question.view(self.snapshot), question.request.recall)

    def _hits(self, found: Found) -> Hits:
        return Hits(self.snapshot.ids.of_rows(found[0]), found[1])

    def _skipping(self, queries: Any, question: Question) -> dict[int, Hits]:
        """The answers that one batch can give, by the queries' numbers, where they differ only in what they exclude."""
        shared, hits = question._replace(exclude=None), dict[int, Hits]()
        if shared.has_lists or question.group_by is not None or not isinstance(self.snapshot.segment, VectorSegment):
            return hits
        assert isinstance(question.exclude, list) and not isinstance(question.where, list)
        view = shared.view(self.snapshot)
        if question.where is not None:
            view = Matches.of(view, question.where).own_view(view)
        for numbers, skip in rows_to_skip(self.snapshot, question.exclude):
            rows, distances = search_skipping(view, question.request, queries[numbers], skip, question.threads)
            full = (rows >= 0).all(axis=1)
            hits.update(zip(numbers[full].tolist(), map(Hits, *self._hits((rows[full], distances[full]))), strict=True))
        return hits

    def _finder(self, question: Question) -> Callable[[Filter | None, Any, int | None], Found]:
        view, request, group_by = question.view(self.snapshot), question.request, question.group_by

        def find(where: Filter | None, queries: Any, threads: int | None) -> Found:
            if group_by is None:
                return view.segment.search(view, where, request, queries, threads)

            def find_passing(further: Filter, some: Any, k: int) -> Found:
                return view.segment.search(view, both(where, further), request._replace(k=k), some, threads)

            return groups.nearest_groups(find_passing, self.fields, group_by, queries, request.k)

        return find


def packed_rows(searcher: Searcher, ids: np.ndarray) -> np.ndarray:
    """The rows of a binary index as bytes. Only a few at a time are ever floats, which take 32 times the memory."""
    step = _BITS_AT_ONCE // searcher.options.dim
    return np.concatenate([bits.pack(searcher.get(ids[at : at + step])) for at in range(0, max(len(ids), 1), step)])


def _one_by_one(
    answer: Callable[[Any, Question], list[Hits]], queries: Any, question: Question, hits: dict[int, Hits]
) -> list[Hits]:
    """Have each query that has no hits yet answered with its own ids and filter."""
    left = [number for number in range(queries.shape[0]) if number not in hits]

    def answer_some(start: int, stop: int) -> None:
        for number in left[start:stop]:
            hits[number] = answer(queries[[number]], question.part(number)._replace(threads=1))[0]

    map_chunks(answer_some, len(left), _BATCH, question.threads)
    return [hits[number] for number in range(queries.shape[0])]


def _by_filter(answer: Callable[[Filter | None, list[int], int | None], list[Hits]], question: Question) -> list[Hits]:
    """Have each query answered under its own filter. Where many share one, they go as a batch."""
    filters = question.where
    assert isinstance(filters, list)
    sharing, singles, hits = dict[Filter | None, list[int]](), list[int](), dict[int, Hits]()
    by_identity = {key: sharing.setdefault(one, []) for key, one in {id(one): one for one in filters}.items()}
    for number, where in enumerate(filters):  # hashing a long filter for each query would take longer than the search
        by_identity[id(where)].append(number)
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
