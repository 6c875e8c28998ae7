import errno
import os
import subprocess
import sys
import threading
import time

import pytest

from jlann._file.atomic import locked, replacing

fcntl = pytest.importorskip("fcntl")

COUNT = """
import fcntl, sys
from jlann._file.atomic import locked
fcntl.flock = getattr(fcntl, sys.argv[2])
print(flush=True), input()
for _ in range(200):
    with locked(sys.argv[1]), open(sys.argv[1], "r+") as file:
        number = int(file.read())
        file.seek(0), file.write(str(number + 1))
"""


@pytest.mark.parametrize("call", ["flock", "lockf"], ids=["local", "as NFS locks"])
def test_processes_take_turns_and_leave_nothing_behind(tmp_path, call):
    (path := tmp_path / "count").write_text("0")
    (tmp_path / "link").symlink_to(path)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    children = [subprocess.Popen([sys.executable, "-c", COUNT, p, call], **pipes) for p in (path, tmp_path / "link")]
    for child in children:
        child.stdout.readline()
    for child in children:
        os.write(child.stdin.fileno(), b"\n")
    for child in children:
        child.communicate()
    assert (path.read_text(), sorted(os.listdir(tmp_path))) == ("400", ["count", "link"])


def test_a_lock_outlasts_making_and_replacing_the_file_and_its_thread_may_take_it_again(tmp_path):
    path, seen = tmp_path / ("𝔫" * 63), []

    def read():
        with locked(path):
            seen.append(path.read_bytes())

    with locked(path):
        (other := threading.Thread(target=read)).start()
        for content in (b"first", b"second", b"last"):
            with locked(path), replacing(path) as file:
                file.write(content)
            time.sleep(0.01)
    other.join()
    assert seen == [b"last"]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_does_not_keep_its_parents_lock(tmp_path):
    (ready, say_ready), (done, say_done) = os.pipe(), os.pipe()
    with locked(tmp_path / "index"):
        waiter = os.open(tmp_path / ".index.lock", os.O_RDWR)
        if not (child := os.fork()):
            os.write(say_ready, b"!"), os.read(done, 1), os._exit(0)
    try:
        os.read(ready, 1)
        fcntl.flock(waiter, fcntl.LOCK_EX | fcntl.LOCK_NB)  # raises if the child has it
    finally:
        os.write(say_done, b"!"), os.waitpid(child, 0)
        for descriptor in (ready, say_ready, done, say_done, waiter):
            os.close(descriptor)


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.warns(UserWarning, match="cannot be locked"), locked(tmp_path / "index"):
        pass


def test_an_error_names_the_users_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere/index'"), locked(tmp_path / "nowhere/index"):
        pass
