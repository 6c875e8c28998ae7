"""Clusters that shrink or close when they see no tasks."""

import time

import pytest

from jlann.distributed import _activity
from jlann.distributed._cluster import Cluster

distributed = pytest.importorskip("distributed")


def slow_question(shards, threads):
    time.sleep(2.5)
    return list(shards)


@pytest.fixture
def empty_cluster(monkeypatch):
    monkeypatch.setattr(_activity, "RENEWAL_SECONDS", 0.5)
    addresses = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    settings = {"n_workers": 0, "threads_per_worker": 1, "scheduler_kwargs": {"dashboard": False, "idle_timeout": 1.2}}
    with distributed.LocalCluster(processes=False, **addresses, **settings) as cluster:
        cluster.scheduler.idle_timeout = None  # until a test is ready
        yield cluster


def test_an_adaptive_cluster_starts_a_worker_keeps_it_through_a_search_and_then_lets_it_go(empty_cluster):
    scheduler = empty_cluster.scheduler
    empty_cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=10)
    with distributed.Client(empty_cluster, set_as_default=False) as client:
        cluster = Cluster(client, None)
        workers = cluster.workers()
        scheduler.idle_timeout = 1.2
        assert cluster.ask(slow_question, 2) == [[0, 1]]
        scheduler.idle_timeout = None
        assert (scheduler.status.name, list(scheduler.workers)) == ("running", list(workers))
        deadline = time.monotonic() + 20
        while scheduler.workers and time.monotonic() < deadline:
            time.sleep(0.05)
        assert not scheduler.workers
