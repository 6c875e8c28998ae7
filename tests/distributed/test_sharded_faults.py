"""Killed workers, and missing or damaged files."""

import json
import os
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from jlann import Index, IndexFileError
from jlann.distributed import ShardedIndex

MANIFEST = "jlann-shards.json"


def kill_a_worker_inside(client, module, function, work, flag):
    """Run `work`, and kill by its pid one worker at the moment when that worker has entered a function."""

    def hold():
        import importlib

        def wait(*args, **kwargs):
            flag.touch()
            time.sleep(60)

        setattr(importlib.import_module(module), function, wait)
        return os.getpid()

    (pid,) = client.run(hold, workers=[min(client.nthreads())]).values()
    with ThreadPoolExecutor(1) as pool:
        running, deadline = pool.submit(work), time.monotonic() + 60
        while not flag.exists() and not running.done() and time.monotonic() < deadline:
            time.sleep(0.01)
        os.kill(pid, signal.SIGKILL)
        assert flag.exists()
        return running.result(120)


def test_a_worker_killed_in_a_search_costs_no_answer(client, index, queries, tmp_path):
    expected = index.search(queries)
    found = kill_a_worker_inside(
        client, "jlann.distributed._mapped", "shard", lambda: index.search(queries), tmp_path / "flag"
    )
    np.testing.assert_array_equal(found, expected)


def test_a_worker_killed_while_it_writes_a_shard_costs_no_answer(client, vectors, tmp_path):
    def build():
        return ShardedIndex.build(vectors[:800], tmp_path / "index", client=client, shards=8)

    index = kill_a_worker_inside(client, "jlann._file.container", "read", build, tmp_path / "flag")
    np.testing.assert_array_equal(index.get(range(800)), vectors[:800])
    assert not list((tmp_path / "index").glob(".*.part"))


def test_a_worker_killed_in_a_change_loses_none_of_it(client, vectors, tmp_path):
    index = ShardedIndex.build(vectors[:400], tmp_path / "index", client=client, shards=2)
    index.search(vectors[0])  # which maps the shards
    ids = np.arange(0, 400, 2)  # so many that both shards are written again
    change = partial(index.upsert, -vectors[ids], ids)
    kill_a_worker_inside(client, "jlann._file.container", "read", change, tmp_path / "flag")
    expected = vectors[:400].copy()
    expected[ids] *= -1
    np.testing.assert_array_equal(index.get(range(400)), expected)
    assert len(index.ids) == 400 and not list((tmp_path / "index").glob(".*.part"))


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "harm",
    [
        os.remove,
        flip_a_bit,
        lambda path: os.truncate(path, 5000),
        lambda path: shutil.copy(min(path.parent.glob("*.jlann")), path),
    ],
    ids=["removed", "flipped", "cut short", "another shard"],
)
def test_a_harmed_shard_is_an_error_even_if_it_was_mapped(client, folder, queries, tmp_path, harm):
    copy = shutil.copytree(folder, tmp_path / "copy")
    index = ShardedIndex.open(copy, client=client)
    index.search(queries[0])
    harm(last := max(copy.glob("*.jlann")))
    with pytest.raises(IndexFileError, match=last.name):
        index.search(queries[0])
    with pytest.raises(IndexFileError, match=last.name):
        ShardedIndex.open(copy, client=client).search(queries[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda facts: facts.update(format=4), "upgrade jlann"),
        (lambda facts: facts["shards"].pop(), "damaged"),
        (lambda facts: facts["shards"][0].update(file="../other.jlann"), "damaged"),
        (lambda facts: facts["options"].update(metric="ip"), "does not describe"),
        (lambda facts: facts.clear(), "damaged"),
    ],
)
def test_a_changed_manifest_is_refused(client, folder, queries, tmp_path, change, message):
    copy = shutil.copytree(folder, tmp_path / "copy")
    change(facts := json.loads((copy / MANIFEST).read_text()))
    (copy / MANIFEST).write_text(json.dumps(facts))
    with pytest.raises(IndexFileError, match=message):
        ShardedIndex.open(copy, client=client).search(queries[0])


def test_a_manifest_of_format_1_is_read_as_documented(client, tmp_path):
    Index.build([[0, 0], [3, 4]], "l2", ids=["a", "b"]).save(path := tmp_path / f"shard-00000-{'0' * 24}.jlann")
    data = path.read_bytes()
    (tmp_path / MANIFEST).write_text(f"""{{
        "type": "ShardedIndex", "format": 1, "count": 2, "ids": "str",
        "options": {{"dim": 2, "metric": "l2", "projection": "auto", "reduce_to": null, "buckets": "fitted",
                     "storage": "auto", "seed": 0}},
        "shards": [{{"file": "{path.name}", "count": 2, "size": {len(data)},
                     "crc32": {int.from_bytes(data[24:28], "little")}}}]
    }}""")
    ids, distances = ShardedIndex.open(tmp_path, client=client).search([0, 0])
    assert (ids.tolist(), distances.tolist()) == (["a", "b"], [0, 5])
