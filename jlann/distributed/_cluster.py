"""Running functions on Dask's workers, any of which may die. Dask's client is made and kept here."""

import asyncio
import contextlib
import logging
import pickle
import threading
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from jlann._base.extras import require
from jlann._base.threads import thread_count
from jlann.distributed._activity import Activity
from jlann.distributed._local import local_cluster

ATTEMPTS = 5
"""Work that loses its worker this often is taken to be what kills it."""

Question = Callable[[Sequence[int], int], Any]
"""Answers for the shards with these numbers, on this many threads."""

_log = logging.getLogger("jlann")


class Cluster:
    """A user's client, or one that is made when first needed and closed with this object."""

    def __init__(self, client: Any, most_workers: int | None, cores: int | None = None) -> None:
        self._dask = require("distributed", "dask", "ShardedIndex")
        if client is None:
            with contextlib.suppress(ValueError):
                client = self._dask.default_client()
        if not (client is None or isinstance(client, str | self._dask.Client)):
            raise TypeError(f"client must be a dask.distributed.Client or a scheduler's address, not {client!r}")
        self._given = client
        self._most_workers = most_workers
        self._cores = thread_count(cores)
        self._client: Any = None
        self._starting = threading.Lock()
        self._owned = contextlib.ExitStack()
        self._owners: dict[int, str] = {}
        self._activity = Activity()
        weakref.finalize(self, self._owned.close)

    @property
    def client(self) -> Any:
        with self._starting:
            if self._client is None:
                target = self._given or self._owned.enter_context(self._start_local())
                if not isinstance(target, self._dask.Client):
                    target = self._connect(target)
                    self._owned.callback(target.close)
                self._client = target
            return self._client

    def _connect(self, target: Any) -> Any:
        """Dask leaves a client half open if it cannot use the address, and would wait for it at exit, then fail."""
        client = self._dask.Client.__new__(self._dask.Client)
        try:
            client.__init__(target, set_as_default=False)
        except (ValueError, TypeError) as error:
            client.status = "closed"
            raise ValueError(f"cannot use {target!r} as a scheduler's address: {error}") from error
        return client

    def _start_local(self) -> Any:
        workers = min(self._cores, self._most_workers or self._cores)
        return local_cluster(workers, self._cores // workers)

    def close(self) -> None:
        with self._starting:
            self._client = None
            self._owned.close()

    def workers(self) -> dict[str, int]:
        """Each worker's threads, by its address, once there is a worker."""
        while not (workers := self.client.nthreads()):
            _log.warning("the Dask cluster has no workers: waiting for one")
            self.client.submit(int, pure=False).result()  # an adaptive cluster starts a worker only for a task
        return workers

    def ask(self, question: Question, shards: int) -> list[Any]:
        """Have each worker answer for its own shards, and others answer for those of a worker that is lost.

        This is one broadcast, not a task for each worker: tasks would send the question once each, and their messages
        wait in Dask's batches for longer than a search takes.
        """
        answers = []
        left = set(range(shards))
        lost: dict[str, Exception] = {}
        for attempt in range(ATTEMPTS):
            workers = self.workers()
            self._owners = owners = place(shards, sorted(workers.keys() - lost or workers), self._owners)
            shares: dict[str, list[int]] = {}
            for shard in sorted(left):
                shares.setdefault(owners[shard], []).append(shard)
            with self._activity.shown(self.client, shares) if self._given else contextlib.nullcontext():
                replies = self.client.run(_answer, question, shares, workers=list(shares), on_error="return")
            for worker, reply in replies.items():
                if isinstance(reply, OSError):  # the connection's: those of the question come pickled
                    lost[worker] = reply
                else:
                    answers.append(_unless_error(pickle.loads(_unless_error(reply))))
                    left.difference_update(shares[worker])
            if not left:
                return answers
            time.sleep(0.1 * 2**attempt)  # for the scheduler to notice
        raise ConnectionError(f"no worker could answer for shard {min(left)} in {ATTEMPTS} attempts: {lost}")

    def run(self, calls: Sequence[tuple[Any, ...]], finished: Callable[[Any], Any] = lambda result: None) -> list[Any]:
        """The result of each ``(function, *arguments)``, run as a task. An argument may be a Dask delayed."""
        results: dict[int, Any] = {}
        for _ in range(ATTEMPTS):
            left = [number for number in range(len(calls)) if number not in results]
            with self._submitted([calls[number] for number in left]) as futures:
                numbers = {future.key: number for future, number in zip(futures, left, strict=True)}
                for future in self._dask.as_completed(futures, loop=self.client.loop):
                    with contextlib.suppress(self._dask.KilledWorker):
                        result = results[numbers[future.key]] = _unless_error(future.result())
                        finished(result)
            if len(results) == len(calls):
                return [results[number] for number in range(len(calls))]
        raise ChildProcessError("workers keep dying, perhaps for lack of memory: more shards need less of it each")

    @contextlib.contextmanager
    def _submitted(self, calls: Sequence[tuple[Any, ...]]) -> Iterator[list[Any]]:
        delayed = require("dask", "dask", "ShardedIndex").delayed
        tasks = [
            delayed(partial(_or_error, function), name="jlann")(*arguments, dask_key_name=f"jlann-{uuid.uuid4().hex}")
            for function, *arguments in calls
        ]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # of ids, which have no other way to go
            futures = self.client.compute(tasks)
        try:
            yield futures
        finally:
            for future in futures:
                future.release()


class ThisProcess:
    """Stands in for a cluster where starting one would take longer than the work."""

    def ask(self, question: Question, shards: int) -> list[Any]:
        return [question(range(shards), thread_count(None))]

    def close(self) -> None:
        """There is nothing to stop."""


def place(shards: int, workers: Sequence[str], before: Mapping[int, str]) -> dict[int, str]:
    """Spread shards evenly, and move few: a shard's pages are in the memory of the machine that had it before."""
    owners: dict[int, str] = {}
    load = dict.fromkeys(workers, 0)
    for limit in (shards // len(workers), -(-shards // len(workers))):
        for shard, worker in before.items():
            if shard not in owners and load.get(worker, limit) < limit:
                owners[shard] = worker
                load[worker] += 1
        for shard in range(shards):
            if shard not in owners and load[idlest := min(load, key=load.__getitem__)] < limit:
                owners[shard] = idlest
                load[idlest] += 1
    return owners


async def _answer(question: Question, shares: Mapping[str, list[int]], dask_worker: Any) -> bytes:
    """Runs in a worker's event loop, which must stay free for its heartbeat."""
    work = partial(_or_error, question, shares[dask_worker.address], dask_worker.state.nthreads)
    return pickle.dumps(await asyncio.to_thread(work), pickle.HIGHEST_PROTOCOL)


def _or_error(function: Callable[..., Any], *arguments: Any) -> Any:
    """A fault of the input or the files is handed back as a value, or the worker would log it as its own crash."""
    try:
        return function(*arguments)
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        return error


def _unless_error(result: Any) -> Any:
    if isinstance(result, BaseException):
        raise result
    return result
