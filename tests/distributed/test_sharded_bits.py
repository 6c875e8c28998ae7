"""Shards of bits, against one index."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jlann
from jlann.distributed import ShardedIndex

HASHES = np.random.default_rng(0).integers(2**64, size=120, dtype=np.uint64)


@pytest.mark.parametrize("form", ["array", "file", "index"])
def test_shards_of_hashes(client, tmp_path, form):
    np.save(tmp_path / "hashes.npy", HASHES[:100])
    one = jlann.Index.build(HASHES[:100], "hamming", packed=True)
    source = {"array": HASHES[:100], "file": tmp_path / "hashes.npy", "index": one}[form]
    options = {} if form == "index" else {"metric": "hamming", "packed": True}
    shards = ShardedIndex.build(source, tmp_path / "shards", client=client, shards=2, **options)
    assert_array_equal(shards.add(HASHES[100:]), one.add(HASHES[100:]))
    assert_array_equal(shards.get(one.ids), one.get(one.ids))
    assert_array_equal(shards.search(HASHES).distances, one.search(HASHES).distances)
    assert sorted(shards.within(int(HASHES[0]), 26).ids) == sorted(one.within(HASHES[0], 26).ids)
