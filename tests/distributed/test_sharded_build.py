"""Sources, ids, and builds that are run again."""

import os
import signal
import time

import h5py
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jlann.distributed import ShardedIndex, _repeats, _sources


@pytest.fixture
def few(vectors):
    return vectors[:300].copy()


def write_parquet(path, ids, vectors):
    pq.write_table(pa.table({"id": ids, "embedding": list(vectors)}), path, row_group_size=70)
    return path


def stamps(folder):
    return [(path.name, path.stat().st_ino, path.stat().st_mtime_ns) for path in sorted(folder.glob("*.jlann"))]


def test_hdf5_brings_its_metric_and_ids_and_the_client_reads_no_vector(client, few, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # which the workers do not
    with h5py.File("set.hdf5", "w") as file:
        file["train"], file["test"], file["ids"] = few, few[:2], -np.arange(300) * 2**50
        file.attrs["distance"] = "euclidean"
    monkeypatch.setattr("jlann._read.rows.Rows.__getitem__", lambda *_: pytest.fail("read by the client"))
    index = ShardedIndex.build("set.hdf5", "a/sharded índex", client=client)
    assert (index.metric, index.info()["shards"]) == ("l2", 2)
    assert index.search(few[299], 1).ids.tolist() == [-299 * 2**50]


def test_a_dask_array_is_computed_by_the_workers(client, few, tmp_path):
    import dask.array as da

    here = os.getpid()
    array = da.from_array(few, chunks=(70, 20)).map_blocks(lambda block: block * (2 if os.getpid() != here else 0))
    names = [f"n{row}" for row in range(300)]
    index = ShardedIndex.build(array, tmp_path, client=client, shards=3, ids=names, metric="ip")
    np.testing.assert_array_equal(index.get(names), 2 * few)
    assert index.search(few[250], 1).ids.tolist() == [names[(few @ few[250]).argmax()]]
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        ShardedIndex.build(array[array[:, 0] > 0], tmp_path, client=client)


def test_a_stream_is_built_and_added(client, few, tmp_path):
    table = pa.table({"id": range(1000, 1300), "year": range(300), "embedding": list(few)})
    index = ShardedIndex.build(table[:200].to_reader(70), tmp_path, client=client, metadata=["year"])
    index.add(table[200:].to_reader(70), metadata=["year"])
    np.testing.assert_array_equal(index.get(range(1000, 1300)), few)
    assert index.metadata([1000, 1299]) == [{"year": 0}, {"year": 299}]


def test_parquet_ids_are_all_text_if_any_is(client, few, tmp_path):
    (parts := tmp_path / "parts").mkdir()
    write_parquet(parts / "0.parquet", list(range(200)), few[:200])
    write_parquet(parts / "1.parquet", [f"名{row}" for row in range(100)], few[200:])
    index = ShardedIndex.build(parts, tmp_path / "index", client=client, shards=3)
    assert index.search(few[[7, 207]], 1).ids.tolist() == [["7"], ["名7"]]
    np.testing.assert_array_equal(index.get(index.ids), few)


def test_a_large_parquet_part_is_read_in_pieces(few, tmp_path, monkeypatch):
    monkeypatch.setattr(_sources, "_PARQUET_BYTES", 4 * 32 * 50)
    table = _sources.open_parquet(write_parquet(tmp_path / "v.parquet", list(range(1000, 1300)), few))
    vectors, ids = _sources.read_part([_sources.RowRange(table, 30, 211), _sources.RowRange(table, 290, 300)])
    np.testing.assert_array_equal(vectors, few[np.r_[30:211, 290:300]])
    assert ids.tolist() == [*range(1030, 1211), *range(1290, 1300)]


@pytest.mark.parametrize(("name", "first"), [(int, 5), ("id{}".format, 5), (int, 289)])
def test_an_id_twice_is_refused(client, few, tmp_path, monkeypatch, name, first):
    monkeypatch.setattr(_repeats, "IDS_PER_TASK", 100)
    path = write_parquet(tmp_path / "v.parquet", [name(first if row == 290 else row) for row in range(300)], few)
    with pytest.raises(ValueError, match=rf"(?=.*row {first}\b)(?=.*row 290)"):
        ShardedIndex.build(path, tmp_path / "index", client=client, shards=3, metric="ip")
    with pytest.raises(ValueError, match="did not finish"):
        ShardedIndex.open(tmp_path / "index", client=client)


def test_a_build_run_again_keeps_just_the_sound_shards_of_the_same_rows(client, few, tmp_path):
    np.save(path := tmp_path / "v.npy", few)
    ShardedIndex.build(path, tmp_path, client=client, shards=4)
    before, dated = stamps(tmp_path), path.stat()
    damaged = bytearray((second := tmp_path / before[1][0]).read_bytes())
    damaged[-100] ^= 1
    second.write_bytes(damaged)
    few[299] += 1
    np.save(path, few)
    os.utime(path, ns=(dated.st_atime_ns, dated.st_mtime_ns))

    index = ShardedIndex.build(path, tmp_path, client=client, shards=4)
    assert [old == new for old, new in zip(before, stamps(tmp_path), strict=True)] == [True, False, True, False]
    np.testing.assert_array_equal(index.get(range(300)), few)
    ShardedIndex.build(path, tmp_path, client=client, shards=4, seed=1)
    assert not set(before) & set(stamps(tmp_path)) and len(stamps(tmp_path)) == 4 and path.exists()


def test_a_bad_row_is_named_and_the_old_index_stays(client, few, tmp_path):
    ShardedIndex.build(few, tmp_path / "index", client=client, shards=3)
    bad = few + 1
    bad[250, 3] = np.inf
    np.save(tmp_path / "bad.npy", bad)
    with pytest.raises(ValueError, match=r"bad\.npy, row 250: inf in column 3"):
        ShardedIndex.build(tmp_path / "bad.npy", tmp_path / "index", client=client, shards=3, metric="ip")
    np.testing.assert_array_equal(ShardedIndex.open(tmp_path / "index", client=client).get(range(300)), few)


def test_no_rows(client, tmp_path):
    index = ShardedIndex.build(np.zeros((0, 3)), tmp_path, client=client, shards=2)
    assert index.search([1, 2, 3]).ids.shape == (0,)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"shards": 0}, ValueError, "shards"),
        ({"metric": "l3"}, ValueError, "l3"),
        ({"ids": [1, 2]}, ValueError, "300 vectors but 2 ids"),
        ({"ids": [*range(299), 0]}, ValueError, "rows 0 and 299"),
        ({"client": 8786}, TypeError, "client"),
        ({"dataset": "train"}, ValueError, "for files"),
    ],
)
def test_bad_options_make_nothing(client, few, tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        ShardedIndex.build(few, tmp_path / "index", **{"client": client, **options})
    assert not (tmp_path / "index").exists()


def test_with_no_client_a_cluster_runs_on_loopback_until_closed(few, tmp_path):
    with ShardedIndex.build(few, tmp_path, shards=1) as index:
        assert index.search(few[9], 1).ids.tolist() == [9]
        own = index._shards.cluster.client
        (pid,) = own.run(os.getpid).values()
        sockets = [*psutil.Process(pid).net_connections(), *psutil.Process().net_connections()]
        assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}
        assert pid != os.getpid() and not own.cluster.scheduler.http_application.applications
        (worker := psutil.Process(pid)).send_signal(signal.SIGINT)  # as a terminal's Ctrl-C does
        assert list(own.run(os.getpid).values()) == [pid]
    deadline = time.monotonic() + 10
    while worker.is_running():
        assert time.monotonic() < deadline
        time.sleep(0.01)
