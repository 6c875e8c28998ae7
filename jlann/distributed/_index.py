"""The public face of a sharded index."""

import os
import warnings
from collections.abc import Callable
from functools import wraps
from inspect import isfunction
from pathlib import Path
from typing import Any, Self

import numpy as np

from jlann._base import inputs
from jlann._base.threads import thread_count
from jlann._file.container import PathLike
from jlann._fitting.options import Options
from jlann._index import Index
from jlann._index.adding import Adding
from jlann._index.keywords import check_keywords, check_language
from jlann._index.searchable import Searchable
from jlann._index.sources import as_metadata, columns_named, metric_of, packing, settings
from jlann._index.writable import batch_of
from jlann._read import ReadOptions, unpack_queries
from jlann._saved.load import load
from jlann._search import evaluation
from jlann._search.searcher import Searcher
from jlann._segment.request import DEFAULT_RECALL
from jlann.distributed import _build, _questions, _sources
from jlann.distributed._cluster import Cluster, ThisProcess
from jlann.distributed._folder import Folder
from jlann.distributed._shards import Shards


class ShardedIndex(Adding):
    """An index in a folder of shards, which Dask's workers build, search and change.

    A change is on disk when its call returns, in all its shards or in none. Each call sees the latest changes.

    Make one with `build` or `open`. Their `client` is a `dask.distributed.Client` or a scheduler's address. Left out,
    it is Dask's default client if there is one, or else a cluster on 127.0.0.1 that lasts until `close`.
    """

    __slots__ = ("_folder", "_own_threads")
    _TYPE, _loaded = Index._TYPE, Index._loaded  # for an index that is given as rows
    _folder: Folder
    _own_threads: int | None  # for each worker, where a call does not say

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("a ShardedIndex comes from ShardedIndex.build or ShardedIndex.open")

    @classmethod
    def _of(cls, folder: Path, cluster: Cluster | ThisProcess) -> Self:
        index = cls.__new__(cls)
        index._folder, index._own_threads = Folder(folder, cluster), None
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
        packed: bool | None = None,
        projection: str = "auto",
        reduce_to: int | None = None,
        buckets: str = "fitted",
        storage: str = "auto",
        memory: int | str | None = None,
        links: bool | None = None,
        keywords: Any = None,
        language: str | None = None,
        seed: int = 0,
        description: str | None = None,
        threads: int | None = None,
        progress: bool = False,
        dataset: str | None = None,
        id_column: str | None = None,
        vector_column: str | None = None,
        skip_columns: str | None = None,
    ) -> Self:
        """Index a source in `folder`, keeping the shards that an earlier build made from the same rows and options.

        source: one or more files (HDF5, .npy, Parquet and more), a folder of Parquet files, a Dask array, or whatever
            else `Index.build` takes.
        folder: where the shards go. Every machine must have it, and the source's files, at the same path.
        shards: how many. Left out, one for each worker, or more if they would pass ten million rows each.
        metric: left out, the one that an index or an HDF5 set names, or else "cosine".
        ids: left out, those of the source, or else its row numbers.
        metadata: fields for each row, as `Index.build` takes them. This process reads them all.
        memory: the budget of each shard.
        threads: the most for one shard, and for the whole of a local cluster.

        The other options are those of `jlann.Index` and `jlann.read_vectors`.
        """
        shards = None if shards is None else inputs.integer("shards", shards, 1)
        threads = None if threads is None else thread_count(threads)
        path, cluster = _absolute(folder), Cluster(client, shards, threads)
        if not isinstance(source, _sources.Input):
            with as_metadata():
                reading = ReadOptions(id_column, vector_column, skip_columns, dataset)
                source = _sources.open_input(source, reading, columns_named(metadata), _load, bool(packed))
            for note in source.notes:
                warnings.warn(note, stacklevel=2)
        if ids is not None:
            source.name_rows(ids)
        metric = metric_of(source, metric)
        packed = packing(source, metric, packed)
        count, dim = source.vectors.shape[0], source.vectors.shape[1] * (8 if packed else 1)
        own = settings(source, description=description, keywords=keywords, language=language)
        options = Options.checked(
            dim, metric, projection, reduce_to, buckets, storage, seed, links, packed=packed, memory=memory, **own
        )
        batch = batch_of(
            source.fields if metadata is None or columns_named(metadata) else metadata, count, single=False
        )
        check_language(options)
        check_keywords(options, batch, count)
        try:
            _build.build(source, batch, path, options, shards, cluster, threads, progress)
            return cls._of(path, cluster)
        except BaseException:
            cluster.close()
            raise

    @classmethod
    def open(cls, folder: PathLike, client: Any = None) -> Self:
        """Open a finished build. A missing or damaged shard is an `IndexFileError`, now or when a worker maps it."""
        index = cls._open_here(folder)
        index._folder.cluster = Cluster(client, len(index._shards.manifest.shards))
        return index

    @classmethod
    def _open_here(cls, folder: PathLike) -> Self:
        """For the command line: the shards are searched by this process, which needs no Dask."""
        index = cls._of(path := _absolute(folder), ThisProcess())
        index._folder.reading(lambda: index._shards.manifest.check_shards(path))
        return index

    @property
    def _shards(self) -> Shards:
        return self._folder.now()

    @property
    def _writer(self) -> Folder:
        return self._folder

    def _searcher(self) -> Shards:
        return self._shards

    def _threads(self, threads: int | None) -> int | None:
        return self._own_threads if threads is None else thread_count(threads)

    def _use_threads(self, threads: int | None) -> None:
        self._own_threads = None if threads is None else thread_count(threads)

    def _verify_here(self) -> None:
        self._folder.reading(lambda: self._shards.ask_each(_questions.has, np.zeros(0, np.int64)))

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
        return self._search(queries, (k, recall, probes, delta), (allow, exclude, where), group_by, threads)

    def _made_queries(self, searcher: Shards) -> list[evaluation.Queries]:
        share = min(evaluation.MADE_QUERIES / len(searcher), 1)
        own, rows = map(np.concatenate, zip(*searcher.ask_each(_questions.sample, share), strict=True))
        return [evaluation.Queries(rows, own)]

    def _checked_queries(self, searcher: Searcher, queries: Any) -> tuple[Any, bool]:
        return searcher.options.checked_queries(unpack_queries(queries, searcher.origin, searcher.options.width))

    # Looking

    def get(self, ids: Any) -> np.ndarray:
        """The stored vectors as float32: 1-D for a bare id, 3-D for a batch's ids. An unknown id is a KeyError."""
        return self._get(ids)

    @property
    def ids(self) -> np.ndarray:
        """All ids, shard by shard: int64, or an object array of str."""
        return self.select(None)

    @property
    def _origin(self) -> dict[str, Any] | None:
        return self._shards.origin

    def info(self) -> dict[str, Any]:
        """Settings and sizes, from the manifest alone."""
        manifest, fields = (shards := self._shards).manifest, shards.fields.described()
        sizes = {"shards": len(manifest.shards), "file_bytes": sum(one.size + one.log_size for one in manifest.shards)}
        options = manifest.options.info()
        return {
            "format": manifest.format,
            "count": manifest.count,
            **options,
            "ids": manifest.ids,
            **sizes,
            "fields": fields,
        }

    @property
    def metric(self) -> str:
        return self._shards.manifest.options.metric

    def close(self) -> None:
        """Stop the cluster or connection that this index started, if any. A client that was passed in stays open."""
        self._folder.cluster.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __reduce__(self) -> Any:
        """A pickle holds the folder's path only."""
        return type(self).open, (str(self._folder.folder),)

    def __repr__(self) -> str:
        shards = len(self._shards.manifest.shards)
        return (
            f"<jlann.distributed.ShardedIndex of {len(self):,} vectors in {shards:,} shards, "
            f"dim={self.dim}, metric={self.metric!r}>"
        )


ShardedIndex.__module__ = "jlann.distributed"


def _patient(call: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(call)
    def patient(self: ShardedIndex, *arguments: Any, **options: Any) -> Any:
        return self._folder.reading(lambda: call(self, *arguments, **options))

    return patient


# Every call that only reads starts again if a writer takes its files away.
for _name in ("search", "get", "__contains__", *(name for name in vars(Searchable) if not name.startswith("_"))):
    if isfunction(_call := getattr(ShardedIndex, _name)):
        setattr(ShardedIndex, _name, _patient(_call))


def _load(path: str) -> Any:
    return ShardedIndex._open_here(path) if os.path.isdir(path) else load(path)


def _absolute(folder: PathLike) -> Path:
    """Workers have their own current folders. Links stay as they are: they may lead elsewhere on other machines."""
    if not os.fspath(folder):
        raise ValueError("the folder's name is empty")
    return Path(folder).absolute()
