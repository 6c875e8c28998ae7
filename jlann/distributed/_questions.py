"""What a worker is asked about its shards. A cluster supplies the last two arguments of `search` and `of_each`."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jlann._metadata.filters import Filter
from jlann._search.hits import Hits
from jlann._search.searcher import Question, SnapshotSearcher
from jlann.distributed import _mapped
from jlann.distributed._manifest import Manifest


class Found(NamedTuple):
    """A row of neighbours for each query."""

    ids: np.ndarray
    distances: np.ndarray
    shards: np.ndarray


class Listed(NamedTuple):
    """One query's neighbours in one shard, however many there are."""

    hits: Hits
    groups: list[Any] | None = None  # the value of each, in a search by groups


def _shard(folder: Path, manifest: Manifest, number: int) -> SnapshotSearcher:
    return SnapshotSearcher(_mapped.shard(folder, manifest, number))


def merged(lists: Sequence[Listed], k: int | None) -> Hits:
    """One query's k nearest of all the shards' lists, with each group once. Ties go to the earlier shard."""
    ids, distances = (np.concatenate(arrays) for arrays in zip(*(one.hits for one in lists), strict=True))
    order = np.argsort(distances, kind="stable")
    if lists[0].groups is not None:
        values, firsts = [value for one in lists for value in one.groups or ()], dict[Any, int]()
        for place in order.tolist():
            firsts.setdefault(values[place], place)
        order = np.fromiter(firsts.values(), np.int64)
    return Hits(ids[order[:k]], distances[order[:k]])


def nearest(found: Sequence[Found], k: int) -> Found:
    """The k nearest of them all. Ties go to the earlier shard, so the answer is the same whichever worker had which."""
    if len(found) == 1:
        return found[0]
    joined = Found(*(np.concatenate(arrays, axis=1) for arrays in zip(*found, strict=True)))
    order = np.lexsort((joined.shards, joined.distances))[:, :k]
    return Found(*(np.take_along_axis(array, order, axis=1) for array in joined))


def search(
    folder: Path, manifest: Manifest, queries: Any, question: Question, numbers: Sequence[int], threads: int
) -> Found:
    """Every shard is asked for all k at the full recall, since any one of them may hold the whole answer."""
    question = question._replace(threads=question.threads or threads)
    best: list[Found] = []
    for number in numbers:
        ids, distances = _shard(folder, manifest, number).search(queries, question)
        best = [nearest([*best, Found(ids, distances, np.full(ids.shape, number, np.int32))], question.request.k)]
    return best[0]


def of_each(
    folder: Path,
    manifest: Manifest,
    question: Callable[[SnapshotSearcher, int], Any],
    numbers: Sequence[int],
    threads: int,
) -> dict[int, Any]:
    """Each shard's own answer to one of the questions below, which take a shard and a number of threads last."""
    return {number: question(_shard(folder, manifest, number), threads) for number in numbers}


def search_lists(queries: Any, question: Question, shard: SnapshotSearcher, threads: int) -> list[Listed]:
    """For a search by groups, or with a filter or ids for each query."""
    question = question._replace(threads=question.threads or threads)
    is_one_each = question.has_lists
    lists = shard.search_each(queries, question) if is_one_each else list(map(Hits, *shard.search(queries, question)))
    if (name := question.group_by) is None:
        return list(map(Listed, lists))
    return [Listed(hits, shard.fields.values(name, shard.snapshot.rows_of(hits.ids))) for hits in lists]


def within(limit: float, queries: Any, question: Question, shard: SnapshotSearcher, threads: int) -> list[Listed]:
    return list(map(Listed, shard.within(queries, limit, question._replace(threads=question.threads or threads))))


def select(where: Filter | None, shard: SnapshotSearcher, threads: int) -> np.ndarray:
    return shard.select(where)


def has(wanted: np.ndarray, shard: SnapshotSearcher, threads: int) -> np.ndarray:
    return shard.has(wanted)


def vectors(wanted: np.ndarray, shard: SnapshotSearcher, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions in `wanted` of the ids that a shard has, and their vectors."""
    at = np.flatnonzero(shard.has(wanted))
    return at, shard.get(wanted[at])


def records(wanted: np.ndarray, names: list[str], shard: SnapshotSearcher, threads: int) -> tuple[np.ndarray, Any]:
    """As `vectors`, for their fields."""
    at = np.flatnonzero(shard.has(wanted))
    return at, shard.records(wanted[at], names)


def sample(share: float, shard: SnapshotSearcher, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """The ids and vectors of this share of the rows."""
    ids = np.random.default_rng(0).choice(shard.select(None), math.ceil(share * len(shard)), replace=False)
    return ids, shard.get(ids)
