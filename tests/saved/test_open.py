"""`jlann.open`, `refresh`, `close`, and what `save` and `compact` do to a file that others use."""

import os
import pickle
import shutil
import threading
import warnings
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import sparse

import jlann
from jlann._file.locks import locked
from jlann._saved.load import verify


def test_a_missing_file_is_made_only_with_a_dimension(tmp_path):
    path = tmp_path / "new.jlann"
    with pytest.raises(FileNotFoundError, match=r"dim=.*new\.jlann"):
        jlann.open(path)
    with pytest.raises(TypeError, match="metirc"):
        jlann.open(path, dim=3, metirc="l2")
    assert not os.listdir(tmp_path)
    for row in range(2):
        with jlann.open(path, dim=3, metric="l2") as index:
            assert index.add([1, 2, row]).tolist() == [row]
    for options, message in (({"dim": 4}, "dim=3, not 4"), ({"metric": "chamfer"}, "metric='l2', not 'chamfer'")):
        with pytest.raises(ValueError, match=message):
            jlann.open(path, **options)
    assert "open" not in jlann.__all__ and os.listdir(tmp_path) == ["new.jlann"]


def test_a_small_write_appends_to_the_file(path):
    before, inode = path.read_bytes(), path.stat().st_ino
    with jlann.open(path) as index:
        index.add([1, 2, 3, 4.1])
    assert path.stat().st_ino == inode and path.read_bytes().startswith(before[:-64])
    assert path.stat().st_size - len(before) < 100
    assert jlann.load(path).search([1, 2, 3, 4.1], 1).ids.tolist() == [100]


def test_writes_that_would_reach_no_file_are_refused(path):
    with jlann.open(path) as index:
        twin = pickle.loads(pickle.dumps(index))
    index.close()
    with pytest.raises(ValueError, match="closed"):
        index.remove(0)
    with pytest.raises(ValueError, match=r"jlann\.open"), jlann.load(path):
        pass
    twin.remove(0)
    assert index.search([0] * 4, 1).ids.tolist() == [0] and 0 in jlann.load(path)


KINDS = {
    "dense": (lambda rng, n: list(rng.integers(0, 9, (n, 8)) * rng.choice([1, 1, 1, -1, 0.5, 0.1])), np.stack, {}),
    "float16": (lambda rng, n: list(rng.normal(size=(n, 8))), np.stack, {"storage": "float16"}),
    "int8": (lambda rng, n: list(rng.normal(size=(n, 8))), np.stack, {"storage": "int8"}),
    "sparse": (lambda rng, n: list(rng.normal(size=(n, 8)).clip(0.5) - 0.5), sparse.csr_array, {}),
    "sets": (lambda rng, n: [rng.normal(size=(rng.integers(1, 4), 8)) for _ in range(n)], list, {"metric": "chamfer"}),
}


def contents(index):
    ids = sorted(index.ids.tolist())
    items = index.get(ids)
    return ids, [item.tolist() for item in (items.toarray() if sparse.issparse(items) else items)], index.metadata(ids)


@pytest.mark.parametrize("kind", KINDS)
def test_two_writers_and_a_reader_agree_with_an_index_in_memory(kind, tmp_path, monkeypatch):
    monkeypatch.setattr("jlann._collection.policy._FEWEST_LOG_BYTES", 4000)
    rng, path, (make, join, options) = np.random.default_rng(1), tmp_path / "index", KINDS[kind]
    name = str if kind in ("sparse", "int8") else int
    writers = [jlann.open(path, dim=8, **options) for _ in range(2)]
    reader, model = jlann.load(path), pickle.loads(pickle.dumps(writers[0]))
    for step in range(120):
        call = rng.choice(["upsert", "upsert", "remove", "update"]) if step else "upsert"
        ids = list(map(name, rng.permutation(5)[:2] if rng.random() < 0.6 else rng.permutation(260)[:3]))
        ids = [one for one in ids if call == "upsert" or one in model] if step else list(map(name, range(200)))
        values = {"n": step + (step > 70) / 2, "text": f"é{step}", f"new{step // 50}": [step], "gone": None}
        fields = [{key: value for key, value in values.items() if rng.random() < 0.5} for _ in ids]
        items = join(make(rng, len(ids))) if call == "upsert" else None
        for index in (model, writers[rng.integers(2)]):
            if call == "upsert":
                index.upsert(items, ids, metadata=fields if step % 4 else None)
            else:
                index.update(ids, fields) if call == "update" else index.remove(ids)
        if step % 12 == 11:
            for index in (reader, *writers):
                index.refresh()
            assert all(contents(index) == contents(model) for index in (reader, *writers, verify(path)))
    for index in writers:
        index.close()


@pytest.mark.parametrize("kind", ["vectors", "sets"])
def test_logged_rows_are_found_by_approximate_search(kind, fitted, tmp_path):
    rows, path = oracle.clustered(3000, 16, seed=1), tmp_path / "index"
    if kind == "sets":
        rows = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).reshape(-1, 3, 16)
        fitted = jlann.MultiVectorIndex.build(rows[100:700])
    fitted.save(path)
    with jlann.open(path) as index:
        for row in range(30):
            index.upsert(rows[row], row % 20 * 100)
        index.remove(1900)
    assert len(path.read_bytes()) > len(pickle.dumps(fitted))
    for one in (index, verify(path)):
        found = one.search(rows[:30], 1, recall=0.8).ids.ravel()
        assert found[[*range(20, 30), *range(10, 19)]].tolist() == list(range(0, 1900, 100)) and 1900 not in found


def test_writers_never_hand_out_the_same_id(path):
    writers, ids = [jlann.open(path) for _ in range(3)], []

    def write(index):
        ids.extend(index.add([1] * 4)[0] for _ in range(40))

    threads = [threading.Thread(target=write, args=(index,)) for index in writers]
    for method in (threading.Thread.start, threading.Thread.join):
        list(map(method, threads))
    assert sorted(ids) == list(range(100, 220)) == verify(path).ids[100:].tolist()


def test_readers_do_not_wait_for_a_writer(path):
    reader, lengths = jlann.load(path), []
    jlann.open(path).remove(1)
    thread = threading.Thread(target=lambda: lengths.extend([reader.refresh() or len(reader), len(jlann.load(path))]))
    with locked(path):
        thread.start()
        thread.join(30)
        assert lengths == [99, 99]


def test_a_refresh_does_not_wait_behind_a_write_that_waits(path):
    index, other = jlann.open(path), jlann.open(path)
    waiting, reading = threading.Thread(target=index.remove, args=(2,)), threading.Thread(target=index.refresh)
    with other._collection.write_lock():
        other.remove(1)
        waiting.start()
        waiting.join(0.05)
        reading.start()
        reading.join(30)
        assert index.ids[:2].tolist() == [0, 2]
    waiting.join()
    assert verify(path).ids[:2].tolist() == [0, 3]


def test_refresh_never_drops_changes(path):
    index = jlann.load(path)
    index.remove(0)
    with pytest.raises(ValueError, match="would lose them"):
        index.refresh()
    index.save(path)
    jlann.open(path).remove(1)
    index.refresh()
    assert index.ids[0] == 2
    with pytest.raises(ValueError, match="no file"):
        jlann.Index(3).refresh()
    jlann.MultiVectorIndex(4).save(path)
    with pytest.raises(jlann.IndexFileError, match="another type"):
        index.refresh()


@pytest.mark.parametrize("durably", [False, True])
def test_saving_over_anothers_changes_warns(durably, path):
    index, other = jlann.load(path), jlann.open(path) if durably else jlann.load(path)
    with warnings.catch_warnings(action="error"):
        other.remove(1)
        if not durably:
            other.save(path)
            other.save(path)
        index.save(path.with_name("elsewhere"))
        with pytest.raises(UserWarning):
            index.save(path)
    assert 1 not in jlann.load(path)
    with pytest.warns(UserWarning, match=r"docs\.jlann has been changed.*jlann\.open"):
        index.save(path)
    assert 1 in jlann.load(path)


def test_saving_over_anothers_changes_to_a_second_file_warns(path):
    index, second = jlann.load(path), path.with_name("second")
    with warnings.catch_warnings(action="error"):
        index.save(second)
        index.remove(0)
        index.save(second)
    with jlann.open(second) as other:
        other.remove(1)
    with pytest.warns(UserWarning, match="second has been changed"):
        index.save(second)


def test_an_open_index_saves_over_its_file_without_loss(path):
    index = jlann.open(path)
    jlann.open(path).remove(1)
    index.save(path)
    index.remove(2)
    assert verify(path).ids[:2].tolist() == [0, 3]


def test_the_file_stays_near_the_size_of_a_fresh_one(tmp_path):
    rng, path, largest = np.random.default_rng(0), tmp_path / "index", 0
    jlann.Index.build(rng.normal(size=(900, 256))).save(path)
    fresh = path.stat().st_size
    path.chmod(0o640)
    mode = path.stat().st_mode  # Windows keeps only whether it is read-only
    with jlann.open(path) as index:
        for step in range(300):
            ids = rng.permutation(900)[:5]
            index.upsert(rng.normal(size=(5, 256)), ids) if step % 2 else index.update(ids, {"n": [step] * 5})
            largest = max(largest, path.stat().st_size)
    assert 1.05 * fresh < largest < 1.5 * fresh and path.stat().st_mode == mode


def test_writers_too_short_lived_to_fold_the_log_do_not_let_it_grow(path, short_log, monkeypatch):
    fresh = path.stat().st_size
    for number in range(60):
        index = jlann.open(path)
        with monkeypatch.context() as patch:
            patch.setattr(index._collection, "_start_merge_if_due", lambda: None)
            index.update(0, {"n": number})
        assert path.stat().st_size < fresh + 4500
    assert verify(path).metadata(0) == {"n": 59}


@pytest.mark.parametrize("metric", ["l2", "chamfer"])
def test_compact_erases_removed_and_replaced_rows(metric, tmp_path):
    rows, path = np.random.default_rng(0).normal(size=(1100, 16)).astype(np.float32), tmp_path / "index"
    items, ids = rows[:, None] if metric == "chamfer" else rows, [f"id-{row}-" for row in range(1100)]
    with jlann.open(path, dim=16, metric=metric) as index:
        index.add(items[:1090], ids[:1090], metadata={"note": [f"note-{row}-" for row in range(1090)]})
        index.add(items[1090:1091], ids[1090:1091], metadata={"note": ["note-1090-"]})
        index.upsert(items[1091:1092], ids[8:9])
        index.update(ids[9], {"note": "new"})
        index.remove([ids[7], ids[1090]])
        secrets = [b"id-7-", b"id-1090-", *(f"note-{row}-".encode() for row in (7, 8, 9, 1090))]
        secrets += [rows[row, at : at + 2].tobytes() for row in (7, 8, 1090) for at in range(15)]
        assert all(secret in path.read_bytes() for secret in secrets)
        index.compact()
        assert not any(secret in path.read_bytes() for secret in secrets)
    assert os.listdir(tmp_path) == ["index"] and verify(path).metadata(ids[10]) == {"note": "note-10-"}


def test_calibration_and_the_origin_of_rows_reach_the_file(fitted, tmp_path):
    fitted.save(path := tmp_path / "index")
    with jlann.open(path) as index:
        index.calibrate(oracle.clustered(30, 16, seed=1))
        for column in ("first", "second"):
            index._add(np.ones((1, 16)), 1, None, None, {"column": column})
    loaded = verify(path)
    assert (len(loaded._collection.snapshot.rows.queries), loaded._origin) == (30, {"column": "first"})
    assert pickle.loads(pickle.dumps(loaded))._origin == {"column": "first"}


@pytest.mark.parametrize("write", ["add", "upsert"])
def test_a_frame_is_aligned_with_the_columns_that_another_writer_brought_first(write, tmp_path, held):
    with jlann.open(tmp_path / "i", dim=2) as first, jlann.open(tmp_path / "i") as second:
        first.add(pd.DataFrame({"id": ["a"], "x": [1.5], "y": [2.5]}))
        getattr(second, write)(pd.DataFrame({"id": ["b"], "y": [4.5], "x": [3.5]}))
    assert held(verify(tmp_path / "i")) == {"a": [1.5, 2.5], "b": [3.5, 4.5]}


def test_a_file_of_format_1_is_left_alone_until_it_is_changed(tmp_path, held):
    old = Path(__file__).parents[1] / "formats/1/fitted.jlann"
    path = Path(shutil.copy(old, tmp_path))
    reader = jlann.load(path)
    with jlann.open(path) as index:
        assert path.read_bytes() == old.read_bytes()
        expected = held(index)
        for name in index.ids[:2].tolist():
            index.remove(name)
            del expected[name]
    reader.refresh()
    assert held(reader) == held(verify(path)) == expected
