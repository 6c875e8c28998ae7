import numpy as np
import pytest

from jlann._read import ReadOptions, open_vectors


@pytest.fixture
def x():
    return np.random.default_rng(0).normal(size=(12, 5)).astype(np.float32)


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file of some name, and return its path."""

    def write(name, content):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def read():
    """Open files, and return the vectors as an array, the ids as a list, and the notes as one string."""

    def read(path, **options):
        source = open_vectors(path, ReadOptions(**options))
        ids = None if source.ids is None else source.ids.tolist()
        return np.asarray(source.vectors, np.float32), ids, "\n".join(source.notes)

    return read
