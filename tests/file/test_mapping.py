import errno
import os
import sys
from pathlib import Path

import pytest

import jlann
from jlann._base import memory
from jlann._file import mapping


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's list of mappings")
def test_a_mapping_is_read_only_holds_no_descriptor_and_ends_with_its_last_array(tmp_path):
    (path := tmp_path / "bytes").write_bytes(bytes(range(200)))
    before = len(os.listdir("/proc/self/fd"))
    with mapping.open_shared(path) as file:
        tail = mapping.mapped(file, 100)[97:]
    assert len(os.listdir("/proc/self/fd")) <= before
    assert (tail.tolist(), tail.flags.writeable) == ([97, 98, 99], False)
    assert str(path) in Path("/proc/self/maps").read_text()
    del tail
    assert str(path) not in Path("/proc/self/maps").read_text()


def test_a_file_that_cannot_be_mapped_is_named(tmp_path):
    with open(tmp_path / "for writing", "wb") as file, pytest.raises(OSError, match="for writing"):
        mapping.mapped(file, 100)


def test_more_indexes_can_be_loaded_than_files_can_be_open(tmp_path):
    resource = pytest.importorskip("resource")
    jlann.Index.build([[1, 0], [0, 1]]).save(tmp_path / "index")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        indexes = [jlann.load(tmp_path / "index") for _ in range(1000)]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert [indexes[at].search([0, 1], 1).ids.tolist() for at in (0, -1)] == [[1], [1]]


def test_scratch_files_work_where_space_cannot_be_reserved_but_not_on_a_full_disk(monkeypatch):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "posix_fallocate", refuse, raising=False)
    code = errno.EOPNOTSUPP
    assert memory.on_disk(3, 2).tolist() == [[0, 0]] * 3
    code = errno.ENOSPC
    with pytest.raises(OSError, match="No space"):
        memory.on_disk(3, 2)
