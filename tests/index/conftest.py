import functools
import pickle

import oracle
import pytest

import jlann


@functools.cache
def _built(metric, buckets):
    return pickle.dumps(jlann.Index.build(oracle.clustered(20_000, 96), metric, buckets=buckets))


@pytest.fixture(scope="session")
def vectors():
    return oracle.clustered(20_000, 96)


@pytest.fixture(scope="session")
def queries():
    return oracle.clustered(500, 96, seed=1)


@pytest.fixture(params=["fitted", "simhash"])
def buckets(request):
    return request.param


@pytest.fixture
def built(buckets):
    """A new copy of an index of `vectors`, by metric."""
    return lambda metric="l2": pickle.loads(_built(metric, buckets))
