"""Which rows of the source go to which shard."""

from itertools import pairwise

import numpy as np

_LAPS = 8

Runs = list[range]
"""One shard's rows, as runs of consecutive ones."""


def deal(count: int, shards: int, metric: str) -> list[Runs]:
    """Cut the rows into runs, and deal them to the shards in turn.

    A shard calibrates `recall=` with its own points as queries. Under cosine and l2, the queries whose answers it holds
    are near those points however the source is sorted, so one run will do. Under ip, the longest vectors answer
    queries from everywhere, so each shard gets runs from all over the source.
    """
    runs = shards * (max(1, min(_LAPS, count // shards)) if metric == "ip" else 1)
    ranges = [range(*bounds) for bounds in pairwise(count * run // runs for run in range(runs + 1))]
    return [ranges[shard::shards] for shard in range(shards)]


def rows(runs: Runs) -> np.ndarray:
    return np.concatenate([np.arange(run.start, run.stop, dtype=np.int64) for run in runs])
