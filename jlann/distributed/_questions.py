"""What a worker is asked about its shards. Each function's last two arguments are those of a `Question`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jlann.distributed import _mapped
from jlann.distributed._manifest import Manifest


class Found(NamedTuple):
    """A row of neighbours for each query."""

    ids: np.ndarray
    distances: np.ndarray
    shards: np.ndarray


def nearest(found: Sequence[Found], k: int) -> Found:
    """The k nearest of them all. Ties go to the earlier shard, so the answer is the same whichever worker had which."""
    if len(found) == 1:
        return found[0]
    joined = Found(*(np.concatenate(arrays, axis=1) for arrays in zip(*found, strict=True)))
    order = np.lexsort((joined.shards, joined.distances))[:, :k]
    return Found(*(np.take_along_axis(array, order, axis=1) for array in joined))


def search(
    folder: Path, manifest: Manifest, queries: Any, settings: dict[str, Any], numbers: Sequence[int], threads: int
) -> Found:
    """Every shard is asked for all k at the full recall, since any one of them may hold the whole answer."""
    settings = {**settings, "threads": settings["threads"] or threads}
    best: list[Found] = []
    for number in numbers:
        ids, distances = _mapped.shard(folder, manifest, number).search(queries, **settings)
        best = [nearest([*best, Found(ids, distances, np.full(ids.shape, number, np.int32))], settings["k"])]
    return best[0]


def ids(folder: Path, manifest: Manifest, numbers: Sequence[int], threads: int) -> dict[int, np.ndarray]:
    return {number: _mapped.shard(folder, manifest, number).ids for number in numbers}


def vectors(
    folder: Path, manifest: Manifest, wanted: np.ndarray, numbers: Sequence[int], threads: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each shard that has some of these ids, their positions in `wanted` and their vectors."""
    held = []
    for number in numbers:
        index = _mapped.shard(folder, manifest, number)
        if len(at := np.flatnonzero(index._snapshot.ids.find(wanted) >= 0)):
            held.append((at, index.get(wanted[at])))
    return held
