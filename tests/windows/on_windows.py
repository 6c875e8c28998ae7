"""Run by test_windows.py, in a process of its own that behaves as Windows does."""

import os
import pickle
import threading
from importlib import import_module
from pathlib import Path

import as_windows
import numpy as np
import oracle
import pytest
from scipy import sparse

import jlann
from jlann import projections, sketches
from jlann._cli import main
from jlann._file import atomic
from jlann._simd.kernel import KERNELS

ROWS = oracle.clustered(1500, 16)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_simulation_bites():
    Path("new").touch()
    with open("old", "wb"), pytest.raises(PermissionError):
        os.replace("new", "old")
    assert eval("np.arange(3)", {"__name__": "jlann", "np": np}).dtype == np.int32
    assert as_windows.system.WINDOWS


def test_every_module_imports():
    others = ("__main__", "_simd.compiler", "distributed", "sklearn")
    for path in (package := Path(jlann.__file__).parent).rglob("*.py"):
        if not (name := ".".join(path.relative_to(package).with_suffix("").parts)).startswith(others):
            import_module(f"jlann.{name}".removesuffix(".__init__"))
    assert len(KERNELS) > 20


def test_the_command_line_builds_and_changes_a_file():
    np.save("rows.npy", ROWS[:50])
    for command in ("build rows.npy -o i", "build rows.npy -o i", "add i rows.npy", "remove i 7", "verify i"):
        assert not main(command.split()), command
    assert len(jlann.load("i")) == 99


def test_saving_over_a_loaded_file_leaves_both_working_and_in_the_end_no_litter():
    jlann.Index.build(ROWS[:5]).save("i")
    first, second = jlann.load("i"), jlann.load("i")
    second.add(ROWS[5:9])
    second.save("i")
    assert (len(jlann.load("i")), first.get(4).tolist()) == (9, ROWS[4].tolist())
    del first, second
    jlann.Index.build(ROWS[:2]).save("i")
    assert os.listdir() == ["i"]


def test_a_save_that_cannot_replace_the_file_leaves_it_whole():
    jlann.Index.build(ROWS[:5]).save("i")
    with open("i", "rb"), pytest.raises(PermissionError, match="'i'"):
        jlann.Index.build(ROWS[:2]).save("i")
    assert (len(jlann.load("i")), os.listdir()) == (5, ["i"])


def test_durable_writes_and_a_compaction_beside_a_reader():
    with jlann.open("i", dim=16) as index:
        index.add(ROWS[:20])
        reader = jlann.load("i")
        index.remove([3])
        index.compact()
        index.add(ROWS[20:22])
    reader.refresh()
    assert reader.ids.tolist() == jlann.load("i").ids.tolist() == [id for id in range(22) if id != 3]


def test_writers_take_turns():
    def count():
        for _ in range(20):
            with atomic.locked("count"):
                Path("count").write_text(str(int(Path("count").read_text()) + 1))

    Path("count").write_text("0")
    threads = [threading.Thread(target=count) for _ in range(3)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert (Path("count").read_text(), os.listdir()) == ("60", ["count"])


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (np.asarray, {"links": True}),
        (np.asarray, {"metric": "ip"}),
        (np.asarray, {"buckets": "simhash"}),
        (sparse.csr_array, {}),
    ],
)
def test_an_index_is_built_changed_saved_and_searched_with_32_bit_integers(form, options):
    index = jlann.Index.build(form(ROWS[:1400]), **options)
    assert index.add(form(ROWS[1400:])).dtype == np.int64
    index.upsert(form(ROWS[:3]), [0, 1, 2])
    index.calibrate(form(ROWS[:200]))
    index = pickle.loads(pickle.dumps(index))
    found = index.search(form(ROWS[:50])).ids
    assert found.dtype == index.ids.dtype == np.int64
    assert oracle.recall_of(found, oracle.distances(ROWS, ROWS[:50], index.metric)) >= 0.85
    assert sorted(index.search(form(ROWS[:1]), allow=[4, 9]).ids[0]) == [4, 9]
    assert index.within(form(ROWS[:2]), 0.01)[0].ids.dtype == np.int64


def test_metadata_with_32_bit_integers():
    table = [{"year": 2000 + row, "title": f"t{row}", "tags": ["odd"] * (row % 2)} for row in range(10)]
    index = jlann.Index.build(ROWS[:10], metadata=table)
    index.update([1], [{"year": 2**40}])
    index.save("i")
    index = jlann.load("i")
    assert index.select({"year": {"$gte": 2006}, "tags": {"$contains": "odd"}}).tolist() == [1, 7, 9]
    assert index.metadata(7) == table[7]


def test_an_index_of_sets_with_32_bit_integers():
    vectors = oracle.clustered(3300, 16)
    documents = list((vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).reshape(-1, 3, 16))
    index = jlann.MultiVectorIndex.build(documents[:-1])
    index.add(documents[-1:])
    index.save("i")
    assert jlann.load("i").search(documents[-3:], 1).ids.ravel().tolist() == [1097, 1098, 1099]
    assert index.search(documents[5], 1, recall=1.0).ids.tolist() == [5]


def test_the_mathematics_with_32_bit_integers():
    for name in projections.NAMES:
        projection = projections.make(name, 16, reduce_to=8)
        rows = ROWS[:5]
        np.testing.assert_allclose(projection.transform(sparse.csr_array(rows)), projection.transform(rows), atol=1e-3)
    sketch = sketches.CountSketch(0.3, 0.1)
    sketch.update([5, 5, 9])
    assert sketch.heavy_hitters(1) == [(5, 2)]
    assert len(set(jlann.kmeans(np.repeat(np.eye(3, 20), 5, axis=0), 3)[1])) == 3
