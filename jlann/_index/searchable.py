"""The calls that every index answers, sharded or not. They check their arguments, and ask a `Searcher`."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from jlann._collection.ids import as_ids
from jlann._index import hints
from jlann._metadata.filters import NOTHING, Filter, parse
from jlann._search import graph, groups
from jlann._search.hits import Hits
from jlann._search.radius import checked_radius
from jlann._search.searcher import Question, Searcher
from jlann._search.subset import Ids, Subset
from jlann._segment.request import DEFAULT_RECALL, Request


class Searchable(ABC):
    __slots__ = ()

    @abstractmethod
    def _searcher(self) -> Searcher:
        """The index as it is now. A call asks for this once, so that no write comes between its steps."""

    @abstractmethod
    def _checked_queries(self, searcher: Searcher, queries: Any) -> tuple[Any, bool]:
        """Something with a `shape` that takes a list of positions, and whether there was one bare query."""

    @abstractmethod
    def _threads(self, threads: int | None) -> int | None:
        """Those of a call, or else the index's own."""

    @property
    @abstractmethod
    def metric(self) -> str: ...

    # Searching

    def _search(
        self,
        queries: Any,
        effort: tuple[Any, ...],
        scope: tuple[Any, Any, Any],
        group_by: str | None,
        threads: int | None,
    ) -> Any:
        """`effort` is k, recall, probes and delta, and `scope` is allow, exclude and where."""
        hints.check_queries_first("search", queries, "k", effort[0])
        searcher = self._searcher()
        request = Request.checked(searcher.options, *effort)
        (queries, single), threads = self._checked_queries(searcher, queries), self._threads(threads)
        if _knows_no_fields(searcher):
            group_by = None
        elif group_by is not None:
            groups.check_field(searcher.fields, group_by)
        question = Question(request, *_checked_scope(searcher, *scope, queries.shape[0]), group_by, threads)
        if isinstance(question.where, list):
            return searcher.search_each(queries, question)
        hits = searcher.search(queries, question)
        return Hits(hits.ids[0], hits.distances[0]) if single else hits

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
        searcher, radius = self._searcher(), checked_radius(radius, self.metric)
        request = Request.checked(searcher.options, 1, recall)
        queries, single = self._checked_queries(searcher, query)
        scope = _checked_scope(searcher, allow, exclude, where, queries.shape[0])
        hits = searcher.within(queries, radius, Question(request, *scope, threads=self._threads(None)))
        return hits[0] if single and not isinstance(scope[2], list) else hits

    # All rows at once

    def graph(self, k: int = 10, recall: float = DEFAULT_RECALL) -> Hits:
        """A row for each of `ids`: its k nearest other rows, or all the others if there are not k."""
        return self._graph(k, recall, None)

    def _graph(self, k: int, recall: float, threads: int | None) -> Hits:
        searcher = self._searcher()
        request = Request.checked(searcher.options, k, recall)
        request = request._replace(recall=graph.recall_with_self(request.k, request.recall))
        return graph.neighbours(searcher.all_rows(request, self._threads(threads)), self.dim, request.k)

    def pairs(self, radius: float, recall: float = DEFAULT_RECALL) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair of rows at most `radius` apart, once: the first ids, the second ids and the distances.

        The first of a pair is the earlier in `ids`, and the pairs are in that order too.
        """
        searcher, radius = self._searcher(), checked_radius(radius, self.metric)
        request = Request.checked(searcher.options, 1, recall)
        return graph.pairs(searcher.all_rows(request, self._threads(None)), self.dim, radius)

    # Looking

    def metadata(self, ids: Any, fields: Any = None) -> Any:
        """A dict of each row's fields, with None for those that it lacks: a list of them, or one for a bare id.

        fields: a name or a list of names; all if left out. An unknown id is a KeyError.
        """
        searcher = self._searcher()
        ids, single = as_ids(ids, searcher.fields)
        records = searcher.records(ids, searcher.fields.chosen(fields))
        return records[0] if single else records

    def select(self, where: Any) -> np.ndarray:
        """The ids of the rows that pass a filter, in the order of `ids`."""
        searcher = self._searcher()
        return searcher.select(checked_filter(searcher, where))

    def _get(self, ids: Any) -> tuple[Any, bool]:
        searcher = self._searcher()
        ids, single = as_ids(ids, searcher.fields)
        return searcher.get(ids), single

    @property
    def ids(self) -> np.ndarray:
        """All ids, in the order in which they came: int64, or an object array of str."""
        return self._searcher().select(None)

    @property
    def dim(self) -> int:
        return self._searcher().options.dim

    def __len__(self) -> int:
        return len(self._searcher())

    def __contains__(self, id: object) -> bool:
        try:
            ids, single = as_ids(id)
        except (TypeError, ValueError):
            return False
        searcher = self._searcher()
        return single and (ids.dtype == object) == (searcher.id_kind == "str") and bool(searcher.has(ids)[0])


def _knows_no_fields(searcher: Searcher) -> bool:
    """Whether an index has never had a row, so that it cannot tell a misspelt field from one that is still to come."""
    return not searcher.fields.schema and searcher.id_kind is None


def checked_filter(searcher: Searcher, where: Any) -> Filter | None:
    if where is None:
        return None
    return NOTHING if _knows_no_fields(searcher) and isinstance(where, dict) else parse(where, searcher.fields)


def checked_ids(searcher: Searcher, ids: Any) -> Ids:
    return ids if ids is None or isinstance(ids, Subset) else as_ids(ids, searcher.fields)[0]


def _checked_scope(
    searcher: Searcher, allow: Any, exclude: Any, where: Any, queries: int
) -> tuple[Ids, Ids, Filter | list[Filter | None] | None]:
    allow, exclude = checked_ids(searcher, allow), checked_ids(searcher, exclude)
    if not isinstance(where, list | tuple):
        return allow, exclude, checked_filter(searcher, where)
    if len(where) != queries:
        raise ValueError(
            f"a list of filters needs one for each query, but has {len(where):,} for {queries:,}: "
            '{"$and": filters} joins them into one'
        )
    return allow, exclude, [checked_filter(searcher, one) for one in where]
