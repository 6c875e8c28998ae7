"""A sharded index on Dask workers: how the build scales, and what the cluster adds to a search."""

import argparse
import contextlib
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jlann
from bench import sets
from bench.dataset import Dataset
from bench.report import describe, figure, machine, ratio, say, section
from bench.timing import duration, in_turns, latency, timed
from jlann._base.extras import require
from jlann.distributed import ShardedIndex
from jlann.distributed._local import local_cluster

K = 10
Rows = list[dict[str, Any]]


@contextlib.contextmanager
def cluster(workers: int, data: Dataset, scratch: Path) -> Iterator[Any]:
    """Worker processes of one thread each, which have loaded their kernels."""
    dask = require("distributed", "dask", "this benchmark")
    with local_cluster(workers, 1) as local, dask.Client(local, set_as_default=False) as client:
        folder, rows = scratch / f"warm-up-{workers}", data.train[: 10_000 * workers]
        ShardedIndex.build(rows, folder, client=client, metric=data.metric).search(data.test[:100])
        yield client


def building(source: Path, data: Dataset, clients: dict[int, Any], shards: int, rounds: int) -> Rows:
    """From the source file to the manifest, into an empty folder. Each worker has one thread."""

    def build(client: Any) -> float:
        with tempfile.TemporaryDirectory() as folder:
            return timed(lambda: ShardedIndex.build(source, folder, client=client, shards=shards, metric=data.metric))[
                0
            ]

    seconds = in_turns({workers: partial(build, client) for workers, client in clients.items()}, rounds)
    return [
        {"workers": workers, "seconds": taken, "speed-up": figure(ratio(seconds[1], taken), "×")}
        for workers, taken in seconds.items()
    ]


def searching(index: ShardedIndex, folder: Path, data: Dataset) -> Rows:
    """Two workers of one thread, beside one process that searches the same files on two threads and merges."""
    shards = [jlann.load(path) for path in sorted(folder.glob("*.jlann"))]

    def in_process(queries: np.ndarray, recall: float) -> np.ndarray:
        found = [shard.search(queries, K, recall=recall, threads=2) for shard in shards]
        ids, distances = (np.concatenate(arrays, axis=-1) for arrays in zip(*found, strict=True))
        return np.take_along_axis(ids, distances.argsort(kind="stable")[..., :K], axis=-1)

    def on_workers(queries: np.ndarray, recall: float) -> np.ndarray:
        return index.search(queries, K, recall=recall).ids

    rows = []
    for recall in (0.9, 0.95, 0.99):
        ways = {"one process": partial(in_process, recall=recall), "two workers": partial(on_workers, recall=recall)}
        found = {name: data.recall(search(data.test), K) for name, search in ways.items()}
        batch = in_turns({name: duration(partial(search, data.test)) for name, search in ways.items()}, 7)
        single = in_turns({name: latency(search, data.test[:50]) for name, search in ways.items()}, 2)
        rows += [
            {
                "recall=": str(recall),
                "searched by": name,
                f"recall@{K}": f"{found[name]:.3f}",
                f"batch of {len(data.test):,}, ms": 1e3 * batch[name],
                "against one process": figure(ratio(batch[name], batch["one process"]), "×"),
                "one query, ms": 1e3 * single[name],
            }
            for name in ways
        ]
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.sharded", description=__doc__)
    parser.add_argument("set", nargs="?", default="photosift", metavar="SET", help="(photosift)")
    parser.add_argument("--shards", type=int, default=4, metavar="N", help="(4)")
    parser.add_argument("--rows", type=int, metavar="N", help="index only the set's first N rows")
    parser.add_argument("--rounds", type=int, default=1, metavar="N", help="timed builds on each cluster (1)")
    args = parser.parse_args()
    data = Dataset.read(source := sets.fetch(args.set), 1000)

    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if args.rows:
            data, source = data.first_rows(args.rows), scratch / "rows.npy"
            np.save(source, data.train)
        say("starting the clusters")
        clients = {workers: stack.enter_context(cluster(workers, data, scratch)) for workers in (1, 2)}
        print(f"# {data.name} in {args.shards} shards\n\n{describe(machine())}\n")
        say("building")
        print(section(building, building(source, data, clients, args.shards, args.rounds)), flush=True)
        say("searching")
        folder = scratch / "index"
        index = ShardedIndex.build(source, folder, client=clients[2], shards=args.shards, metric=data.metric)
        print(section(searching, searching(index, folder, data)))
        print(f"The files take {index.info()['file_bytes'] / len(index):.0f} bytes a vector.")


if __name__ == "__main__":
    sets.run(main)
