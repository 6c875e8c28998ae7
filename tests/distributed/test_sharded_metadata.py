"""Shards answer as one index of the same rows does."""

import json

import numpy as np
import oracle
import pytest

import jlann
from jlann.distributed import ShardedIndex

ROWS, QUERIES = oracle.clustered(300, 8), oracle.clustered(6, 8, seed=1)
OPTIONS = {
    "metric": "l2",
    "ids": [f"r{i}" for i in range(300)],
    "links": False,
    "metadata": {"n": np.arange(300), "doc": [f"d{i % 7}" for i in range(300)], "early": [1] + [None] * 299},
}


@pytest.fixture(scope="module")
def both(cluster, tmp_path_factory):
    sharded = ShardedIndex.build(ROWS, tmp_path_factory.mktemp("fields"), client=cluster, shards=3, **OPTIONS)
    return sharded, jlann.Index.build(ROWS, **OPTIONS)


def plain(answer):
    return [plain(part) for part in answer] if isinstance(answer, list | tuple) else np.asarray(answer).tolist()


@pytest.mark.parametrize(
    "ask",
    [
        lambda index: index.search(QUERIES, where={"n": {"$in": {5: 0, 6: 0, 250: 0}.keys()}}),
        lambda index: index.search(QUERIES[0], where={"early": 1}),
        lambda index: index.search(QUERIES, 9, group_by="doc", where={"n": {"$gte": 90}}),
        lambda index: index.search(QUERIES[:3], 2, group_by="doc", where=[{"n": 3}, None, {"n": -1}]),
        lambda index: index.within(QUERIES, 4, where={"doc": "d1"}, exclude=["r1"]),
        lambda index: index.within(QUERIES[0], 4),
        lambda index: index.search(QUERIES[:2], 3, exclude=[[f"r{n}" for n in range(298)], ["r1"]]),
        lambda index: index.within(QUERIES[:2], 9, allow=[["r1", "r299"], []]),
        lambda index: index.select({"doc": "d2", "n": {"$lt": 120}}),
        lambda index: index.metadata(["r299", "r0"]),
        lambda index: index.metadata("r150", "doc"),
        lambda index: index.graph(3),
        lambda index: index.pairs(1.5),
        lambda index: index.duplicates(2.5),
        lambda index: index.evaluate(),
        lambda index: index.evaluate(QUERIES, 3),
        lambda index: [index.info()["fields"], index.info()["links"]],
    ],
)
def test_shards_agree_with_one_index(both, ask):
    assert plain(ask(both[0])) == plain(ask(both[1]))


def test_mistakes_are_named(both):
    with pytest.raises(ValueError, match="did you mean 'doc'"):
        both[0].search(QUERIES, where={"docs": "d1"})
    with pytest.raises(KeyError, match="r300"):
        both[0].metadata(["r0", "r300"])


def test_a_filter_is_not_taken_for_ids(both):
    sharded, where = both[0], {"doc": "d1"}
    for call in (
        lambda: sharded.search(QUERIES, exclude=where),
        lambda: sharded.within(QUERIES, 4, allow=where),
        lambda: sharded.get(where),
        lambda: sharded.metadata(where),
    ):
        with pytest.raises(TypeError, match="names fields or operators"):
            call()


def test_new_fields_make_new_shards_and_the_manifest_must_agree(client, tmp_path):
    for year in (2020, 2021):
        ShardedIndex.build(ROWS[:4], tmp_path, client=client, shards=2, metadata={"year": [year] * 4})
        assert ShardedIndex.open(tmp_path, client).metadata(3) == {"year": year}
    manifest = tmp_path / "jlann-shards.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"fields": {"year": "text"}}))
    with pytest.raises(jlann.IndexFileError, match="does not describe"):
        ShardedIndex.open(tmp_path, client).select({"year": "2021"})


def test_a_frames_queries_are_aligned_by_name(client, tmp_path):
    frame = pytest.importorskip("pandas").DataFrame(ROWS[:20, :3], columns=["x", "y", "z"])
    ShardedIndex.build(frame, tmp_path, client=client, shards=1, metric="l2")
    assert ShardedIndex.open(tmp_path, client).search(frame[["z", "x", "y"]], 1).ids.ravel().tolist() == [*range(20)]
