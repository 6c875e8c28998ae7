"""Merges beside the writer."""

import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import oracle
import pytest

import jlann
from jlann._base.threads import map_chunks
from jlann._collection.merge import weight
from jlann._saved.load import verify
from jlann._segment import rows as building

MORE = oracle.clustered(3000, 16, seed=1)


@pytest.fixture
def gate(monkeypatch):
    """Holds up merges until it is set. Any index then counts as large enough for its merges to end when they will."""
    gate, fit = threading.Event(), building.fit

    def held_up(*arguments):
        while not gate.is_set():
            map_chunks(lambda *_: gate.wait(0.002), 1, 1)
        return fit(*arguments)

    monkeypatch.setattr(building, "fit", held_up)
    monkeypatch.setattr("jlann._collection.merge.REPEATABLE_ROWS", 0)
    yield gate
    gate.set()


def make_due(index):
    """Remove rows, a few at a time, until just too many are dead. Returns the merge that this starts."""
    for first in range(0, 460, 46):
        index.remove(range(first, first + 46))
    return index._collection._merge


@pytest.mark.parametrize("durable", [False, True])
def test_changes_made_during_a_merge_are_in_its_result(durable, fitted, gate, held, tmp_path):
    fitted.save(path := tmp_path / "index")
    index = jlann.open(path) if durable else fitted
    merge, rows = make_due(index), MORE[:20].copy()
    other = jlann.open(path) if durable else index
    index.add(rows, metadata={"n": range(20)})
    rows[:] = 0
    index.upsert(MORE[20:30], range(2995, 3005))
    index.update([3010, 500], {"n": [-1, -2]})
    index.remove([3011, 501])
    other.add(MORE[30], 7)
    index.refresh() if durable else None
    expected = held(index), index.metadata(index.ids)
    assert index.info()["removed"] == 472 and expected[0][3019] == MORE[19].tolist()

    gate.set()
    merge.thread.join()
    for one in (index, verify(path)) if durable else (index,):
        assert one.info()["removed"] == 12 and (held(one), one.metadata(one.ids)) == expected
        assert one.search(MORE[[19, 29, 30]], 1).ids.ravel().tolist() == [3019, 3004, 7]


@pytest.mark.parametrize("durable", [False, True])
def test_a_replace_is_carried_over_a_merge(durable, fitted, gate, held, tmp_path):
    fitted.update([600, 700, 800], {"doc": [1, 2, 1]})
    fitted.save(path := tmp_path / "index")
    index = jlann.open(path) if durable else fitted
    merge = make_due(index)
    index.replace({"doc": 1}, MORE[:3], ids=[800, 5000, 5001], metadata={"doc": [1, 1, 3]})
    index.replace({"doc": 3}, MORE[3], ids=600, metadata={"doc": 1})
    expected = held(index)
    gate.set()
    merge.thread.join()
    for one in (index, verify(path)) if durable else (index,):
        assert one.info()["removed"] == 3 and held(one) == expected
        assert (
            one.select({"doc": 1}).tolist() == one.search(MORE[[0, 1, 3]], 1).ids.ravel().tolist() == [800, 5000, 600]
        )


def test_a_saved_index_keeps_the_segment_that_its_file_has(fitted, tmp_path):
    """Or it would file another writer's codes in buckets that they were not made for."""
    make_due(fitted)
    fitted.remove(range(460, 700))
    fitted.remove(range(700, 920))  # so many that another merge is due when this one ends
    fitted.save(path := tmp_path / "index")
    pickle.dumps(fitted)  # which waits for any merge
    other = jlann.open(path)
    ids = other.add(MORE[:50])
    fitted.refresh()
    assert fitted.search(MORE[:50] + 1e-3, 1, probes=3).ids.ravel().tolist() == ids.tolist()
    other.close()


def test_a_call_waits_only_for_its_share_of_a_slow_merge(fitted, gate, monkeypatch):
    fitted._collection._seconds_a_row[True] = 1000 / weight(2540)  # so that it expects 1,000 seconds
    waits = []
    monkeypatch.setattr(make_due(fitted).ready, "wait", waits.append)
    for row in range(200):
        fitted.add(MORE[2 * row : 2 * row + 2])
    assert len(waits) > 190 and max(waits) < 10 and sum(waits[:127]) > 1000


def test_one_writer_merges_and_the_others_adopt_its_result(fitted, gate, monkeypatch, tmp_path):
    fitted.save(path := tmp_path / "index")
    fits, fit, begun = [], building.fit, threading.Event()
    monkeypatch.setattr(building, "fit", lambda *arguments: fits.append(begun.set()) or fit(*arguments))
    with jlann.open(path) as first, jlann.open(path) as second, jlann.open(path) as third:
        merge = make_due(first)
        assert begun.wait(30)
        for row in range(100):
            (second, third)[row % 2].add(MORE[row])
        gate.set()
        merge.thread.join()
        second.remove(3000)
        answers = [one.refresh() or one.search(MORE[200:400], 20).ids for one in (first, second, third, verify(path))]
        assert (np.array(answers) == answers[0]).all() and second.info()["removed"] == 1
    assert (len(fits), os.listdir(tmp_path)) == (1, ["index"])


def test_the_same_calls_give_the_same_small_index(fitted, monkeypatch):
    twin, fit = pickle.loads(pickle.dumps(fitted)), building.fit
    for index, delay in ((fitted, 0), (twin, 0.2)):
        monkeypatch.setattr(building, "fit", lambda *arguments, delay=delay: time.sleep(delay) or fit(*arguments))
        make_due(index).ready.wait(None if index is fitted else 0)
        removed = []
        for first in range(0, 400, 50):
            index.add(MORE[first : first + 50])
            removed.append(index.info()["removed"])
        assert removed == [460] * 6 + [0] * 2
    assert pickle.dumps(fitted) == pickle.dumps(twin)


@pytest.mark.parametrize("end", ["close", "save"])
def test_a_short_lived_writer_sees_its_merge_through(end, fitted, tmp_path):
    fitted.save(path := tmp_path / "index")
    make_due(index := jlann.open(path) if end == "close" else jlann.load(path))
    index.close() if end == "close" else index.save(path)
    assert (len(verify(path)), verify(path).info()["removed"]) == (2540, 0)


def test_an_error_in_the_block_drops_the_merge_and_keeps_the_changes(fitted, gate, tmp_path):
    fitted.save(path := tmp_path / "index")
    with pytest.raises(KeyboardInterrupt), jlann.open(path) as index:
        merge = make_due(index)
        raise KeyboardInterrupt
    merge.thread.join()
    assert (len(verify(path)), os.listdir(tmp_path)) == (2540, ["index"])


def test_a_merge_that_fails_warns_once_and_is_tried_again(fitted, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(building, "fit", lambda *_: (_ for _ in ()).throw(MemoryError("no room")))
        make_due(fitted).thread.join()
    with pytest.warns(RuntimeWarning, match="could not merge.*no room") as caught:
        for first in range(500, 1150, 50):
            fitted.remove(range(first, first + 50))
    assert len(caught) == 1 and len(fitted) == 1890 and fitted.info()["removed"] <= 300


def test_a_merge_does_not_copy_damage_on(fitted, tmp_path):
    fitted.save(path := tmp_path / "index")
    raw = bytearray(path.read_bytes())
    raw[-1000] ^= 1
    path.write_bytes(raw)
    with pytest.raises(jlann.IndexFileError, match="checksum"), jlann.open(path) as index:
        make_due(index)
    with pytest.raises(jlann.IndexFileError, match="checksum"):
        verify(path)


def test_a_merge_stops_when_its_index_is_dropped_or_compacted(fitted, gate):
    merge = make_due(pickle.loads(pickle.dumps(fitted)))
    gc.collect()
    assert merge.ready.wait(30) and merge.snapshot is None
    merge = make_due(fitted)
    threading.Thread(target=lambda: merge.ready.wait(30) and gate.set()).start()
    fitted.compact()
    assert merge.snapshot is None and (len(fitted), fitted.info()["removed"]) == (2540, 0)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_does_not_wait_for_its_parents_merge(fitted, gate, tmp_path):
    fitted.save(path := tmp_path / "index")
    with jlann.open(path) as index:
        make_due(index)
        if not (child := os.fork()):
            try:
                signal.alarm(60)
                building.fit = lambda *_: None
                index.add(MORE[0])
                index.close()
            finally:
                os._exit(0)
        assert os.waitpid(child, 0)[1] == 0
        assert index.add(MORE[1]).tolist() == [3001]
        gate.set()
    assert (len(verify(path)), os.listdir(tmp_path)) == (2542, ["index"])


def test_the_interpreter_exits_without_waiting_for_a_merge(fitted, tmp_path):
    fitted.save(path := tmp_path / "index")
    script = """
import sys, time, jlann
from jlann._base.threads import map_chunks
from jlann._segment import rows as building
building.fit = lambda *_: map_chunks(lambda *_: time.sleep(0.01), 10**6, 1, 2)
index = jlann.open(sys.argv[1])
for first in range(0, 460, 46):
    index.remove(range(first, first + 46))
time.sleep(0.1)
"""
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stderr, len(verify(path))) == (0, "", 2540)


def test_a_large_store_grows_without_being_copied():
    index = jlann.Index.build(np.full((900, 2048), 0.1))
    tails = set()
    for _ in range(9):
        index.add(np.ones((10, 2048)))
        tails.add(index._collection.snapshot.rows.vectors.rows.tail.ctypes.data)
    assert len(tails) == 1
