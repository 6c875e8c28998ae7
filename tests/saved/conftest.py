import functools
import pickle

import numpy as np
import oracle
import pytest

import jlann


@functools.cache
def _fitted():
    return pickle.dumps(jlann.Index.build(oracle.clustered(3000, 16), "l2"))


@pytest.fixture
def fitted():
    """A new copy of an index that is large enough for buckets."""
    return pickle.loads(_fitted())


@pytest.fixture
def path(tmp_path):
    """The file of an index in which row i is four times the number i + 0.5."""
    jlann.Index.build(np.arange(100).repeat(4).reshape(-1, 4) + 0.5, "l2").save(tmp_path / "docs.jlann")
    return tmp_path / "docs.jlann"


@pytest.fixture
def held():
    """What an index holds, as a dict."""
    return lambda index: dict(zip(index.ids.tolist(), index.get(index.ids).tolist(), strict=True))


@pytest.fixture
def short_log(monkeypatch):
    """Write a checkpoint after a few records."""
    monkeypatch.setattr("jlann._collection.policy._FEWEST_LOG_BYTES", 500)
