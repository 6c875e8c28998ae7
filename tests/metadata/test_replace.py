"""Removing and replacing rows by a filter."""

import threading

import numpy as np
import pytest

import jlann


@pytest.fixture(params=[jlann.Index, jlann.MultiVectorIndex])
def chunks(request):
    """An index of two documents, and rows for it."""
    rows = np.eye(6) if request.param is jlann.Index else list(np.eye(6)[:, None])
    return request.param.build(rows[:4], ids=["a0", "b0", "a1", "a2"], metadata={"doc": list("abaa")}), rows


def test_new_rows_take_the_place_and_the_ids_of_those_that_pass(chunks):
    index, rows = chunks
    ids = index.replace({"doc": "a"}, rows[4:], ids=["a2", "a9"], metadata={"doc": ["a", "a"], "new": [1, 2]})
    assert (ids.tolist(), index.ids.tolist()) == (["a2", "a9"], ["b0", "a2", "a9"])
    assert index.search(rows[4], 1, where={"new": 1}).ids.tolist() == ["a2"] and (index.get("a2") == rows[4]).all()
    index.replace({"doc": "c"}, rows[0], ids="c0", metadata={"doc": "c"})
    index.replace({"doc": "a"}, [])
    assert index.ids.tolist() == ["b0", "c0"]


def test_the_first_document_of_an_empty_index_needs_no_other_call():
    index = jlann.Index(2)
    for ids in ([0, 1], [2, 3]):
        assert index.replace({"doc": 7}, np.eye(2), metadata={"doc": [7, 7]}).tolist() == index.ids.tolist() == ids


@pytest.mark.parametrize(
    ("where", "arguments", "message"),
    [
        ({"doc": "a"}, {"ids": ["a0", "b0"]}, "'b0' is already in the index: its row does not pass"),
        ({"doc": "a"}, {"ids": ["x", "y"], "metadata": {"doc": [1, 2]}}, "the field holds text"),
        ({"doc": "a"}, {}, "need ids="),
        ({"dog": "a"}, {"ids": ["x", "y"]}, "did you mean 'doc'"),
        (None, {"ids": ["x", "y"]}, "replace needs a filter"),
    ],
)
def test_a_replace_that_is_refused_removes_nothing(chunks, where, arguments, message):
    index, rows = chunks
    with pytest.raises((ValueError, TypeError), match=message):
        index.replace(where, rows[4:], **arguments)
    assert len(index) == 4


def test_remove_takes_ids_or_a_filter(chunks):
    index, _ = chunks
    for arguments in ({}, {"ids": "b0", "where": {"doc": "b"}}):
        with pytest.raises(TypeError, match="either ids or where="):
            index.remove(**arguments)
    index.remove(["a1", "gone", "a1"], missing_ok=True)
    index.remove(where={"doc": {"$in": []}})
    assert index.ids.tolist() == ["a0", "b0", "a2"]
    index.remove(where={"$and": [{}, {"doc": "a"}]})
    assert index.ids.tolist() == ["b0"]


@pytest.mark.parametrize(
    "where",
    [
        *({}, {"$and": []}, {"$or": []}, {"$nor": []}, {"$not": {}}, {"$and": [{}, {"$not": {"$or": []}}]}),
        *({"$or": [{}, {"doc": "a"}]}, {"$not": {"doc": "a", "$or": []}}),
    ],
)
def test_a_filter_that_no_test_decides_removes_nothing(where):
    for index in (jlann.Index(2), jlann.Index.build(np.eye(2), metadata={"doc": ["a", "b"]})):
        before = index.ids.tolist()
        with pytest.raises(ValueError, match="remove needs a filter with a test in it"):
            index.remove(where=where)
        with pytest.raises(ValueError, match="replace needs a filter with a test in it"):
            index.replace(where, np.eye(2))
        assert index.ids.tolist() == before


def test_a_reader_sees_one_whole_version_of_a_document():
    index, seen, done = jlann.Index.build(np.eye(4), metadata={"doc": [0, 1, 1, 1]}), set(), threading.Event()

    def read():
        while not done.is_set():
            seen.add(len(index.select({"doc": 1})))

    (reader := threading.Thread(target=read)).start()
    try:
        for count in [2, 3] * 50:
            index.replace({"doc": 1}, np.eye(4)[:count], metadata={"doc": [1] * count})
    finally:
        done.set()
        reader.join()
    assert seen and seen <= {2, 3}


@pytest.mark.parametrize("name", [int, str])
def test_a_replace_is_one_record_and_sees_what_others_wrote(name, tmp_path):
    def contents(index):
        return index.ids.tolist(), index.get(index.ids).tolist(), index.metadata(index.ids)

    rows = np.random.default_rng(0).normal(size=(100, 4))
    jlann.Index.build(rows, ids=list(map(name, range(100)))).save(path := tmp_path / "index")
    with jlann.open(path) as index, jlann.open(path) as other:
        other.update([name(3), name(4)], {"doc": ["a", "a"]})
        old, before = contents(other), path.read_bytes()
        start = other._collection.disk.log.position
        index.replace({"doc": "a"}, rows[:2], ids=[name(4), name(200)], metadata={"doc": ["a", "a"], "n": [1, 2]})
        new, after = contents(index), path.read_bytes()
        assert new[0][-3:] == [name(99), name(4), name(200)] and len(new[0]) == 100

        # A crash leaves any mixture of the commit record's old and new bytes.
        outcomes = []
        for cut in range(start.commit_at, start.commit_at + 65, 2):
            torn = after[:cut] + before[cut : start.commit_at + 64] + after[start.commit_at + 64 :]
            (tmp_path / "torn").write_bytes(torn)
            outcomes.append(contents(jlann.load(tmp_path / "torn", mmap=False)))
        assert outcomes == [old] + [new] * 32

        other.replace({"n": 1}, rows[9], ids=name(4), metadata={"n": 3})
        other.update(name(4), {"doc": "b"})
        other.remove(where={"doc": "a"})
        assert contents(jlann.load(path)) == contents(other) and other.metadata(name(4)) == {"doc": "b", "n": 3}
