"""Sources that are read in parts: iterators of batches, and files whose rows go to a scratch file."""

import errno
import gzip
import json
import re
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq
import pytest
import scipy.sparse

import jlann
from jlann._base import memory
from jlann._cli import main
from jlann._fitting import ingest
from jlann._read import Rows, files, gathering, open_vectors

COUNT, DIM = 300, 8
VECTORS = np.random.default_rng(0).normal(size=(COUNT, DIM)).astype(np.float32)
IDS = [f"r{row}" for row in range(COUNT)]
FIELDS = {"title": [f"Title {row}" for row in range(COUNT)], "year": [1990 + row % 30 for row in range(COUNT)]}
WIDE = pd.DataFrame({"id": IDS, **FIELDS, **{f"d{at}": VECTORS[:, at] for at in range(DIM)}})
TABLE = pa.table({"id": IDS, **FIELDS, "other": range(COUNT), "embedding": list(VECTORS)})


@pytest.fixture(autouse=True)
def little_room(monkeypatch):
    monkeypatch.setattr(gathering, "IN_MEMORY", 1000)
    monkeypatch.setattr(gathering, "_WRITTEN_AT_ONCE", 500)


def assert_has_the_rows(index, fields=True):
    assert index.ids.tolist() == IDS
    np.testing.assert_array_equal(index.get(IDS), VECTORS)
    assert index.metadata(IDS) == (pd.DataFrame(FIELDS).to_dict("records") if fields else [{}] * COUNT)


def frames(frame, size=70):
    """Every other one has its columns the other way round."""
    return (frame.iloc[at : at + size, :: -1 if at // size % 2 else 1] for at in range(0, len(frame), size))


@pytest.mark.parametrize(
    "make",
    [
        lambda: frames(WIDE),
        lambda: iter([TABLE[:0], *TABLE.to_batches(299)]),
        lambda: TABLE.to_reader(64),
        lambda: WIDE,
    ],
    ids=["frames", "record batches", "reader", "one frame"],
)
def test_tables_bring_their_ids_and_the_columns_named(make, tmp_path):
    assert_has_the_rows(jlann.Index.build(make(), metadata=["title", "year"]))
    with jlann.open(tmp_path / "index", dim=DIM) as index:
        assert index.add(make(), metadata=["title", "year"]).tolist() == IDS
        index.upsert(make(), metadata=["title", "year"])
    assert_has_the_rows(jlann.load(tmp_path / "index"))


def test_arrays_of_any_type_even_in_one_buffer():
    def batches():
        yield from [np.ones((200, DIM), np.uint8), [], np.empty((0, DIM)), [2.0] * DIM]
        buffer = np.empty((100, DIM))
        for at in range(0, COUNT, 100):
            buffer[:] = VECTORS[at : at + 100]
            yield buffer

    index = jlann.Index.build(batches(), ids=range(5, 506), metadata={"n": range(501)})
    np.testing.assert_array_equal(index.get(index.ids), np.vstack([np.ones((200, DIM)), [2] * DIM, VECTORS]))
    assert index.metadata(505) == {"n": 500} and len(index.add(iter([]))) == 0


@pytest.mark.parametrize("storage", ["auto", "int8"])
def test_many_added_rows_stay_on_disk_and_are_stored_as_few_would_be(tmp_path, monkeypatch, storage):
    first, more = np.ones((5, DIM)), np.vstack([np.full((100, DIM), 2), VECTORS])  # bytes, and then a wider type
    (expected := jlann.Index.build(first, storage=storage)).add(more)
    monkeypatch.setattr(ingest, "_KEPT_IN_MEMORY", 1000)
    monkeypatch.setattr(ingest, "chunk_rows", lambda width: 8)
    np.save(bad := tmp_path / "bad.npy", np.vstack([more, [np.inf] * DIM]))
    with jlann.open(tmp_path / "index", dim=DIM, storage=storage) as index:
        index.add(first)
        with pytest.raises(ValueError, match="row 400: inf"):
            index.add(bad)
        index.add(iter(np.split(more, 4)))
        assert index._searcher().snapshot.rows.vectors.mapped
    for either in (index, jlann.load(tmp_path / "index")):
        np.testing.assert_array_equal(either.get(either.ids), expected.get(expected.ids))


def test_sparse_batches_and_sets():
    rows = scipy.sparse.csr_array(VECTORS * (VECTORS > 0))
    assert (jlann.Index.build(rows[at : at + 100] for at in (0, 100, 200)).get(range(COUNT)) != rows).nnz == 0
    assert len(jlann.MultiVectorIndex.build(iter(np.split(VECTORS, 3)))) == 3


def test_batches_of_hashes():
    hashes = np.random.default_rng(0).integers(2**64, size=COUNT, dtype=np.uint64)
    (index := jlann.Index.build(iter(np.split(hashes[:200], 2)), "hamming", packed=True)).add(iter([hashes[200:]]))
    np.testing.assert_array_equal(index.get(range(COUNT)), hashes.astype(">u8").view(np.uint8).reshape(-1, 8))


def fails(batches):
    yield from batches
    raise ConnectionError("the cursor was lost")


@pytest.mark.parametrize(
    ("batches", "metadata", "error", "message"),
    [
        (fails([WIDE]), ["title", "year"], ConnectionError, "cursor"),
        ([VECTORS, VECTORS[:, :3]], None, ValueError, r"batch 1: .*\(300, 3\)"),
        ([VECTORS, np.vstack([VECTORS[:2], [np.nan] * DIM])], None, ValueError, "batch 1, row 2: nan"),
        ([TABLE[:9], TABLE[5:]], None, ValueError, "batch 1, row 0: the id 'r5' is already at batch 0, row 5"),
        ([TABLE[:9], TABLE[9:].drop("id")], None, ValueError, "batch 1: it has no ids"),
        ([TABLE[:9].drop("id"), TABLE[9:]], None, ValueError, "batch 1: it has ids"),
        ([WIDE[:9], WIDE[9:].assign(year="old")], list(FIELDS), TypeError, "batch 1, row 0, the field 'year'"),
        ([TABLE], ["titel"], ValueError, "metadata 'titel' is not among"),
        ([VECTORS], ["title"], TypeError, "batch 0: metadata names columns"),
        ([(VECTORS, IDS)], None, TypeError, "make each batch a table"),
    ],
)
def test_an_error_in_a_stream_names_its_batch_and_changes_nothing(tmp_path, batches, metadata, error, message):
    with jlann.open(path := tmp_path / "index", dim=DIM) as index:
        index.add(VECTORS[0], "first")
        before = path.read_bytes()
        with pytest.raises(error, match=message):
            index.add(iter(batches), metadata=metadata)
        assert index.ids.tolist() == ["first"] and path.read_bytes() == before


def test_a_stream_that_is_used_up_builds_nothing():
    with pytest.raises(ValueError, match="used up"):
        jlann.Index.build(iter([]))


def write_parts(path):
    path.mkdir()
    for number, batch in enumerate(TABLE.to_batches(20)):  # each of which would fit in memory
        pq.write_table(pa.Table.from_batches([batch]), path / f"{number}.parquet")


def write_words(path):
    lines = [f"{id} {' '.join(map(str, row))}\n" for id, row in zip(IDS, VECTORS, strict=True)]
    path.write_text("".join([*lines[:9], lines[2], *lines[9:]]))


def write_binary_words(path):
    rows = (f"{id} ".encode() + row.tobytes() for id, row in zip(IDS, VECTORS, strict=True))
    path.write_bytes(f"{COUNT} {DIM}\n".encode() + b"".join(rows))


def write_gzipped(path):
    np.savez_compressed(plain := path.with_suffix(""), vectors=VECTORS.astype(">f8"), ids=IDS)
    path.write_bytes(gzip.compress(plain.read_bytes()))


def write_export(path):
    jlann.Index.build(TABLE, metadata=list(FIELDS)).save(index := path.with_name("index"))
    assert main(["export", str(index), "-o", str(path)]) == 0


TABLES = {
    "a.csv": lambda path: WIDE.to_csv(path, index=False),
    "a.jsonl": lambda path: path.write_text("\n".join(map(json.dumps, TABLE.to_pylist()))),
    "a.parquet": lambda path: pq.write_table(TABLE, path, row_group_size=70),
    "a.feather": lambda path: feather.write_feather(TABLE, path, "lz4", chunksize=7),
    "parts": write_parts,
    "export.parquet": write_export,
    "export.jsonl": write_export,
}
OTHERS = {"a.vec": write_words, "a.bin": write_binary_words, "a.npz.gz": write_gzipped}


@pytest.mark.filterwarnings("ignore:.*(left out|comes again)")
@pytest.mark.parametrize("name", [*TABLES, *OTHERS])
def test_a_file_is_not_held_in_memory(tmp_path, name):
    (TABLES | OTHERS)[name](path := tmp_path / name)
    assert isinstance(open_vectors(path, keep="year" if name in TABLES else None).vectors, Rows)
    assert_has_the_rows(jlann.Index.build(path, metadata=list(FIELDS) if name in TABLES else None), name in TABLES)


def test_a_later_file_is_read_as_the_first_was(tmp_path):
    WIDE[:5].to_csv(first := tmp_path / "first.csv", index=False)
    WIDE[5:].iloc[:, ::-1].assign(title="1984").to_csv(later := tmp_path / "later.csv", index=False)
    (index := jlann.Index.build(first, metadata=["title", "year"])).add(later)
    np.testing.assert_array_equal(index.get(IDS), VECTORS)
    assert index.metadata("r5") == {"title": "1984", "year": 1995}


@pytest.mark.parametrize("name", ["a.parquet", "a.npz.gz"])
def test_a_full_disk_is_not_taken_for_a_damaged_file(tmp_path, monkeypatch, name):
    (TABLES | OTHERS)[name](path := tmp_path / name)

    def full(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(memory.tempfile, "TemporaryFile", full)
    with pytest.raises(OSError, match=r"No space left on device for scratch files \(TMPDIR"):
        jlann.Index.build(path)


@pytest.mark.parametrize("name", ["a.npy", "a.parquet"])
def test_too_small_a_disk_is_refused_before_the_rows_are_read(tmp_path, monkeypatch, capsys, name):
    np.save(tmp_path / "a.npy", np.vstack([VECTORS, [np.nan] * DIM]))
    pq.write_table(pa.table({"embedding": [*VECTORS, None]}), tmp_path / "a.parquet")
    monkeypatch.setattr(ingest, "_KEPT_IN_MEMORY", 1000)
    free = VECTORS.nbytes * 3 // 2 if name == "a.npy" else VECTORS.nbytes // 2
    monkeypatch.setattr(memory.shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=free))
    assert main(["build", str(tmp_path / name), "-o", str(tmp_path / "index")]) == 1
    assert re.search(rf"{re.escape(str(tmp_path))}: No space left.* is needed for scratch", capsys.readouterr().err)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npy", "a.parquet"]


def test_progress_counts_the_bytes_of_all_the_files(tmp_path, monkeypatch):
    paths, steps, totals = [tmp_path / "a.parquet", tmp_path / "a.csv"], [], []
    pq.write_table(TABLE[:200], paths[0], row_group_size=50)
    WIDE[200:].to_csv(paths[1], index=False)
    monkeypatch.setattr(
        files, "progress_bar", lambda shown, step, total, unit: nullcontext(totals.append(total) or steps.append)
    )
    open_vectors(paths, progress=True)
    assert [sum(steps)] == totals == [sum(path.stat().st_size for path in paths)] and np.count_nonzero(steps) >= 5
