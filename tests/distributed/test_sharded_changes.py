"""Changes to shards, against a dict of rows and one index that is given the same calls."""

import errno
import shutil
import threading
from pathlib import Path

import numpy as np
import oracle
import pytest

import jlann
from jlann.distributed import ShardedIndex, _folder, _manifest, _mapped, _questions, _sources

FORMATS = Path(__file__).parents[1] / "formats"


def here(folder):
    """As a new process would open it, with no cluster."""
    _mapped._open.clear()
    return ShardedIndex._open_here(folder)


def contents(index):
    ids = sorted(index.ids.tolist())
    assert len(ids) == len(index)
    return ids, index.get(ids).tolist(), index.metadata(ids), index.info()["fields"]


@pytest.fixture
def small(client, vectors, tmp_path):
    metadata = {"n": np.arange(300), "text": [f"word{row % 7}" for row in range(300)]}
    options = {"metric": "l2", "metadata": metadata, "keywords": "text"}
    ShardedIndex.build(vectors[:300], tmp_path / "index", client=client, shards=3, **options)
    return tmp_path / "index", jlann.Index.build(vectors[:300], **options)


def test_small_storage_gets_centres_for_a_new_kind_of_row(client, tmp_path):
    rows = oracle.clustered(2200, 16)
    ShardedIndex.build(rows, tmp_path / "index", client=client, shards=2, metric="l2", storage="2bit")
    index, far = here(tmp_path / "index"), rows[:600] + 100
    assert np.square(index.get(index.add(far)) - far).mean() < 0.2 * rows.var()


@pytest.mark.parametrize("on_dask", [False, True])
def test_shards_follow_one_index(client, small, vectors, on_dask):
    folder, one = small
    index, reader = ShardedIndex.open(folder, client) if on_dask else here(folder), ShardedIndex.open(folder, client)
    for call in [
        lambda index: index.add(vectors[300], metadata={"text": "new"}),
        lambda index: index.update(5, {"tags": []}),  # a field that two shards have never had
        lambda index: index.update([150, 7], {"tags": [["a"], ["b"]], "text": [None, "new"]}),
        lambda index: index.upsert(vectors[310:313], [1, 299, 1000], metadata={"late": [1, 2, 3], "n": [1.0, 2, 3]}),
        lambda index: index.remove([1000, 2, 2, 250, 5000], missing_ok=True),
        lambda index: index.add(vectors[320:322]),  # 1000 is not used again
        lambda index: index.update([3, 200], {"n": [-1, -2]}, vectors=vectors[330:332]),
        lambda index: index.update(4, {"n": 0.5}),  # the integers of every shard become floats
        lambda index: index.replace({"text": "word3"}, vectors[340:342], ids=[206, 2000], metadata={"n": [7, 8]}),
        lambda index: index.remove(where={"n": {"$lt": 120}}),  # all of the first shard
        lambda index: index.add(vectors[:0]),
        lambda index: index.add(vectors[350:360], metadata={"text": ["new"] * 10}),
    ]:
        np.testing.assert_array_equal(call(index), call(one))
        assert contents(reader) == contents(one)
        if not on_dask:
            assert contents(index) == contents(here(folder)) == contents(one)
        where = {"n": {"$gt": 100}}
        np.testing.assert_array_equal(*(it.search(vectors[:5], where=where).ids for it in (index, one)))
        assert [{row.id for row in it.query(text="new", k=20)} for it in (index, one)] == [
            set(one.select({"text": "new"}))
        ] * 2


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda index: index.add(np.ones((2, 32)), [500, 299]), ValueError, "299 is already"),
        (lambda index: index.add(np.ones(32), "a"), TypeError, "has int ids"),
        (lambda index: index.remove([0, 300]), KeyError, "300"),
        (lambda index: index.update([0, 300], {"n": [1, 2]}), KeyError, "300"),
        (lambda index: index.update([0, 299], {"n": [None, "x"]}), TypeError, "'n', row 1"),
        (lambda index: index.upsert([[1.0] * 32, [np.nan] * 32], [0, 299]), ValueError, "row 1: nan"),
        (lambda index: index.upsert(np.ones(31), 0), ValueError, "shape"),
    ],
)
def test_a_refused_call_changes_no_shard(client, small, call, error, message):
    folder, one = small
    with pytest.raises(error, match=message):
        call(index := ShardedIndex.open(folder, client))
    assert contents(index) == contents(one)


def test_a_call_that_fails_before_its_manifest_is_written_never_shows(small, vectors, monkeypatch):
    folder, one = small
    index, ids = here(folder), [*range(50), 150, 250]  # one shard is written again, and two log the change
    for either in (index, one):
        either.add(vectors[400:403], [400, 401, 402]), either.remove(151)
    files = sorted(folder.iterdir())

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(_manifest.Manifest, "write", full)
        index.upsert(-vectors[ids], ids)
    assert sorted(folder.iterdir()) == files and contents(index) == contents(one)
    for either in (index, one):
        either.upsert(vectors[500:502], [152, 252])
    assert contents(index) == contents(here(folder)) == contents(one)


def test_a_reader_sees_each_call_whole_even_if_its_files_go(small, vectors, monkeypatch):
    folder, _ = small
    index, shard, steps = here(folder), _questions._shard, []

    def interrupted(folder, manifest, number):
        if number == 1 and steps and threading.current_thread() is threading.main_thread():
            (writer := threading.Thread(target=steps.pop())).start(), writer.join()
        return shard(folder, manifest, number)

    monkeypatch.setattr(_questions, "_shard", interrupted)
    steps.append(lambda: index.remove([0, 299]))
    assert index.ids.tolist() == [*range(300)]
    steps.append(lambda: index.remove([1, *range(200, 299)]))
    assert index.ids.tolist() == [*range(2, 200)]


def test_many_rows_go_to_all_shards_and_are_found(client, folder, vectors, queries, tmp_path, monkeypatch):
    monkeypatch.setattr(_sources, "MESSAGE_NUMBERS", 1000)  # so that they go through the folder
    index, more = (
        ShardedIndex.open(shutil.copytree(folder, tmp_path / "copy"), client),
        oracle.clustered(3000, 32, seed=2),
    )
    assert index.add(more).tolist() == [*range(30_000, 33_000)]
    assert [(shard.count, bool(shard.log_size)) for shard in index._shards.manifest.shards] == [(11_000, True)] * 3
    found = index.search(queries)
    assert oracle.recall_of(found.ids, oracle.distances(np.concatenate([vectors, more]), queries, "l2")) >= 0.93
    np.testing.assert_array_equal(here(tmp_path / "copy").search(queries), found)
    assert not (tmp_path / "copy" / _manifest.SPOOL).exists()


def test_few_rows_go_to_the_smallest_shards(small, vectors, monkeypatch):
    monkeypatch.setattr(_folder, "_ROWS_A_SHARD", 3)
    (index := here(small[0])).remove([150, 151, 250])
    index.add(vectors[:6])
    assert [shard.count for shard in index._shards.manifest.shards] == [100, 101, 102]


@pytest.mark.parametrize("harm", [lambda data: data[:-1], lambda data: data[:-1] + b"\xff"])
def test_a_damaged_log_is_an_error(small, harm):
    here(folder := small[0]).remove(7)
    (log,) = folder.glob("*.log")
    log.write_bytes(harm(log.read_bytes()))
    with pytest.raises(jlann.IndexFileError, match=log.name):
        here(folder).select(None)


def test_a_changed_folder_is_built_again_from_itself(client, small):
    folder, one = small
    (index := here(folder)).remove(7), one.remove(7)
    ShardedIndex.build(folder, folder, client=client, shards=2)
    assert contents(index) == contents(one) and not list(folder.glob("*.log")) and index.info()["shards"] == 2
    with pytest.raises(ValueError, match=r"ShardedIndex\.open"):
        one.add(folder)


def test_an_empty_index_takes_its_first_rows(client, tmp_path):
    index = ShardedIndex.build(np.zeros((0, 2)), tmp_path, client=client, metric="l2")
    index.add([[0, 0], [3, 4.5]], ["a", "b"], metadata={"n": [1, 2]})
    index.remove("a")
    assert contents(here(tmp_path)) == (["b"], [[3, 4.5]], [{"n": 2}], {"n": "int"})


@pytest.mark.parametrize("version", ["1", "2"])
def test_a_folder_of_an_older_format_can_be_changed(tmp_path, version):
    index = here(folder := shutil.copytree(FORMATS / version / "shards", tmp_path / "shards"))
    ids, rows, *_ = contents(index)
    index.remove(ids[0]), index.update(ids[1], {"n": 1})
    assert index.info()["format"] == 3
    assert contents(here(folder))[:3] == (ids[1:], rows[1:], [{"n": 1}] + [{"n": None}] * (len(ids) - 2))
