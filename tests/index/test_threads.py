import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pytest

import jlann
from jlann._base.lazy import lazy
from jlann._base.threads import map_chunks


def test_the_thread_count_does_not_change_the_index(vectors, buckets, tmp_path):
    for threads in (1, 8):
        jlann.Index.build(vectors, buckets=buckets, threads=threads).save(tmp_path / str(threads))
    jlann.Index.build(vectors, buckets=buckets, seed=1).save(tmp_path / "other")
    assert (tmp_path / "1").read_bytes() == (tmp_path / "8").read_bytes() != (tmp_path / "other").read_bytes()


def test_a_search_sees_each_write_whole_or_not_at_all(vectors, queries, buckets):
    index, query, done = jlann.Index.build(vectors[:2000], "l2", buckets=buckets), queries[0], threading.Event()

    def read():
        counts = set()
        while not done.is_set():
            counts.add(int((index.search(query, 12).distances == 0).sum()))
        return counts

    with ThreadPoolExecutor(3) as pool:
        readers = [pool.submit(read) for _ in range(3)]
        try:
            for turn in range(24):  # enough to merge a few times
                ids = index.add(np.vstack([np.tile(query, (5, 1)), vectors[2000 + 60 * turn :][:60]]))
                index.upsert(np.tile(query, (5, 1)), ids[:5])
                index.remove(ids[:30])
        finally:
            done.set()
    assert set().union(*(reader.result() for reader in readers)) == {0, 5}


def test_a_search_does_not_wait_for_a_writer(built, queries, monkeypatch):
    index, answers = built(), []

    def fit(*_):
        with ThreadPoolExecutor(1) as pool:
            answers.append(pool.submit(index.search, queries).result(timeout=60))
        raise MemoryError

    monkeypatch.setattr("jlann._segment.rows.fit", fit)
    with pytest.raises(MemoryError):
        index.compact()
    np.testing.assert_array_equal(answers[0].ids, index.search(queries).ids)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_can_search_and_write(built, queries):
    index = built()
    expected = index.search(queries, threads=4).ids
    with index._collection._lock:  # as if another thread were writing
        if not (child := os.fork()):
            signal.alarm(60)
            same = (index.search(queries, threads=4).ids == expected).all()
            os._exit(0 if same and index.add(queries[0]).tolist() == [20_000] else 1)
    assert os.waitpid(child, 0)[1] == 0


def test_batches_work_while_the_interpreter_exits():
    script = (
        "import atexit, jlann; atexit.register(lambda: print(len(jlann.Index.build([[1]]).search([[1]] * 999).ids)))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "999\n"


def test_threads_that_race_for_a_lazy_value_share_one():
    barrier = threading.Barrier(2)

    class Owner:
        @lazy
        def value(self):
            return [barrier.wait(timeout=60)]

    owner = Owner()
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: owner.value, range(2))
    assert first is second is owner.value


def test_ctrl_c_stops_after_the_chunks_in_hand():
    done = []

    def work(start, stop):
        done.append(start)
        if start == 5:
            signal.raise_signal(signal.SIGINT)
        threading.Event().wait(0.01)

    with pytest.raises(KeyboardInterrupt):
        map_chunks(work, 10_000, 1, threads=3)
    assert len(done) < 1000


def test_ctrl_c_in_a_build_leaves_the_index_as_it_was(built, queries, monkeypatch):
    index = built()
    before = index.search(queries)
    monkeypatch.setattr(
        "jlann._fitting.fit.encode", lambda *_: signal.raise_signal(signal.SIGINT) or threading.Event().wait(1)
    )
    index._use_threads(1)
    with pytest.raises(KeyboardInterrupt):
        index.add(oracle.clustered(25_000, 96, seed=5))
    assert len(index) == 20_000
    np.testing.assert_equal(tuple(index.search(queries)), tuple(before))
