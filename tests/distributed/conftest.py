"""One cluster of two worker processes for all tests, and one index on it."""

import numpy as np
import pytest
from oracle import clustered

from jlann.distributed import ShardedIndex
from jlann.distributed._local import local_cluster


@pytest.fixture(scope="package")
def cluster():
    distributed = pytest.importorskip("distributed")
    with local_cluster(2, 1) as local, distributed.Client(local, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2, timeout=60)  # a killed worker is replaced
    return cluster


@pytest.fixture(scope="package")
def vectors():
    return clustered(30_000, 32)


@pytest.fixture(scope="package")
def queries():
    return clustered(200, 32, seed=1)


@pytest.fixture(scope="package")
def source(vectors, tmp_path_factory):
    np.save(path := tmp_path_factory.mktemp("source") / "vectors.npy", vectors)
    return path


@pytest.fixture(scope="package")
def folder(cluster, source, tmp_path_factory):
    ShardedIndex.build(source, path := tmp_path_factory.mktemp("shards"), client=cluster, shards=3, metric="l2")
    return path


@pytest.fixture
def index(client, folder):
    return ShardedIndex.open(folder, client=client)
