"""Putting a new file in the place of an old one. tests/windows runs these under the simulation of Windows too."""

import errno
import os
import stat
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jlann
from jlann._base import system
from jlann._cli import main
from jlann._file import atomic
from jlann._fitting.options import Options

OLD, NEW = list(range(100)), list(range(1, 100))
CHANGES = ("open", "write", "flush", "close", "exit", "replace", "unlink", "truncate")  # in the names of builtins


def after_kills(call, folder):
    """What the folder would hold if the process died at each step of a call, as dicts of its files' bytes."""
    states = []

    def look(frame, event, function):
        if event == "c_return" and any(word in function.__name__ for word in CHANGES):
            state = {file.name: b"" if file.suffix == ".lock" else file.read_bytes() for file in folder.iterdir()}
            if state not in states:
                states.append(state)

    sys.setprofile(look)
    try:
        call()
    finally:
        sys.setprofile(None)
    return states


def laid_out(state, folder):
    folder.mkdir()
    for name, content in state.items():
        (folder / name).write_bytes(content)
    return folder / "docs.jlann"


def saved_again(path):
    index = jlann.load(path)
    index.remove(0)
    index.save(path)


def compacted(path):
    with jlann.open(path) as index:
        index.remove(0)
        index.compact()


def opened_with_a_dimension(path):
    with jlann.open(path, dim=4) as index:
        return index.ids.tolist()


def verified_by_the_command(path):
    assert not main(["verify", str(path)])
    return jlann.load(path).ids.tolist()


@pytest.mark.parametrize("call", [saved_again, compacted])
@pytest.mark.parametrize("door", [opened_with_a_dimension, verified_by_the_command, lambda p: list(jlann.load(p).ids)])
def test_a_kill_at_any_step_leaves_the_old_index_or_the_new(call, door, path, tmp_path_factory):
    states, copies, found = after_kills(lambda: call(path), path.parent), tmp_path_factory.mktemp("kills"), []
    for number, state in enumerate(states):
        found.append(door(copy := laid_out(state, copies / str(number))))
        with jlann.open(copy) as index:  # and the next writer can go on from there
            index.add([1] * 4, 500)
            index.compact()
        assert jlann.load(copy, mmap=False).ids.tolist() == [*found[-1], 500]
    assert OLD in found and NEW in found and found == [OLD] * found.count(OLD) + [NEW] * found.count(NEW)
    assert any(path.name not in state for state in states) == system.WINDOWS


def between_the_renames(path):
    """Leave a file as Windows has it half-way through a replacement."""
    new = atomic.Replacement(path)
    with new.writing() as file:
        file.write(path.read_bytes())
    path.rename(new.path.with_suffix(".old"))
    return new


def test_indexes_that_were_open_before_the_kill_go_on(path):
    reader, writer = jlann.load(path), jlann.open(path)
    between_the_renames(path)
    writer.remove(0)
    between_the_renames(path)
    reader.refresh()
    writer.close()
    assert (reader.ids.tolist(), os.listdir(path.parent)) == (NEW, [path.name])


def test_a_replacement_that_is_under_way_is_waited_for(path):
    found = []
    with atomic.locked(path):
        new = between_the_renames(path)
        (other := threading.Thread(target=lambda: found.append(opened_with_a_dimension(path)))).start()
        other.join(0.05)
        new.path.rename(path)
    other.join()
    assert found == [OLD]


def test_a_deleted_index_does_not_come_back_from_the_file_that_it_replaced(path):
    reader = jlann.load(path)
    saved_again(path)
    path.unlink()
    assert (opened_with_a_dimension(path), len(reader)) == ([], 100)


def test_long_names_that_start_alike_are_kept_apart(path):
    first, second = (path.with_name("n" * 60 + end) for end in "12")
    between_the_renames(path.rename(first))
    assert (opened_with_a_dimension(second), opened_with_a_dimension(first)) == ([], OLD)


def test_renames_that_fail_for_good_lose_nothing(path, monkeypatch):
    index, rename, allowed = jlann.load(path), os.replace, [system.WINDOWS]

    def failing(old, new):
        if not allowed[-1]:
            raise OSError(errno.EIO, "I/O error")
        rename(old, new)
        allowed.append(False)

    index.remove(0)
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"I/O error.*docs\.jlann"):
        patch.setattr(os, "replace", failing)
        index.save(path)
    assert opened_with_a_dimension(path) == OLD


@pytest.fixture
def folder_syncs(monkeypatch):
    """Set `errno` to make the syncs that follow a rename fail."""
    sync = os.fsync

    def failing(descriptor):
        if failing.errno and sys._getframe(2).f_code.co_name == "sync_folder":
            raise OSError(failing.errno, os.strerror(failing.errno))
        sync(descriptor)

    failing.errno = None
    monkeypatch.setattr(os, "fsync", failing)
    return failing


def test_nothing_is_acknowledged_until_the_rename_is_synced(path, folder_syncs):
    with jlann.open(path) as index:
        index.remove(0)
        folder_syncs.errno = errno.EIO
        for call in (index.compact, lambda: index.remove(1), lambda: index.remove(1), lambda: index.save(path)):
            with pytest.raises(OSError, match=r"docs\.jlann"):
                call()
        folder_syncs.errno = None
        index.remove(2)
    assert jlann.load(path, mmap=False).ids[:2].tolist() == [1, 3]


@pytest.mark.filterwarnings("ignore:could not write a checkpoint")
def test_a_checkpoint_whose_rename_is_not_synced_damages_nothing(path, folder_syncs, short_log):
    with jlann.open(path) as index:
        index.update(0, {"n": 0})
        folder_syncs.errno = errno.EIO
        with pytest.raises(OSError, match=r"docs\.jlann"):
            for number in range(1, 10_000):
                index.update(0, {"n": number})
        folder_syncs.errno = None
        index.remove(1)
    loaded = jlann.load(path, mmap=False)
    assert (loaded.metadata(0), len(loaded)) == ({"n": number - 1}, 99)


@pytest.mark.skipif(system.WINDOWS, reason="Windows syncs the file instead")
def test_a_file_system_that_cannot_sync_a_folder_can_be_written_to(path, folder_syncs):
    folder_syncs.errno = errno.EINVAL
    compacted(path)
    assert jlann.load(path).ids.tolist() == NEW


@pytest.mark.skipif(system.WINDOWS, reason="Windows syncs the file instead")
def test_macos_is_asked_to_flush_the_drive_and_its_errors_are_told(path, monkeypatch):
    flushed = []

    def full_sync(descriptor, _):
        flushed.append("folder" if stat.S_ISDIR(os.fstat(descriptor).st_mode) else "file")
        if len(flushed) > 2:
            raise OSError(errno.EIO, "I/O error")

    monkeypatch.setattr(atomic, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(atomic, "fcntl", SimpleNamespace(F_FULLFSYNC=51, fcntl=full_sync), raising=False)
    saved_again(path)
    assert flushed == ["file", "folder"]
    with pytest.raises(OSError, match="I/O error"):
        jlann.load(path).save(path)


@pytest.mark.skipif(system.WINDOWS, reason="Windows does not delete a mapped file")
def test_save_puts_back_a_deleted_file(path):
    with jlann.open(path) as index:
        index.remove(0)
        path.unlink()
        with pytest.raises(FileNotFoundError):
            index.remove(1)
        index.save(path)
        index.remove(2)
    assert jlann.load(path).ids[:2].tolist() == [1, 3]


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid() != 0, reason="only root can give a file away")
@pytest.mark.parametrize("call", [saved_again, compacted])
def test_a_file_keeps_its_owner(call, path):
    os.chown(path, 1234, 5678)
    path.chmod(0o640)
    call(path)
    status = path.stat()
    assert (status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)) == (1234, 5678, 0o640)


def test_a_table_of_every_gene_is_saved_with_the_names_of_its_columns(tmp_path):
    names = [f"ENSG{number:011d}.{number % 20}" for number in range(60_660)]
    genes = pd.DataFrame(np.random.default_rng(0).random((2, len(names)), np.float32), columns=names)
    jlann.Index.build(genes).save(tmp_path / "genes")
    index = jlann.load(tmp_path / "genes")
    np.testing.assert_array_equal(index.get(index.add(genes[names[::-1]])), genes)


def test_save_does_not_write_what_load_would_refuse(path, monkeypatch):
    index = jlann.Index.build(np.eye(3))
    with monkeypatch.context() as patch, pytest.raises(ValueError, match=r"docs\.jlann was not saved.*options"):
        patch.setattr(Options, "checked", None)
        index.save(path)
    assert jlann.load(path).ids.tolist() == OLD


@pytest.mark.parametrize("kind", [jlann.Index, jlann.MultiVectorIndex])
def test_rows_are_checked_against_the_file_that_is_there_now(kind, tmp_path):
    kind(8).save(path := tmp_path / "index")
    with jlann.open(path) as first, jlann.open(path) as second:
        kind(4).save(path)
        first.add(np.ones((1, 4)))
        with pytest.raises(ValueError, match=r"shape \(1, 8\)"):
            second.add(np.ones((1, 8)))

        def replaced_meanwhile():  # ids are read after the rows have been checked
            kind(2).save(path)
            yield 7

        with pytest.raises(ValueError, match=r"must have shape \(rows, 2\)"):
            first.add(np.ones((1, 4)), replaced_meanwhile())
    assert (jlann.load(path).dim, len(jlann.load(path))) == (2, 0)
