"""Power cuts, failed writes, kills and damage, at every step."""

import errno
import io
import itertools
import os
import signal
import struct
import time
import warnings
import zlib

import numpy as np
import pytest

import jlann
from jlann._base import system
from jlann._file import attached, container
from jlann._saved.load import verify

CALLS = {
    "add": lambda index: index.add([7.25] * 4, 500),
    "upsert": lambda index: index.upsert([[1.5] * 4, [9] * 4], [3, 600]),
    "remove": lambda index: index.remove([5, 6]),
    "large add": lambda index: index.add(np.ones((40, 4)), range(1000, 1040)),
    "compact": lambda index: index.compact(),
}


@pytest.fixture
def steps(monkeypatch):
    """Calls `steps.hook(name, *arguments)` before each write to an open index's file, sync and renaming."""

    def hooked(name, function):
        return lambda *arguments: hooked.hook(name, *arguments) or function(*arguments)

    class File(io.FileIO):
        def write(self, data):
            hooked.hook("write", self.tell(), bytes(data))
            return super().write(data)

    hooked.hook = lambda *_: None
    monkeypatch.setattr(attached, "open_shared", lambda path, mode, *_: File(path, mode))
    monkeypatch.setattr(attached.atomic, "sync", sync := hooked("sync", attached.atomic.sync))
    monkeypatch.setattr(attached.log, "sync", sync)
    monkeypatch.setattr(attached.atomic, "replace", hooked("rename", attached.atomic.replace))
    return hooked


@pytest.fixture
def file_of(tmp_path):
    """Makes a new file of some bytes. Windows would not overwrite one that an index, or a traceback, has mapped."""
    numbers = itertools.count()

    def make(content):
        (path := tmp_path / f"{next(numbers)}-docs.jlann").write_bytes(content)
        return path

    return make


def written(image, at, data):
    return image[:at].ljust(at, b"\0") + data + image[at + len(data) :]


def after_power_cuts(image, steps):
    """All that a disk may hold: of the writes since the last sync, one is torn and the others are there or not."""
    pending = []
    for name, *arguments in steps:
        if name == "sync":
            for write in pending:
                image = written(image, *write)
            pending = []
        else:
            at, data = arguments
            for kept in itertools.product([False, True], repeat=len(pending)):
                base = image
                for write in itertools.compress(pending, kept):
                    base = written(base, *write)
                for cut in range(len(data) + 1):
                    yield from (written(base, at, data[:cut]), written(base, at + cut, data[cut:]))
            pending.append(arguments)
    assert not pending, "the call returned before its writes were synced"


def test_a_power_cut_at_any_byte_leaves_each_call_whole_or_absent(path, steps, held, file_of, monkeypatch):
    monkeypatch.setattr(attached.log, "_ROOM_SHARE", 0.07)  # enough for one more record
    index, recorded = jlann.open(path), []
    for call in ("add", "upsert", "remove"):
        image, before, outcomes = path.read_bytes(), held(index), []
        steps.hook = lambda *step: recorded.append(step)
        CALLS[call](index)
        steps.hook, after = lambda *_: None, held(index)
        for number, crashed in enumerate(dict.fromkeys(after_power_cuts(image, recorded))):
            copy = file_of(crashed)
            outcomes.append(found := held(verify(copy)))
            assert found in (before, after)
            if number % 8 == 0:  # and the next writer can go on from there
                with jlann.open(copy) as survivor:
                    survivor.add([2] * 4, 900)
                assert held(verify(copy)) == {**found, 900: [2] * 4}
        assert before in outcomes and after in outcomes and held(verify(path)) == after != before
        recorded.clear()


def test_a_new_file_is_synced_before_it_is_renamed_and_its_folder_after(path, steps, monkeypatch):
    order, index = [], jlann.open(path)
    monkeypatch.setattr(attached.atomic, "sync_folder", lambda _: order.append("folder"))
    steps.hook = lambda name, *_: order.append(name)
    index.compact()
    assert order == ["sync", "rename", "folder"]


@pytest.mark.parametrize("error", [OSError(errno.EIO, "I/O error"), KeyboardInterrupt()], ids=repr)
@pytest.mark.parametrize("call", CALLS)
def test_a_call_that_fails_at_any_step_changes_nothing(call, error, path, steps, held):
    with jlann.open(path) as index:
        for fails_at in itertools.count():
            before, count = held(index), itertools.count()

            def fail(*_, count=count, fails_at=fails_at):
                if next(count) == fails_at:
                    raise error

            steps.hook = fail
            try:
                CALLS[call](index)
                break
            except type(error):
                steps.hook = lambda *_: None
            assert held(index) == held(verify(path)) == before
            index.add([fails_at] * 4, 2000 + fails_at)
        steps.hook = lambda *_: None
    assert fails_at >= 2 and held(verify(path)) == held(index)
    assert os.listdir(path.parent) == [path.name] or system.WINDOWS  # which removes no file that is still mapped


def test_a_disk_that_fills_at_any_byte_loses_nothing(path, held):
    resource = pytest.importorskip("resource")
    index, limits = jlann.open(path), resource.getrlimit(resource.RLIMIT_FSIZE)
    before, size = held(index), path.stat().st_size
    for room in itertools.count():
        resource.setrlimit(resource.RLIMIT_FSIZE, (size + room, limits[1]))
        try:
            CALLS["add"](index)
            break
        except OSError as error:
            assert error.filename == str(path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert (held(index), path.stat().st_size) == (before, size)
    assert room > 50 and held(verify(path)) == {**before, 500: [7.25] * 4}


def test_damage_to_the_log_is_never_a_shorter_index(path, held, file_of):
    start = path.stat().st_size - 64
    with jlann.open(path) as index:
        for call in ("add", "upsert", "remove"):
            CALLS[call](index)
    raw = path.read_bytes()
    for at in range(start, len(raw)):
        for damaged in (raw[:at], written(raw, at, bytes([raw[at] ^ 1 << at % 8])), written(raw, at, b"\xa5" * 80)):
            try:
                found = held(jlann.load(file_of(damaged)))
            except jlann.IndexFileError as error:
                assert "docs.jlann is damaged" in str(error)
            else:  # a flipped bit of the commit record can look like a torn write, which loses nothing
                assert at < start + 64 and found == held(index)


@pytest.mark.skipif(system.WINDOWS, reason="Windows cuts no file that is mapped")
def test_a_writer_does_not_append_to_a_file_that_was_cut(path):
    index = jlann.open(path)
    CALLS["add"](index)
    os.truncate(path, index._collection.disk.file.position.end - 1)
    with pytest.raises(jlann.IndexFileError, match="but was saved with"):
        CALLS["remove"](index)


def flip(path, at):
    with open(path, "r+b") as file:
        file.seek(at)
        byte = file.read(1)[0]
        file.seek(at)
        file.write(bytes([byte ^ 1]))


def test_close_writes_a_file_whose_log_is_damaged_again(path, held):
    start, index = path.stat().st_size, jlann.open(path)
    CALLS["add"](index)
    flip(path, start + 60)
    CALLS["remove"](index)
    with pytest.warns(RuntimeWarning, match=r"docs\.jlann is damaged.*written again"):
        index.close()
    assert held(verify(path)) == held(index) and len(index) == 99


@pytest.mark.parametrize("call", ["close", "compact"])
def test_damage_that_memory_cannot_mend_is_an_error(call, path):
    jlann.Index.build(np.eye(40), ids=np.arange(40) + 0x1234567800).save(path)
    index = jlann.open(path)
    index.remove(0x1234567800)
    flip(path, path.read_bytes().index((0x1234567805).to_bytes(8, "little")) + 3)
    with pytest.raises(jlann.IndexFileError, match="'ids' is wrong"):
        getattr(index, call)()


def test_a_log_of_nonsense_under_good_checksums_gives_an_error_or_an_index(path, file_of):
    rng, start, refused = np.random.default_rng(0), path.stat().st_size, 0
    with jlann.open(path) as index:
        for call in ("add", "upsert", "remove"):
            CALLS[call](index)
    raw = path.read_bytes()
    for at in range(len(raw) - start):
        log = written(raw[start:], at, bytes([rng.choice([1, 3, 128, 255])]))
        commit = struct.pack("<QI48x", len(log), zlib.crc32(log))
        damaged = file_of(raw[: start - 64] + commit + struct.pack("<I", zlib.crc32(commit)) + log)
        try:
            loaded = jlann.load(damaged)
            assert len(loaded.search([1] * 4, 200).ids) == len(loaded) >= 99
        except jlann.IndexFileError:
            refused += 1
    assert 100 < refused < len(raw) - start


def write_until_killed(path, first, pipe):
    """Each call sets two ids, from `first`, to its number. It reports each call that has returned."""
    try:
        warnings.simplefilter("error")
        index = jlann.open(path)
        for number in itertools.count():
            index.upsert([[number] * 4] * 3, [first, first + 1, first + 2 + number])
            os.write(pipe, b".")
    finally:
        os._exit(1)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_writers_that_are_killed_at_random_lose_no_call_that_returned(path, short_log, held):
    rng, reader, heads, firsts = np.random.default_rng(0), jlann.load(path), set(), itertools.count(10**6, 10**6)
    start = path.read_bytes()
    for attempt in range(300):
        if attempt >= 10 and len(heads) > 2:  # some logs were folded, however slow the machine
            break
        seen = rng.integers(1, 12)  # calls that each writer makes at least
        (fresh := path.with_name("fresh")).write_bytes(start)
        fresh.replace(path)
        writers = []
        for first in itertools.islice(firsts, 2):
            reports, pipe = os.pipe()
            if not (child := os.fork()):
                write_until_killed(path, first, pipe)
            os.close(pipe)
            writers.append((child, first, reports))
        try:
            assert all(os.read(reports, 1) for _, _, reports in writers for _ in range(seen))
            for _ in range(5):
                time.sleep(rng.uniform(0, 0.01))
                reader.refresh()
                assert all(np.ptp(reader.get([first, first + 1])) == 0 for _, first, _ in writers)
        finally:
            for child, _, _ in writers:
                os.kill(child, signal.SIGKILL)
                assert os.waitpid(child, 0)[1] == signal.SIGKILL
                time.sleep(rng.uniform(0, 0.005))
        found = held(verify(path))
        for _, first, reports in writers:
            with open(reports, "rb") as pipe:
                returned = seen + len(pipe.read())
            last = int(found.pop(first)[0])
            assert last + 1 in (returned, returned + 1) and found.pop(first + 1) == [last] * 4
            assert [found.pop(first + 2 + number)[0] for number in range(last + 1)] == list(range(last + 1))
        assert list(found) == list(range(100))
        heads.add(container.read(path, True, False).position.head)
    assert len(heads) > 2
    with jlann.open(path) as index:
        index.compact()
    assert os.listdir(path.parent) == [path.name]
