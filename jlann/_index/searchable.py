"""What every type of index builds on its search: filters, groups, radii, graphs, and the fields themselves."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from jlann._base.threads import map_chunks
from jlann._index import graph, groups, hints
from jlann._index import radius as radii
from jlann._index.collection import Collection
from jlann._index.hits import Hits
from jlann._index.ids import as_ids
from jlann._index.matches import Matches, checked_filter, knows_no_fields
from jlann._index.planning import DEFAULT_RECALL, Request
from jlann._index.radius import Find
from jlann._index.subset import Subset, View
from jlann._metadata import Batch
from jlann._metadata.filters import Filter, both

Found = tuple[np.ndarray, np.ndarray]  # rows and distances
Shortcut = Callable[[Any, Filter | None], Hits | None]  # answers one query under a filter, or declines to

_BATCH = 16  # fewer queries than this do not repay the planning of a batch


class Searchable(Collection):
    """A subclass says how to check queries and find their neighbours, in the methods that come first."""

    __slots__ = ()
    metric: Any

    @staticmethod
    def _checked_queries(snapshot: Any, queries: Any) -> tuple[Any, bool]:
        """Something with a `shape` that takes a list of positions, and whether there was one bare query."""
        raise NotImplementedError

    @staticmethod
    def _as_queries(snapshot: Any, rows: np.ndarray) -> Any:
        raise NotImplementedError

    @staticmethod
    def _alike_together(snapshot: Any) -> np.ndarray:
        """The live rows, in the order in which they are quickest to use as queries."""
        return snapshot.ids.live_rows()

    @staticmethod
    def _view(snapshot: Any, allow: Any, exclude: Any) -> View:
        raise NotImplementedError

    @staticmethod
    def _nearest(
        snapshot: Any, view: View, tree: Filter | None, request: Request, queries: Any, threads: int | None
    ) -> Found:
        raise NotImplementedError

    # Searching

    def _search(
        self,
        snapshot: Any,
        view: View,
        request: Request,
        checked: tuple[Any, bool],
        where: Any,
        group_by: str | None,
        threads: int | None,
        shortcut: Shortcut | None = None,
    ) -> Any:
        """`Hits` for what `_checked_queries` returned, or a list of them for a list of filters."""
        queries, single = checked
        if group_by is not None and not knows_no_fields(snapshot):
            groups.check_field(snapshot.fields, group_by)

        def run(tree: Filter | None, queries: Any, threads: int | None) -> Found:
            if group_by is None or knows_no_fields(snapshot):
                return self._nearest(snapshot, view, tree, request, queries, threads)

            def find(further: Filter, some: Any, k: int) -> Found:
                return self._nearest(snapshot, view, both(tree, further), request._replace(k=k), some, threads)

            return groups.nearest_groups(find, snapshot.fields, group_by, queries, request.k)

        def run_each(tree: Filter | None, queries: Any, threads: int | None) -> list[Found]:
            return list(zip(*run(tree, queries, threads), strict=True))

        if is_one_each(where):
            return _each(snapshot, run_each, where, queries, threads, shortcut)
        rows, distances = run(checked_filter(snapshot, where), queries, threads)
        ids = snapshot.ids.of_rows(rows)
        return Hits(ids[0], distances[0]) if single else Hits(ids, distances)

    def within(
        self,
        query: Any,
        radius: float,
        *,
        recall: float = DEFAULT_RECALL,
        allow: Any = None,
        exclude: Any = None,
        where: Any = None,
    ) -> Any:
        """All rows at most `radius` away: `Hits` for one query, and a list of them for a batch or a list of filters."""
        hints.check_queries_first("within", query, "radius", radius)
        return self._within(query, radius, recall, allow, exclude, where, self._threads(None))

    def _within(
        self, query: Any, radius: float, recall: float, allow: Any, exclude: Any, where: Any, threads: int | None
    ) -> Any:
        snapshot, radius = self._snapshot, radii.checked_radius(radius, self.metric)
        request = Request.checked(snapshot.options, 1, recall)
        queries, single = self._checked_queries(snapshot, query)
        view = self._view(snapshot, allow, exclude)

        def run(tree: Filter | None, queries: Any, threads: int | None) -> list[Found]:
            find = self._finder(snapshot, view, tree, request, threads)
            return radii.within(find, queries, radius).by_source(queries.shape[0])

        if is_one_each(where):
            return _each(snapshot, run, where, queries, threads)
        found = run(checked_filter(snapshot, where), queries, threads)
        hits = [Hits(snapshot.ids.of_rows(rows), distances) for rows, distances in found]
        return hits[0] if single else hits

    def subset(self, ids: Any) -> Subset:
        """Prepare a set of ids once, to pass as `allow` or `exclude`. Ids that the index lacks are ignored."""
        subset = Subset(as_ids(ids, self._snapshot.fields)[0])
        self._view(self._snapshot, subset, None)
        return subset

    def _finder(self, snapshot: Any, view: View, tree: Filter | None, request: Request, threads: int | None) -> Find:
        return lambda queries, k: self._nearest(snapshot, view, tree, request._replace(k=k), queries, threads)

    # All rows at once

    def graph(self, k: int = 10, recall: float = DEFAULT_RECALL) -> Hits:
        """A row for each of `ids`: its k nearest other rows, or all the others if there are not k."""
        return self._graph(k, recall, None)

    def _graph(self, k: int, recall: float, threads: int | None) -> Hits:
        snapshot = self._snapshot
        request = Request.checked(snapshot.options, k, recall)
        request = request._replace(recall=graph.recall_with_self(request.k, request.recall))
        find = self._finder(snapshot, self._view(snapshot, None, None), None, request, self._threads(threads))
        stored = partial(self._as_queries, snapshot)
        rows, distances = graph.neighbours(find, stored, self._alike_together(snapshot), self.dim, request.k)
        return Hits(snapshot.ids.of_rows(rows), distances)

    def pairs(self, radius: float, recall: float = DEFAULT_RECALL) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair of rows at most `radius` apart, once: the first ids, the second ids and the distances.

        The first of a pair is the earlier in `ids`, and the pairs are in that order too.
        """
        snapshot, radius = self._snapshot, radii.checked_radius(radius, self.metric)
        request = Request.checked(snapshot.options, 1, recall)
        find = self._finder(snapshot, self._view(snapshot, None, None), None, request, self._threads(None))
        stored = partial(self._as_queries, snapshot)
        firsts, seconds, distances = graph.pairs(find, stored, self._alike_together(snapshot), self.dim, radius)
        return snapshot.ids.of_rows(firsts), snapshot.ids.of_rows(seconds), distances

    # Fields

    def metadata(self, ids: Any, fields: Any = None) -> Any:
        """A dict of each row's fields, with None for those that it lacks: a list of them, or one for a bare id.

        fields: a name or a list of names; all if left out. An unknown id is a KeyError.
        """
        snapshot, (ids, single) = self._snapshot, as_ids(ids, self._snapshot.fields)
        records = snapshot.fields.records(snapshot.ids.rows_of(ids), snapshot.fields.chosen(fields))
        return records[0] if single else records

    def update(self, ids: Any, metadata: Any) -> None:
        """Set the fields given, keeping the vectors and the other fields. None clears a field.

        For a bare id, `metadata` is that row's dict. An unknown id is a KeyError.
        """
        if isinstance(ids, Mapping):
            raise TypeError("the ids come before the metadata: update(ids, metadata)")
        if isinstance(ids, set | frozenset):
            raise TypeError("ids must be in the order of the metadata, and a set has no order")
        ids, single = as_ids(ids)
        self._update(ids, Batch.of(metadata, len(ids), single))

    def select(self, where: Any) -> np.ndarray:
        """The ids of the rows that pass a filter, in the order of `ids`."""
        snapshot = self._snapshot
        view, tree = self._view(snapshot, None, None), checked_filter(snapshot, where)
        rows = view.rows if tree is None else Matches.of(snapshot, view, tree).rows(snapshot, view)
        return snapshot.ids.of_rows(rows.astype(np.int64))


def batch_of(metadata: Any, count: int, single: bool) -> Batch | None:
    return None if metadata is None else Batch.of(metadata, count, single)


def is_one_each(where: Any) -> bool:
    """Whether `where` is a list of filters, one for each query."""
    return isinstance(where, list | tuple) and type(where) is not Filter


def check_filter_count(filters: int, queries: int) -> None:
    if filters != queries:
        raise ValueError(
            f"a list of filters needs one for each query, but has {filters:,} for {queries:,}: "
            '{"$and": filters} joins them into one'
        )


def _each(
    snapshot: Any,
    run: Callable[..., list[Found]],
    filters: Any,
    queries: Any,
    threads: int | None,
    shortcut: Shortcut | None = None,
) -> list[Hits]:
    """Answer each query under its own filter. Where many share one, they are answered as a batch."""
    check_filter_count(len(filters), queries.shape[0])
    trees, hits = [checked_filter(snapshot, where) for where in filters], dict[int, Hits]()

    def answer(numbers: list[int], threads: int | None) -> None:
        found = run(trees[numbers[0]], queries[numbers], threads)
        for number, (rows, distances) in zip(numbers, found, strict=True):
            hits[number] = Hits(snapshot.ids.of_rows(rows), distances)

    def answer_singly(start: int, stop: int) -> None:
        for number in singles[start:stop]:
            if quick := shortcut and shortcut(queries[number], trees[number]):
                hits[number] = quick
            else:
                answer([number], 1)

    sharing, singles = dict[Filter | None, list[int]](), list[int]()
    for number, tree in enumerate(trees):
        sharing.setdefault(tree, []).append(number)
    for numbers in sharing.values():
        if len(numbers) < _BATCH:
            singles += numbers
        else:
            answer(numbers, threads)
    map_chunks(answer_singly, len(singles), _BATCH, threads)
    return [hits[number] for number in range(len(trees))]
