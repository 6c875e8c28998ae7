"""The calls that every index answers, sharded or not. They check their arguments, and ask a `Searcher`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from jlann._base import inputs
from jlann._base.inputs import is_sparse
from jlann._collection.ids import as_id_range, as_ids, as_int_lists, is_id_lists
from jlann._fitting.options import MAX_K, Options
from jlann._index import hints
from jlann._index.keywords import check_text
from jlann._metadata.filters import NOTHING, Filter, parse
from jlann._search import evaluation, graph, groups
from jlann._search.duplicates import duplicate_rows
from jlann._search.hits import Hits
from jlann._search.neighbourhoods import Neighbourhoods
from jlann._search.pairs import close_pairs
from jlann._search.query import Page, Row, answer
from jlann._search.radius import checked_radius
from jlann._search.ranking import Ranking
from jlann._search.searcher import Question, Searcher, packed_rows
from jlann._search.subset import Ids, Subset, written_out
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

    @abstractmethod
    def _made_queries(self, searcher: Any) -> list[evaluation.Queries]:
        """For `evaluate`, where it is given none."""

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
        queries, single = self._checked_queries(searcher, queries)
        question = self._question(searcher, queries.shape[0], effort, scope, group_by, threads)
        if question.has_lists:
            return searcher.search_each(queries, question)
        hits = searcher.search(queries, question)
        return Hits(hits.ids[0], hits.distances[0]) if single else hits

    def _question(
        self,
        searcher: Searcher,
        queries: int,
        effort: tuple[Any, ...],
        scope: tuple[Any, Any, Any],
        group_by: str | None,
        threads: int | None,
    ) -> Question:
        request = Request.checked(searcher.options, *effort)
        if (request.probes or request.delta) and self.metric == "chamfer":
            raise TypeError("probes and delta do not apply to sets of vectors: use recall")
        if _knows_no_fields(searcher):
            group_by = None
        elif group_by is not None:
            groups.check_field(searcher.fields, group_by)
        return Question(request, *_checked_scope(searcher, *scope, queries), group_by, self._threads(threads))

    def evaluate(
        self,
        queries: Any = None,
        k: int = 10,
        *,
        recall: float = DEFAULT_RECALL,
        probes: int | None = None,
        delta: float | None = None,
        allow: Any = None,
        exclude: Any = None,
        where: Any = None,
        group_by: str | None = None,
        threads: int | None = None,
    ) -> dict[str, Any]:
        """Check `search`, with any of its arguments, against exact search. With no queries, some are made from rows.

        The answer has the `recall` reached, its `standard_error`, each query's as `per_query`, and that of the
        `hardest_tenth`: the queries whose k-th neighbours are furthest.
        """
        searcher, scope = self._searcher(), (allow, exclude, where)
        k = Request.checked(searcher.options, k, recall, probes, delta).k
        if len(searcher) <= (queries is None):
            items = "documents" if self.metric == "chamfer" else "rows"
            raise ValueError(f"there is nothing to evaluate: the index has too few {items}")

        def search(batch: Any, k: int, exact: bool) -> list[Hits]:
            effort = (k, 1.0) if exact else (k, recall, probes, delta)
            question = self._question(searcher, batch.shape[0], effort, scope, group_by, threads)
            if question.has_lists:
                return searcher.search_each(batch, question)
            return list(map(Hits, *searcher.search(batch, question)))

        if queries is None:
            return evaluation.evaluate(search, self._made_queries(searcher), k)
        return evaluation.evaluate(search, [evaluation.Queries(self._checked_queries(searcher, queries)[0])], k)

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
        """All rows at most `radius` away: `Hits` for one query, and a list of them for a batch, as in `search`."""
        hints.check_queries_first("within", query, "radius", radius)
        searcher, radius = self._searcher(), checked_radius(radius, self.metric)
        request = Request.checked(searcher.options, 1, recall)
        queries, single = self._checked_queries(searcher, query)
        scope = _checked_scope(searcher, allow, exclude, where, queries.shape[0])
        hits = searcher.within(queries, radius, question := Question(request, *scope, threads=self._threads(None)))
        return hits[0] if single and not question.has_lists else hits

    def query(
        self,
        vector: Any = None,
        k: int = 10,
        *,
        text: str | None = None,
        text_weight: float = 0.5,
        like: Any = None,
        fields: Any = None,
        offset: int = 0,
        diversity: float = 0.0,
        group_by: str | None = None,
        per_group: int = 1,
        where: Any = None,
        allow: Any = None,
        exclude: Any = None,
        recall: float = DEFAULT_RECALL,
    ) -> list[Row]:
        """The k best rows for one question, each with its id, score, distance and fields, from one state of the index.

        text: words to rank by, with BM25, in the index's `keywords`. With a vector too, the two rankings are fused.
        text_weight: the words' share of a fused score.
        like: an id, in place of `vector`. That row's vector is used, and the row itself is left out.
        fields: a name or a list of names to return; all if left out.
        offset: how many rows, or groups, to skip. The pages of an unchanged index repeat no row.
        diversity: from 0 to 1, how much to prefer rows that are unlike those before them.
        group_by, per_group: a field, and how many rows to give of each of the k best groups.
        where, allow, exclude, recall: as for `search`.
        """
        searcher = self._searcher()
        request = Request.checked(searcher.options, k, recall)
        page = _checked_page(searcher, request.k, offset, diversity, group_by, per_group, fields)
        if isinstance(where, list | tuple):
            raise TypeError('query takes one filter, not a list: {"$and": filters} joins them into one')
        allow, exclude = checked_ids(searcher, allow), checked_ids(searcher, exclude)
        if text is not None:
            check_text(text, searcher.options, searcher.fields, len(searcher))
        if like is not None:
            if vector is not None:
                raise TypeError("give either a vector or like, not both")
            own, single = as_ids(like, searcher.fields)
            if not single:
                raise TypeError(f"like takes one id, not {inputs.brief(like)}")
            vector, exclude = searcher.get(own), _with_id(exclude, own)
        elif isinstance(vector, str) and not searcher.options.packed:
            raise TypeError("query takes a vector first: give words as text=, or an id as like=")
        elif vector is not None:
            vector = self._checked_queries(searcher, vector)[0]
            if vector.shape[0] != 1:
                raise ValueError(f"query takes one vector, not {vector.shape[0]:,}: search takes a batch")
        elif text is None:
            raise TypeError("query needs a vector, text or like: select gives the rows that pass a filter")
        ranker = searcher.ranker(Question(request, allow, exclude))
        ranking = Ranking(ranker, vector, text, _share("text_weight", text_weight), checked_filter(searcher, where))
        return answer(ranking, page, searcher.fields) if len(searcher) else []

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
        return close_pairs(self._neighbourhoods(radius, recall))

    def duplicates(self, radius: float, recall: float = DEFAULT_RECALL) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows that can go: their ids, the id of a kept row that stands for each, and the distances to those.

        Going through `ids` in order, a row is kept unless an earlier kept row is at most `radius` away.
        """
        return duplicate_rows(self._neighbourhoods(radius, recall))

    def _neighbourhoods(self, radius: float, recall: float) -> Neighbourhoods:
        searcher, radius = self._searcher(), checked_radius(radius, self.metric)
        request, threads = Request.checked(searcher.options, 1, recall), self._threads(None)
        return Neighbourhoods(searcher.all_rows(request, threads), self.dim, self.metric, radius, threads)

    # Looking

    def metadata(self, ids: Any, fields: Any = None) -> Any:
        """A dict of each row's fields, with None for those that it lacks: a list of them, or one for a bare id.

        A batch's 2-D ids give a list for each query.

        fields: a name or a list of names; all if left out. An unknown id is a KeyError.
        """
        searcher = self._searcher()
        names = searcher.fields.chosen(fields)
        return _looked_up(lambda ids: searcher.records(ids, names), ids, searcher)

    def select(self, where: Any) -> np.ndarray:
        """The ids of the rows that pass a filter, in the order of `ids`."""
        searcher = self._searcher()
        return searcher.select(checked_filter(searcher, where))

    def _checked_searcher(self) -> Searcher:
        """One whose rows can be copied: damage in its file would otherwise be saved under fresh checksums."""
        return self._searcher()

    def _as_source(self, name: str) -> Any:
        from jlann._search.contents import source_of

        return source_of(self._checked_searcher(), self.metric, name)

    def _get(self, ids: Any, in_form: Callable[[Any], Any] = lambda rows: rows) -> Any:
        searcher = self._searcher()
        if searcher.options.packed:
            return _looked_up(lambda ids: packed_rows(searcher, ids), ids, searcher)
        return _looked_up(lambda ids: in_form(searcher.get(ids)), ids, searcher)

    @property
    def ids(self) -> np.ndarray:
        """All ids, in the order in which they came: int64, or an object array of str."""
        return self._searcher().select(None)

    @property
    def dim(self) -> int:
        return self._options.dim

    @property
    def _options(self) -> Options:
        return self._searcher().options

    def __len__(self) -> int:
        return len(self._searcher())

    def __contains__(self, id: object) -> bool:
        try:
            ids, single = as_ids(id)
        except (TypeError, ValueError):
            return False
        searcher = self._searcher()
        return single and (ids.dtype == object) == (searcher.id_kind == "str") and bool(searcher.has(ids)[0])


def _looked_up(look_up: Callable[[np.ndarray], Any], ids: Any, searcher: Searcher) -> Any:
    """What some ids have, in their shape: a bare id, a list, or a list for each query, which may differ in length."""
    if isinstance(ids, Hits):
        raise TypeError("ids were expected, but these are whole results: pass their .ids")
    is_matrix = getattr(ids, "ndim", None) == 2 and not hasattr(ids, "columns")
    if not (is_matrix or (isinstance(ids, list | tuple) and ids and all(map(_is_list_of_ids, ids)))):
        ids, single = as_ids(ids, searcher.fields)
        found = look_up(ids)
        return found[0] if single and not is_sparse(found) else found
    ids = np.asarray(ids) if is_matrix else ids
    found = look_up(as_ids(ids.ravel() if is_matrix else [id for some in ids for id in some])[0])
    if isinstance(found, np.ndarray) and (is_matrix or len(set(map(len, ids))) == 1):
        return found.reshape(len(ids), ids.shape[1] if is_matrix else len(ids[0]), found.shape[1])
    return [found[start:stop] for start, stop in pairwise(accumulate(map(len, ids), initial=0))]


def _is_list_of_ids(value: Any) -> bool:
    return isinstance(value, list) or getattr(value, "ndim", None) == 1


def _knows_no_fields(searcher: Searcher) -> bool:
    """Whether an index has never had a row, so that it cannot tell a misspelt field from one that is still to come."""
    return not searcher.fields.schema and searcher.id_kind is None


def checked_filter(searcher: Searcher, where: Any) -> Filter | None:
    if where is None:
        return None
    return NOTHING if _knows_no_fields(searcher) and isinstance(where, dict) else parse(where, searcher.fields)


def checked_ids(searcher: Searcher, ids: Any) -> Ids:
    if isinstance(ids, range):
        return as_id_range(ids)
    return ids if ids is None or isinstance(ids, Subset) else as_ids(ids, searcher.fields)[0]


def _checked_page(
    searcher: Searcher, k: int, offset: Any, diversity: Any, group_by: Any, per_group: Any, fields: Any
) -> Page:
    offset, per_group = inputs.integer("offset", offset, 0, MAX_K), inputs.integer("per_group", per_group, 1, MAX_K)
    if group_by is None and per_group != 1:
        raise ValueError("per_group needs group_by, to name the field that makes the groups")
    is_blank = _knows_no_fields(searcher)
    if group_by is not None and not is_blank:
        groups.check_field(searcher.fields, group_by)
    names = [] if is_blank else searcher.fields.chosen(fields)
    return Page(k, offset, _share("diversity", diversity), group_by, per_group, names)


def _share(name: str, value: Any) -> float:
    if not 0 <= (share := inputs.real(name, value)) <= 1:
        raise ValueError(f"{name} must be from 0 to 1, not {share}")
    return share


def _with_id(ids: Ids, one: np.ndarray) -> np.ndarray:
    others = None if ids is None else written_out(ids)
    return one if others is None or others.dtype != one.dtype else np.concatenate([others, one])


def _checked_id_lists(searcher: Searcher, name: str, ids: Any, queries: int) -> Ids | list[Ids]:
    if not is_id_lists(ids, Subset):
        return checked_ids(searcher, ids)
    if len(ids) != queries:
        raise ValueError(f"{name} needs a list of ids for each query, but has {len(ids):,} for {queries:,}")
    if integers := as_int_lists(ids):
        return [*integers]
    lists: list[Ids] = []
    for number, one in enumerate(ids):
        if one is None or isinstance(one, Subset | range):
            lists.append(checked_ids(searcher, one))
            continue
        checked, single = as_ids(one, searcher.fields)
        if single:
            raise TypeError(f"{name} has lists of ids, one for each query, but at position {number} is {one!r:.60}")
        lists.append(checked)
    return lists


def _checked_scope(
    searcher: Searcher, allow: Any, exclude: Any, where: Any, queries: int
) -> tuple[Ids | list[Ids], Ids | list[Ids], Filter | list[Filter | None] | None]:
    allow = _checked_id_lists(searcher, "allow", allow, queries)
    exclude = _checked_id_lists(searcher, "exclude", exclude, queries)
    if not isinstance(where, list | tuple):
        return allow, exclude, checked_filter(searcher, where)
    if len(where) != queries:
        raise ValueError(
            f"a list of filters needs one for each query, but has {len(where):,} for {queries:,}: "
            '{"$and": filters} joins them into one'
        )
    checked = {key: checked_filter(searcher, one) for key, one in {id(one): one for one in where}.items()}
    return allow, exclude, [checked[id(one)] for one in where]
