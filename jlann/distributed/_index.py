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
from jlann._index import Hits
from jlann._index.ids import as_ids
from jlann._index.planning import DEFAULT_RECALL, Request
from jlann._index.subset import Subset
from jlann._read import ReadOptions
from jlann.distributed import _build, _mapped, _questions, _sources
from jlann.distributed._cluster import Cluster, ThisProcess
from jlann.distributed._manifest import Manifest

_MESSAGE_NUMBERS = 1 << 21  # in the queries that are sent at once, and in a worker's answers to them


class ShardedIndex:
    """A read-only index in a folder of shards, each an ordinary index file, that Dask's workers build and search.

    Make one with `build` or `open`. Their `client` is a `dask.distributed.Client` or a scheduler's address. Left out,
    it is Dask's default client if there is one, or else a cluster on 127.0.0.1 that lasts until `close`.
    """

    __slots__ = ("_cluster", "_folder", "_manifest")
    _cluster: Cluster | ThisProcess
    _folder: Path
    _manifest: Manifest

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError("a ShardedIndex comes from ShardedIndex.build or ShardedIndex.open")

    @classmethod
    def _of(cls, folder: Path, manifest: Manifest, cluster: Cluster | ThisProcess) -> Self:
        index = cls.__new__(cls)
        index._folder, index._manifest, index._cluster = folder, manifest, cluster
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
        projection: str = "auto",
        reduce_to: int | None = None,
        buckets: str = "fitted",
        storage: str = "auto",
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
        options = Options.checked(source.vectors.shape[1], metric, projection, reduce_to, buckets, storage, seed)
        try:
            return cls._of(path, _build.build(source, path, options, shards, cluster, threads, progress), cluster)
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

    def _verify_here(self) -> None:
        for number in range(len(self._manifest.shards)):
            _mapped.shard(self._folder, self._manifest, number)

    def _ask(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        shards = len(self._manifest.shards)
        return self._cluster.ask(partial(question, self._folder, self._manifest, *arguments), shards)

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
        threads: int | None = None,
    ) -> Hits:
        """The k nearest points over all shards, as `Index.search` gives them.

        `recall` and `delta` are for the whole answer, `probes` is for each shard, and `threads` for each worker.
        """
        request = Request.checked(self._manifest.options, k, recall, probes, delta)
        rows, single = inputs.as_rows(queries, self.dim, "queries")
        settings = request._asdict() | {
            "delta": request.delta and request.delta / len(self._manifest.shards),  # any shard may be the one to miss
            "allow": _filter(allow),
            "exclude": _filter(exclude),
            "threads": None if threads is None else thread_count(threads),
        }
        step = max(1, _MESSAGE_NUMBERS // max(self.dim, min(request.k, len(self))))
        found = [
            _questions.nearest(self._ask(_questions.search, rows[start : start + step], settings), request.k)
            for start in range(0, max(rows.shape[0], 1), step)
        ]
        ids, distances, _ = map(np.concatenate, zip(*found, strict=True))
        return Hits(ids[0], distances[0]) if single else Hits(ids, distances)

    def get(self, ids: Any) -> np.ndarray:
        """The stored vectors as float32: 1-D for one bare id. An unknown id is a KeyError."""
        ids, single = as_ids(ids)
        vectors = np.empty((len(ids), self.dim), np.float32)
        known = np.zeros(len(ids), bool)
        for answer in self._ask(_questions.vectors, ids):
            for at, held in answer:
                vectors[at], known[at] = held, True
        if not known.all():
            raise KeyError(f"the id {ids.item(known.argmin())!r} is not in the index")
        return vectors[0] if single else vectors

    def info(self) -> dict[str, Any]:
        """Settings and sizes, from the manifest alone."""
        manifest = self._manifest
        sizes = {"shards": len(manifest.shards), "file_bytes": sum(shard.size for shard in manifest.shards)}
        return {"count": manifest.count, **asdict(manifest.options), "ids": manifest.ids, **sizes}

    @property
    def ids(self) -> np.ndarray:
        """All ids, shard by shard."""
        held = ChainMap(*self._ask(_questions.ids))
        return np.concatenate([held[number] for number in sorted(held)])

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
        return single and kind == self._manifest.ids and any(self._ask(_questions.vectors, ids))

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


def _filter(ids: Any) -> np.ndarray | None:
    if ids is None:
        return None
    return ids._ids if isinstance(ids, Subset) else as_ids(ids)[0]
