"""Files saved by each format version, one folder a version. They must open for ever: never make them again."""

import datetime
import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import oracle
import pytest
from scipy import sparse

import jlann
from jlann import projections
from jlann._file import container
from jlann.distributed import ShardedIndex

FOLDERS = sorted(Path(__file__).parent.glob("[0-9]"))


def saved(*names, first=1, last=None):
    return pytest.mark.parametrize(
        ("folder", "name"),
        [(folder, name) for folder in FOLDERS[first - 1 : last] for name in names],
        ids=lambda item: getattr(item, "name", item),
    )


def dense(rows):
    return rows.toarray() if sparse.issparse(rows) else np.vstack(rows)


def assert_whole(index, folder, name):
    assert json.loads((folder / "contents.json").read_text())[name] == summary(index)


def summary(index):
    return {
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


@saved("linked", first=2)
def test_saved_links_are_followed(folder, name):
    index = jlann.load(folder / f"{name}.jlann", mmap=False)
    assert_whole(index, folder, name)
    snapshot, queries = index._collection.snapshot, oracle.clustered(200, 48, seed=2, latent=24)
    effort = snapshot.segment.fitted.by_links.setting(10, 0.95).effort  # so few rows may be quicker without
    rows, distances = np.empty((200, 10), np.int64), np.empty((200, 10), np.float32)
    snapshot.segment.delta.stages.plan(snapshot.rows.vectors, snapshot.removed, 10, effort).run(
        queries, rows, distances
    )
    rows = index.ids.searchsorted(snapshot.ids.of_rows(rows))
    assert oracle.recall_of(rows, oracle.distances(index.get(index.ids), queries, "cosine")) >= 0.93


@saved("small", first=2)
def test_logged_changes_and_fields_are_read(folder, name):
    index = jlann.load(folder / f"{name}.jlann")
    rows = [{field: value for field, value in row.items() if value is not None} for row in index.metadata(index.ids)]
    first = {"n": 1, "x": 2.5, "ok": True, "text": "é", "day": datetime.date(2020, 1, 2), "tags": ["p", "q"]}
    assert rows == [first, {"n": 3}, {"n": 4}]


@saved("small")
def test_the_first_change_brings_a_file_to_the_present_format(folder, name, tmp_path):
    path = shutil.copy(folder / f"{name}.jlann", tmp_path)
    with jlann.open(path) as index:
        gone, *kept = index.ids.tolist()
        index.remove(gone)
    assert container.read(path, False, True).format == container.FORMAT
    assert jlann.load(path).ids.tolist() == kept


@saved("words", first=3)
def test_saved_words_and_json_fields_are_read(folder, name):
    index = jlann.load(folder / f"{name}.jlann", mmap=False)
    assert_whole(index, folder, name)
    assert [(row.id, row.fields["extra"]) for row in index.query(text="whale")] == [(7, {"row": [3.5]})]
    assert index.query(text="err_code_41", k=1)[0].id == 41
    assert index.select({"text": {"$match": "green 检索"}}).tolist() == [row for row in range(1, 300, 2) if row != 7]


@saved("bits", first=3)
def test_packed_rows_are_found_in_their_buckets(folder, name):
    index = jlann.load(folder / f"{name}.jlann", mmap=False)
    assert_whole(index, folder, name)
    rows = np.unpackbits(packed := index.get(index.ids), axis=1)
    found = index.search(packed[:200], probes=8).ids
    assert oracle.recall_of(found, oracle.distances(rows, rows[:200], "jaccard")) >= 0.9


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


@saved(*projections.NAMES, last=1)
def test_a_saved_projection_is_the_same_map(folder, name):
    with np.load(folder / "projections.npz") as file:
        arrays = {key.partition(":")[2]: file[key] for key in file if key.startswith(f"{name}:")}
        np.testing.assert_allclose(
            projections._restore(name, 16, 6, arrays).transform(file["rows"]), file[name], atol=1e-5
        )


@saved("paged", "rounded", first=3)
def test_parents_paging_and_rounded_rows_still_mean_the_same(folder, name):
    index = jlann.load(folder / f"{name}.jlann", mmap=False)
    model, stored = index._collection.snapshot.segment.fitted.model, index.get(index.ids)
    assert len(model.router.firsts) and (model.is_paged, model.is_anchored) == (name == "paged", name == "rounded")
    if name == "paged":
        assert_whole(index, folder, name)
    else:  # whose last bits depend on the processor
        np.testing.assert_allclose(stored, np.load(folder / "rounded.npy"), atol=1e-5)
    queries = oracle.clustered(200, 16, seed=1)
    assert oracle.recall(index, stored, queries, probes=10) > 0.9
    assert oracle.recall(index, stored, queries) > 0.93
