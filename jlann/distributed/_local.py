"""The cluster of a user who brings none: worker processes on this machine, reachable from it alone."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from jlann._base.extras import require

_GRACE_SECONDS = 1
# A terminal sends Ctrl-C to the workers too, but it is the client's to act on.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"


@contextlib.contextmanager
def local_cluster(workers: int, threads_each: int) -> Iterator[Any]:
    with require("distributed", "dask", "ShardedIndex").LocalCluster(
        host="127.0.0.1",
        n_workers=workers,
        threads_per_worker=threads_each,
        memory_limit=0,  # Dask would count mapped shards as memory in use, and restart their workers
        dashboard_address="127.0.0.1:0",  # where the scheduler's health pages go; it serves no dashboard
        scheduler_kwargs={"dashboard": False},
        preload=[_IGNORE_CTRL_C],
        silence_logs=logging.CRITICAL,
    ) as cluster:
        try:
            yield cluster
        finally:
            if cluster.status.name == "running":
                cluster.sync(_stop, list(cluster.workers.values()))


async def _stop(nannies: list[Any]) -> None:
    """Do not wait for a shard that nobody wants any more: its file appears whole or not at all."""
    await asyncio.gather(*(nanny.close(timeout=_GRACE_SECONDS) for nanny in nannies), return_exceptions=True)
