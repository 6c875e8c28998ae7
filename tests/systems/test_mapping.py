import os
from pathlib import Path

import pytest

from jlann._file import mapping


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="needs Linux's list of mappings")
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
