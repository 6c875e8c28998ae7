"""Looking for an id that two shards share, when no one machine can hold all the ids."""

import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from jlann._read.ids import refuse_repeats
from jlann._saved.load import load
from jlann.distributed import _layout
from jlann.distributed._cluster import Cluster
from jlann.distributed._manifest import Manifest

IDS_PER_TASK = 20_000_000


def refuse(
    cluster: Cluster, folder: Path, manifest: Manifest, layout: list[_layout.Runs], locate: Callable[[int], str]
) -> None:
    """Each task takes the ids of all shards that hash to its number, so equal ids meet in one task."""
    shards = {folder / shard.file: runs for shard, runs in zip(manifest.shards, layout, strict=True)}
    tasks = -(-manifest.count // IDS_PER_TASK) if len(shards) > 1 else 0
    cluster.run([(partial(_check, shards, locate, task, tasks),) for task in range(tasks)])


def _check(shards: dict[Path, _layout.Runs], locate: Callable[[int], str], task: int, tasks: int) -> None:
    ids, rows = [], []
    for path, runs in shards.items():
        held = load(path).ids
        chosen = _hashes(held) % tasks == task
        ids.append(held[chosen])
        rows.append(_layout.rows(runs)[chosen])
    refuse_repeats(np.concatenate(ids), lambda at: locate(int(np.concatenate(rows)[at])))


def _hashes(ids: np.ndarray) -> np.ndarray:
    """The same in every process, which Python's hash of a string is not."""
    if ids.dtype == object:
        return np.fromiter((zlib.crc32(id.encode("utf-8", "surrogatepass")) for id in ids), np.int64, len(ids))
    return (ids.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)
