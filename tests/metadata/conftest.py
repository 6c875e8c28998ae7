import pickle

import numpy as np
import oracle
import pytest

import jlann

ROWS = 12_000


@pytest.fixture(scope="package")
def vectors():
    return oracle.clustered(ROWS, 48)


@pytest.fixture(scope="package")
def queries():
    return oracle.clustered(120, 48, seed=1)


@pytest.fixture(scope="package")
def distances(vectors, queries):
    return oracle.distances(vectors, queries, "l2")


@pytest.fixture(scope="package")
def table(vectors):
    """`luck` is independent of the vectors, and `side` and `region` are tied to them."""
    rng = np.random.default_rng(0)
    return {
        "luck": rng.random(ROWS),
        "side": vectors[:, 0].argsort().argsort() / ROWS,
        "tenant": [f"t{number}" for number in rng.integers(0, 200, ROWS)],
        "region": oracle.distances(vectors[:300], vectors, "l2").argmin(axis=1),
    }


@pytest.fixture(scope="package")
def pickled(vectors, table):
    return pickle.dumps(jlann.Index.build(vectors, "l2", metadata=table))


@pytest.fixture
def index(pickled):
    return pickle.loads(pickled)
