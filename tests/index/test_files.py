import copy
import json
import os
import pickle
import signal
import struct
import subprocess
import sys
import time
import zlib

import numpy as np
import oracle
import pytest
from scipy import sparse

import jlann
from jlann._saved import load


def same_answers(a, b, queries):
    np.testing.assert_equal(tuple(a.search(queries)), tuple(b.search(queries)))


def test_a_saved_or_pickled_index_is_the_same(built, queries, tmp_path):
    index, path = built("cosine"), tmp_path / "my índice 名前.jlann"
    index.add(queries[:100])
    index.remove(range(50))
    index.save(path)
    for other in (
        jlann.load(path),
        jlann.load(str(path), mmap=False),
        pickle.loads(pickle.dumps(index)),
        copy.copy(index),
    ):
        same_answers(index, other, queries)
        assert {**other.info(), "index_bytes": 0} == {**index.info(), "index_bytes": 0}
        other.add(queries[100])
    assert len(index) == 20_050


def test_saving_over_a_mapped_file_disturbs_nobody(built, queries, tmp_path):
    index, path = built(), tmp_path / "index"
    index.save(path)
    path.chmod(0o640)
    reader, writer = jlann.load(path), jlann.load(path)
    writer.remove(range(10_000))
    writer.save(path)
    same_answers(reader, index, queries)
    same_answers(writer, jlann.load(path), queries)
    assert (path.stat().st_mode & 0o777, os.listdir(tmp_path)) == (0o640, ["index"])


def test_a_full_disk_is_an_error_and_leaves_the_old_file(built, tmp_path):
    resource = pytest.importorskip("resource")
    path, index = tmp_path / "index", built()
    jlann.Index.build(np.eye(3)).save(path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (0, 100, 1 << 20):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(OSError, match="index"):
                index.save(path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert (len(jlann.load(path, mmap=False)), os.listdir(tmp_path)) == (3, ["index"])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_at_any_moment_leaves_a_whole_file(vectors, tmp_path):
    path, indexes = tmp_path / "index", [jlann.Index.build(vectors[:count]) for count in (3000, 4000)]
    indexes[0].save(path)
    sizes = set()
    for delay in np.random.default_rng(0).uniform(0, 0.1, 40):
        if not (child := os.fork()):
            try:
                for index in indexes[::-1] * 1000:
                    index.save(path)
            finally:
                os._exit(1)
        time.sleep(delay)
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        sizes.add(len(jlann.load(path, mmap=False)))
    assert sizes == {3000, 4000}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda raw: b"", "not a jlann index"),
        (lambda raw: b"\x93NUMPY" + raw, "not a jlann index"),
        (lambda raw: raw[:12], "cut short"),
        (lambda raw: raw[:-1], "was saved with"),
        (lambda raw: raw[:8] + b"\x63" + raw[9:], "has format 99, and this jlann reads up to 3: upgrade"),
        (lambda raw: raw[:40] + b"?" + raw[41:], "checksum"),
    ],
)
def test_a_wrong_file_says_what_is_wrong(change, message, tmp_path):
    path = tmp_path / "docs.jlann"
    jlann.Index.build(np.eye(3)).save(path)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(jlann.IndexFileError, match=f"docs.jlann .*{message}"):
        jlann.load(path)


def test_damage_in_a_mapped_file_is_not_saved_as_sound(built, tmp_path):
    path = tmp_path / "index"
    built().save(path)
    raw = bytearray(path.read_bytes())
    raw[-1000] ^= 1
    path.write_bytes(raw)
    for call in (lambda: jlann.load(path).save(tmp_path / "copy"), lambda: load.verify(path)):
        with pytest.raises(jlann.IndexFileError, match="checksum"):
            call()


EMPTY_LOG = bytes(60) + struct.pack("<I", zlib.crc32(bytes(60)))


def unpack(raw):
    size = struct.unpack_from("<I", raw, 12)[0]
    return json.loads(raw[28 : 28 + size]), bytearray(raw[28 + size : -64])


def pack(header, body):
    """A file with good checksums, written from docs/file-format.md."""
    text = json.dumps(header).encode()
    text += b" " * (-(28 + len(text)) % 64)
    prefix = b"\x89JLANN\r\n" + struct.pack("<IIQ", 3, len(text), 28 + len(text) + len(body))
    return prefix + struct.pack("<I", zlib.crc32(prefix + text)) + text + body + EMPTY_LOG


def resealed(raw, rng):
    """A file with one fact, one entry of its table or a few bytes of one array changed, and its checksums made good."""
    (header, body), odd = unpack(raw), [0, 1, -1, 7, 33, 2**31, 2**62, 10**30, 0.5, 1e300, None, "x", [], {}, True]
    entry = header["arrays"][rng.choice(list(header["arrays"]))]
    size = int(np.prod(entry["shape"])) * np.dtype(entry["dtype"]).itemsize
    if rng.random() < 0.5 and size:
        for at in rng.integers(0, size, rng.choice([1, 4, 200])):
            body[entry["offset"] + at] = rng.choice([0, 127, 128, 255, rng.integers(256)])
        entry["crc32"] = zlib.crc32(body[entry["offset"] :][:size])
    else:
        place = [header, header, header["options"], entry, entry["shape"]][rng.integers(5)]
        place[rng.choice(list(place)) if isinstance(place, dict) else 0] = odd[rng.integers(len(odd))]
    return pack(header, body)


KINDS = {
    "fitted": lambda rows: jlann.Index.build(rows, "ip", ids=np.arange(len(rows)) * 2),
    "simhash": lambda rows: jlann.Index.build(
        rows, buckets="simhash", projection="srht", ids=map(str, range(len(rows)))
    ),
    "sparse": lambda rows: jlann.Index.build(sparse.csr_array(rows * (rows > 1)), "l2", reduce_to=64),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_fuzzed_files_give_an_error_or_an_answer(kind, tmp_path):
    rng, path, rows = np.random.default_rng(0), tmp_path / "index", oracle.clustered(1200, 16)
    index = KINDS[kind](rows * rng.lognormal(0, 1, (1200, 1)))
    index.remove(index.ids[:3])
    index.save(path)
    raw, answered = path.read_bytes(), 0
    assert len(unpack(pack(*unpack(raw)))[1]) > 10_000
    for at in rng.integers(0, len(raw), 100):
        for damaged in (raw[:at], raw[:at] + bytes([raw[at] ^ 1 << at % 8]) + raw[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(jlann.IndexFileError):
                jlann.load(path, mmap=False)
    for _ in range(500):
        path.unlink()
        path.write_bytes(resealed(raw, rng))
        try:
            loaded = jlann.load(path)
            queries = np.resize(rows[:9], (9, loaded.dim)) if loaded.dim < 100 else sparse.eye_array(9, loaded.dim)
            for options in ({}, {"probes": 5}, {"recall": 1.0}, {"exclude": loaded.ids[::2]}):
                assert set(loaded.search(queries, **options).ids.ravel()) <= set(loaded.ids)
            loaded.upsert(queries, loaded.ids[:9])
            answered += 1
        except jlann.IndexFileError:
            pass
    assert 50 < answered < 450


def test_offsets_past_two_to_the_31_work(tmp_path):
    """A file with holes stands in for 2.2 GB of vectors, of which only the last is not zero."""
    path, dim, count = tmp_path / "index", 4096, 530_000
    jlann.Index.build(np.ones((1, dim)), "l2").save(path)
    header, _ = unpack(path.read_bytes())
    header.update(rows=count, next_id=count)
    ids = np.arange(count, dtype=np.int32).tobytes()
    header["arrays"]["ids"].update(shape=[count], offset=0, crc32=zlib.crc32(ids))
    header["arrays"]["vectors"].update(shape=[count, dim], offset=len(ids))
    head = bytearray(pack(header, b"")[:-64])
    head[16:24] = struct.pack("<Q", len(head) + len(ids) + count * dim)
    head[24:28] = struct.pack("<I", zlib.crc32(head[:24] + head[28:]))
    with open(path, "wb") as file:
        file.write(head + ids)
        file.seek(len(head) + len(ids) + (count - 1) * dim)
        file.write(b"\7" * dim + EMPTY_LOG)
    index = jlann.load(path)
    assert index.search(np.full(dim, 7), 2, allow=[0, count - 1]).distances.tolist() == [0, 7 * 64]
    assert index.get(count - 1).tolist() == [7] * dim


def test_loading_and_searching_import_neither_numba_nor_an_extra(built, tmp_path):
    built().save(tmp_path / "index")
    script = "import sys, jlann; jlann.load(sys.argv[1]).search([1] * 96); print(*sys.modules)"
    for _ in range(2):  # the first may have to compile
        done = subprocess.run(
            [sys.executable, "-c", script, tmp_path / "index"], capture_output=True, text=True, check=True
        )
    assert not {"numba", "scipy", "faiss", "h5py", "sklearn", "dask", "pyarrow", "matplotlib"} & set(
        done.stdout.split()
    )
