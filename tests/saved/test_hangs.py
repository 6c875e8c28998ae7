"""Ctrl-C and forks, at every step of a write."""

import inspect
import itertools
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import jlann

fcntl = pytest.importorskip("fcntl")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


def at_step(step, action, call):
    """Make a call, and act at the nth place where Python may run a signal handler or another thread.

    Those are the start of a function and the return of a builtin. Returns whether there were so many.
    """
    steps, reached = itertools.count(), []

    def look(frame, event, _):
        starts = event == "call" and not (frame.f_code.co_flags & inspect.CO_GENERATOR and frame.f_lasti > 8)
        if (starts or event == "c_return") and frame.f_code.co_filename != __file__ and next(steps) == step:
            reached.append(step)
            action()

    sys.setprofile(look)
    try:
        call()
    finally:
        sys.setprofile(None)
    return bool(reached)


def is_locked(path):
    with open(path.with_name(f".{path.name}.lock"), "a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_leaves_a_call_whole_or_absent_and_no_lock_though_its_traceback_is_kept(path):
    index, first = jlann.open(path), -1
    index.update([0, 1], {"n": [first, first]})
    for step in itertools.count():
        before = first
        try:
            if not at_step(step, interrupt, lambda step=step: index.update([0, 1], {"n": [step, step]})):
                break
        except KeyboardInterrupt:
            assert not is_locked(path)
            (other := threading.Thread(target=index.update, args=(2, {"n": step}), daemon=True)).start()
            other.join(30)
            first, second, third = (row["n"] for row in jlann.load(path).metadata([0, 1, 2]))
            assert first == second in (before, step) and third == step
    index.close()
    assert step > 100


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_in_a_save_leaves_no_lock(path):
    index = jlann.Index.build(np.eye(2))
    for step in itertools.count():
        try:
            if not at_step(step, interrupt, lambda: index.save(path)):
                break
        except KeyboardInterrupt:
            assert not is_locked(path) and len(jlann.load(path)) in (2, 100)
    assert step > 100


def test_a_child_that_is_forked_at_any_step_of_a_write_keeps_no_lock(path):
    index, (wait, let_go), children = jlann.open(path), os.pipe(), []
    index.remove(99)

    def fork():
        if not (child := os.fork()):
            os.close(let_go), os.read(wait, 1), os._exit(0)
        children.append(child)

    def look(frame, event, _):
        if event == "c_return" and frame.f_code.co_filename.endswith(("locks.py", "system.py", "log.py")):
            fork()

    try:
        sys.setprofile(look)
        index.remove(0)
        sys.setprofile(None)
        assert len(children) > 20 and not is_locked(path)
    finally:
        sys.setprofile(None)
        os.close(let_go), os.close(wait)
        for child in children:
            os.waitpid(child, 0)


UNGUARDED_IMPORTS = """
import sys, numpy as np, jlann
from jlann._base import forks
rows = np.sin(np.arange(24_000.0) ** 2).reshape(-1, 16)
if sys.argv[1] == "sparse":
    from scipy import sparse
    rows = sparse.csr_array(rows)
index = jlann.open(sys.argv[2], dim=16)
compiling = sys.modules["jlann._simd.kernel"]._lock  # which a fork waits for too
sys.addaudithook(
    lambda event, about: event != "import" or forks.postponed._is_owned() or compiling._is_owned() or print(about[0])
)
index.add(rows)
index.remove(0)
index.compact()
index.close()
sys.stdout = None
"""


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_writes_and_merges_import_nothing_that_a_fork_could_cut_short(form, tmp_path):
    done = subprocess.run([sys.executable, "-c", UNGUARDED_IMPORTS, form, tmp_path / "i"], capture_output=True)
    assert (done.stdout, done.returncode) == (b"", 0), done.stderr


def test_a_forked_childs_adds_leave_its_parents_links_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("jlann._fitting.ingest._KEPT_IN_MEMORY", 0)
    rows = np.random.default_rng(0).normal(size=(2100, 64))  # which fill their places for links, so that some give way
    np.save(tmp_path / "rows.npy", rows[:1500])
    index = jlann.Index.build(np.load(tmp_path / "rows.npy", mmap_mode="r"), links=True)
    index.save(tmp_path / "before")
    if not (child := os.fork()):
        try:
            index.add(rows[1500:])
            os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    index.save(tmp_path / "after")
    assert (tmp_path / "before").read_bytes() == (tmp_path / "after").read_bytes()
