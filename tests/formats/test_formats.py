"""Files saved by each format version, one folder a version. They must open for ever: never make them again."""

import hashlib
import json
from pathlib import Path

import numpy as np
import oracle
import pytest
from scipy import sparse

import jlann
from jlann import projections
from jlann._file import container
from jlann.distributed import ShardedIndex

FOLDERS = [Path(__file__).parent / str(version) for version in range(1, container.FORMAT)]


def saved(*names):
    return pytest.mark.parametrize(
        ("folder", "name"),
        [(folder, name) for folder in FOLDERS for name in names],
        ids=lambda item: getattr(item, "name", item),
    )


def dense(rows):
    return rows.toarray() if sparse.issparse(rows) else np.vstack(rows)


def assert_whole(index, folder, name):
    assert json.loads((folder / "contents.json").read_text())[name] == {
        "count": len(index),
        "metric": index.metric,
        "ids": hashlib.sha256(json.dumps(index.ids.tolist()).encode()).hexdigest(),
        "vectors": hashlib.sha256(dense(index.get(index.ids)).astype("<f4").tobytes()).hexdigest(),
    }


@saved("fitted", "banded", "simhash", "sparse", "small")
def test_an_index_opens_whole_and_its_codes_still_mean_the_same(folder, name):
    index = jlann.load(folder / f"{name}.jlann", mmap=False)
    assert_whole(index, folder, name)
    vectors, rows = dense(index.get(index.ids)), {name: row for row, name in enumerate(index.ids.tolist())}
    for effort in ({"recall": 0.95}, {"probes": 25}):
        found = np.vectorize(rows.get)(index.search(vectors[:200], **effort).ids)
        assert oracle.recall_of(found, oracle.distances(vectors, vectors[:200], index.metric)) >= 0.9
    moved = index.upsert(vectors[:1] * 1000, index.ids[-1:])
    assert moved[0] in index.search(vectors[0] * 1000, 2).ids


@saved("sets")
def test_an_index_of_sets_opens_whole(folder, name):
    index = jlann.load(folder / f"{name}.jlann", mmap=False)
    assert_whole(index, folder, name)
    documents = index.get(index.ids)
    table = np.array([[-(query @ other.T).max(axis=1).sum() for other in documents] for query in documents[:40]])
    assert not index.explain(documents[0], recall=0.9)["exact"]
    assert oracle.recall_of(index.search(documents[:40], recall=0.9).ids, table) >= 0.85


@saved("shards")
def test_a_folder_of_shards_opens_whole(folder, name):
    with ShardedIndex.open(folder / name) as index:
        assert_whole(index, folder, name)
        assert index.search(index.get(index.ids), 1).ids.ravel().tolist() == index.ids.tolist()


@saved(*projections.NAMES)
def test_a_saved_projection_is_the_same_map(folder, name):
    with np.load(folder / "projections.npz") as file:
        arrays = {key.partition(":")[2]: file[key] for key in file if key.startswith(f"{name}:")}
        np.testing.assert_allclose(
            projections._restore(name, 16, 6, arrays).transform(file["rows"]), file[name], atol=1e-5
        )
