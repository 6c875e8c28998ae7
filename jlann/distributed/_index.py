"""The public face of a sharded index: it checks arguments, asks the workers, and merges what they say."""

import os
import warnings
from collections import ChainMap
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from jlann._base import inputs
from jlann._base.threads import thread_count
from jlann._file.container import PathLike
from jlann._fitting.options import Options
from jlann._index import Hits, evaluation, graph, groups, hints
from jlann._index.graph import Stored
from jlann._index.ids import IdMap, as_ids
from jlann._index.planning import DEFAULT_RECALL, Request
from jlann._index.radius import Find, checked_radius
from jlann._index.searchable import batch_of, check_filter_count, is_one_each
from jlann._index.subset import Subset
from jlann._metadata import Fields
from jlann._metadata.filters import NOTHING, Filter, parse
from jlann._read import ReadOptions, unpack_queries
from jlann._stages.common import bitmap
from jlann._stages.common.cells import NO_CELLS
from jlann.distributed import _build, _mapped, _questions, _sources
from jlann.distributed._cluster import Cluster, ThisProcess
from jlann.distributed._manifest import Manifest

_MESSAGE_NUMBERS = 1 << 21  # in the queries that are sent at once, and in a worker's answers to them


class ShardedIndex:
    """A read-only index in a folder of shards, each an ordinary index file, that Dask's workers build and search.

    Make one with `build` or `open`. Their `client` is a `dask.distributed.Client` or a scheduler's address. Left out,
    it is Dask's default client if there is one, or else a cluster on 127.0.0.1 that lasts until `close`.
    """

    __slots__ = ("_cluster", "_folder", "_manifest", "_threads")
    _cluster: Cluster | ThisProcess
    _folder: Path
    _manifest: Manifest
    _threads: int | None  # for each worker, where a call does not say

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("a ShardedIndex comes from ShardedIndex.build or ShardedIndex.open")

    @classmethod
    def _of(cls, folder: Path, manifest: Manifest, cluster: Cluster | ThisProcess) -> Self:
        index = cls.__new__(cls)
        index._folder, index._manifest, index._cluster = folder, manifest, cluster
        index._threads = None
        return index

    @classmethod
    def build(
        cls,
        source: Any,
        folder: PathLike,
        *,
        client: Any = None,
        shards: int | None = None,
        metric: str | None = None,
        ids: Any = None,
        metadata: Any = None,
        projection: str = "auto",
        reduce_to: int | None = None,
        buckets: str = "fitted",
        storage: str = "auto",
        links: bool | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool = False,
        dataset: str | None = None,
        id_column: str | None = None,
        vector_column: str | None = None,
        skip_columns: str | None = None,
    ) -> Self:
        """Index a source in `folder`, keeping the shards that an earlier build made from the same rows and options.

        source: a file or list of files (HDF5, .npy, Parquet and more), a folder of Parquet files, or a Dask array.
        folder: where the shards go. Every machine must have it, and the source's files, at the same path.
        shards: how many. Left out, one for each worker, or more if they would pass ten million rows each.
        metric: left out, the one that an HDF5 set names, or else "cosine".
        ids: left out, those of the source, or else its row numbers.
        metadata: fields for each row, as `Index.build` takes them. This process reads them all.
        threads: the most for one shard, and for the whole of a local cluster.

        The other options are those of `jlann.Index` and `jlann.read_vectors`.
        """
        shards = None if shards is None else inputs.integer("shards", shards, 1)
        threads = None if threads is None else thread_count(threads)
        path, cluster = _absolute(folder), Cluster(client, shards, threads)
        if not isinstance(source, _sources.Input):
            source = _sources.open_input(source, ReadOptions(id_column, vector_column, skip_columns, dataset))
            for note in source.notes:
                warnings.warn(note, stacklevel=2)
        if ids is not None:
            source.name_rows(ids)
        metric = (source.metric or "cosine") if metric is None else metric
        count, dim = source.vectors.shape
        options = Options.checked(dim, metric, projection, reduce_to, buckets, storage, seed, links)
        batch = batch_of(source.fields if metadata is None else metadata, count, single=False)
        try:
            manifest = _build.build(source, batch, path, options, shards, cluster, threads, progress)
            return cls._of(path, manifest, cluster)
        except BaseException:
            cluster.close()
            raise

    @classmethod
    def open(cls, folder: PathLike, client: Any = None) -> Self:
        """Open a finished build. A missing or damaged shard is an `IndexFileError`, now or when a worker maps it."""
        index = cls._open_here(folder)
        index._cluster = Cluster(client, len(index._manifest.shards))
        return index

    @classmethod
    def _open_here(cls, folder: PathLike) -> Self:
        """For the command line: the shards are searched by this process, which needs no Dask."""
        path = _absolute(folder)
        manifest = Manifest.read(path)
        manifest.check_shards(path)
        return cls._of(path, manifest, ThisProcess())

    def _use_threads(self, threads: int | None) -> None:
        self._threads = None if threads is None else thread_count(threads)

    def _verify_here(self) -> None:
        for number in range(len(self._manifest.shards)):
            _mapped.shard(self._folder, self._manifest, number)

    def _ask(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        shards = len(self._manifest.shards)
        return self._cluster.ask(partial(question, self._folder, self._manifest, *arguments), shards)

    def _ask_each(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Every shard's own answer, in the shards' order."""
        answers = ChainMap(*self._ask(_questions.of_each, partial(question, *arguments)))
        return [answers[number] for number in sorted(answers)]

    # Searching

    def search(
        self,
        queries: Any,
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
    ) -> Any:
        """The k nearest rows over all shards, as `Index.search` gives them.

        `recall` and `delta` are for the whole answer, `probes` is for each shard, and `threads` for each worker.
        """
        hints.check_queries_first("search", queries, "k", k)
        request = Request.checked(self._manifest.options, k, recall, probes, delta)
        rows, single = self._checked_queries(queries)
        if group_by is not None and len(self):
            groups.check_field(self._fields, group_by)
        settings = request._asdict() | self._filters(allow, exclude, where, rows.shape[0])
        settings |= {
            "delta": request.delta and request.delta / len(self._manifest.shards),  # any shard may be the one to miss
            "group_by": group_by,
            "threads": self._threads if threads is None else thread_count(threads),
        }
        if is_one_each(where):
            return self._lists(_questions.search_lists, rows, settings, request.k)
        if group_by is not None and rows.shape[0]:
            ids, distances = map(np.stack, zip(*self._lists(_questions.search_lists, rows, settings, k), strict=True))
        else:
            found = [
                _questions.nearest(self._ask(_questions.search, rows[some], settings), request.k)
                for some in self._messages(max(rows.shape[0], 1), request.k)
            ]
            ids, distances, _ = map(np.concatenate, zip(*found, strict=True))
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
        """All rows at most `radius` away, as `Index.within` gives them."""
        hints.check_queries_first("within", query, "radius", radius)
        recall = Request.checked(self._manifest.options, 1, recall).recall
        rows, single = self._checked_queries(query)
        settings = {"radius": checked_radius(radius, self.metric), "recall": recall, "threads": self._threads}
        hits = self._lists(
            _questions.within, rows, settings | self._filters(allow, exclude, where, rows.shape[0]), None
        )
        return hits[0] if single and not is_one_each(where) else hits

    def evaluate(self, queries: Any = None, k: int = 10, *, recall: float = DEFAULT_RECALL) -> dict[str, Any]:
        """Check `search` against exact search, as `Index.evaluate` does."""
        request = Request.checked(self._manifest.options, k, recall)
        if len(self) <= (queries is None):
            raise ValueError("there is nothing to evaluate: the index has too few rows")
        if queries is None:
            share = min(evaluation.MADE_QUERIES / len(self), 1)
            own, rows = map(np.concatenate, zip(*self._ask_each(_questions.sample, share), strict=True))
        else:
            rows = self._checked_queries(queries)[0]

        def distances(recall: float) -> np.ndarray:
            hits = self.search(rows, request.k + (queries is None), recall=recall)
            return (graph.without_own(own, *hits) if queries is None else hits)[1]

        return evaluation.recall_report(distances(request.recall), distances(1.0))

    def _checked_queries(self, queries: Any) -> tuple[Any, bool]:
        return inputs.as_rows(unpack_queries(queries, self._origin, self.dim), self.dim, "queries")

    def _filters(self, allow: Any, exclude: Any, where: Any, queries: int) -> dict[str, Any]:
        if is_one_each(where):
            check_filter_count(len(where), queries)
        where = list(map(self._checked_filter, where)) if is_one_each(where) else self._checked_filter(where)
        return {"allow": _filter(allow, self._fields), "exclude": _filter(exclude, self._fields), "where": where}

    def _checked_filter(self, where: Any) -> Filter | None:
        if where is None:
            return None
        return parse(where, self._fields) if len(self) else NOTHING

    def _messages(self, queries: int, k: int) -> list[slice]:
        step = max(1, _MESSAGE_NUMBERS // max(self.dim, min(k, len(self))))
        return [slice(start, start + step) for start in range(0, queries, step)]

    def _lists(self, question: Callable[..., Any], queries: Any, settings: dict[str, Any], k: int | None) -> list[Hits]:
        """Each query's `Hits`, where their lengths may differ."""
        hits, where = [], settings["where"]
        for some in self._messages(queries.shape[0], k or 1):
            own_settings = settings | {"where": where[some] if is_one_each(where) else where}
            answers = self._ask_each(question, queries[some], own_settings)
            hits += [_questions.merged(lists, k) for lists in zip(*answers, strict=True)]
        return hits

    # All rows at once

    def graph(self, k: int = 10, recall: float = DEFAULT_RECALL) -> Hits:
        """A row for each of `ids`: its k nearest other rows, in whichever shards they are."""
        k, recall, *_ = Request.checked(self._manifest.options, k, recall)
        ids, find, stored = self._by_position(graph.recall_with_self(k, recall))
        rows, distances = graph.neighbours(find, stored, np.arange(len(ids)), self.dim, k)
        return Hits(ids[rows], distances)

    def pairs(self, radius: float, recall: float = DEFAULT_RECALL) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair of rows at most `radius` apart, once, as `Index.pairs` gives them."""
        radius = checked_radius(radius, self.metric)
        ids, find, stored = self._by_position(Request.checked(self._manifest.options, 1, recall).recall)
        firsts, seconds, distances = graph.pairs(find, stored, np.arange(len(ids)), self.dim, radius)
        return ids[firsts], ids[seconds], distances

    def _by_position(self, recall: float) -> tuple[np.ndarray, Find, Stored]:
        """All ids, then a search and a source of vectors for which a row is a position among those."""
        ids = self.ids
        positions = IdMap(ids, len(ids), bitmap.EMPTY, len(ids), 0)

        def find(queries: Any, k: int) -> tuple[np.ndarray, np.ndarray]:
            hits = self.search(queries, min(k, len(ids)), recall=recall)
            return positions.find(hits.ids.ravel()).reshape(hits.ids.shape), hits.distances

        return ids, find, lambda rows: self.get(ids[rows])

    # Looking

    def get(self, ids: Any) -> np.ndarray:
        """The stored vectors as float32: 1-D for one bare id. An unknown id is a KeyError."""
        ids, single = as_ids(ids, self._fields)
        vectors = _collected(ids, self._ask_each(_questions.vectors, ids), np.empty((len(ids), self.dim), np.float32))
        return vectors[0] if single else vectors

    def metadata(self, ids: Any, fields: Any = None) -> Any:
        """A dict of each row's fields, as `Index.metadata` gives them."""
        ids, single = as_ids(ids, self._fields)
        answers = self._ask_each(_questions.records, ids, self._fields.chosen(fields))
        records = _collected(ids, answers, np.empty(len(ids), object)).tolist()
        return records[0] if single else records

    def select(self, where: Any) -> np.ndarray:
        """The ids of the rows that pass a filter, in the order of `ids`."""
        return np.concatenate(self._ask_each(_questions.select, self._checked_filter(where)))

    @property
    def _origin(self) -> dict[str, Any] | None:
        return self._manifest.origin

    @property
    def _fields(self) -> Fields:
        """Their names and kinds, without any rows."""
        return Fields(self._manifest.fields, NO_CELLS)

    def info(self) -> dict[str, Any]:
        """Settings and sizes, from the manifest alone."""
        manifest = self._manifest
        fields = self._fields.described()
        sizes = {"shards": len(manifest.shards), "file_bytes": sum(shard.size for shard in manifest.shards)}
        return {"count": manifest.count, **asdict(manifest.options), "ids": manifest.ids, **sizes, "fields": fields}

    @property
    def ids(self) -> np.ndarray:
        """All ids, shard by shard."""
        return self.select(None)

    @property
    def dim(self) -> int:
        return self._manifest.options.dim

    @property
    def metric(self) -> str:
        return self._manifest.options.metric

    def __len__(self) -> int:
        return self._manifest.count

    def __contains__(self, id: object) -> bool:
        try:
            ids, single = as_ids(id)
        except (TypeError, ValueError):
            return False
        kind = "str" if ids.dtype == object else "int"
        return (
            single and kind == self._manifest.ids and any(len(at) for at, _ in self._ask_each(_questions.vectors, ids))
        )

    def close(self) -> None:
        """Stop the cluster or connection that this index started, if any. A client that was passed in stays open."""
        self._cluster.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __reduce__(self) -> Any:
        """A pickle holds the folder's path only."""
        return type(self).open, (str(self._folder),)

    def __repr__(self) -> str:
        return (
            f"<jlann.distributed.ShardedIndex of {len(self):,} vectors in {len(self._manifest.shards):,} shards, "
            f"dim={self.dim}, metric={self.metric!r}>"
        )


ShardedIndex.__module__ = "jlann.distributed"


def _absolute(folder: PathLike) -> Path:
    """Workers have their own current folders. Links stay as they are: they may lead elsewhere on other machines."""
    if not os.fspath(folder):
        raise ValueError("the folder's name is empty")
    return Path(folder).absolute()


def _filter(ids: Any, fields: Fields) -> np.ndarray | None:
    if ids is None:
        return None
    return ids._ids if isinstance(ids, Subset) else as_ids(ids, fields)[0]


def _collected(ids: np.ndarray, answers: list[tuple[np.ndarray, Any]], out: np.ndarray) -> np.ndarray:
    """Put what each shard holds for some of the ids in their places."""
    known = np.zeros(len(ids), bool)
    for at, held in answers:
        out[at], known[at] = held, True
    if not known.all():
        raise KeyError(f"the id {ids.item(known.argmin())!r} is not in the index")
    return out
