"""`memory=`."""

import re

import numpy as np
import oracle
import pytest
from scipy import sparse

import jlann
from jlann._fitting import ingest
from jlann._segment.request import Request
from jlann._stages.state.scratch import DISK_WAITS

ROWS, QUERIES = oracle.clustered(30_000, 128, latent=24), oracle.clustered(300, 128, 1, latent=24)


def least_for(count, dim=128, **options):
    """What the error says would do."""
    with pytest.raises(ValueError, match=f"too little for {count:,} rows of {dim} numbers") as error:
        jlann.Index.build(np.broadcast_to(np.float32("nan"), (count, dim)), memory=1000, **options)  # never read
    return re.search(r'memory="(\w+)" would do', str(error.value))[1]


@pytest.fixture(autouse=True)
def _small_files_go_to_disk(monkeypatch):
    monkeypatch.setattr(ingest, "_KEPT_IN_MEMORY", 1 << 20)


@pytest.mark.parametrize(
    ("given", "size"), [("2GB", 2 * 10**9), ("1.5 GiB", 3 * 2**29), ("300mb", 3 * 10**8), (5e8, 5 * 10**8), ("77", 77)]
)
def test_sizes(given, size):
    assert jlann.Index(4, memory=given).info()["memory"] == size


@pytest.mark.parametrize("given", ["lots", "2 GBs", "", "-1", 0, float("nan"), True, [2]])
def test_what_is_no_size_is_refused(given):
    with pytest.raises((TypeError, ValueError), match="memory must be a number of bytes, or a size"):
        jlann.Index(4, memory=given)


@pytest.mark.parametrize("metric", oracle.METRICS)
def test_the_least_budget_leaves_the_vectors_on_disk_and_keeps_the_recall(metric, tmp_path):
    built = jlann.Index.build(ROWS, metric, memory=least_for(len(ROWS)))
    assert built._collection.snapshot.rows.vectors.mapped
    built.save(tmp_path / "index")
    index = jlann.load(tmp_path / "index")
    np.testing.assert_array_equal(index.search(QUERIES), built.search(QUERIES))
    assert oracle.recall(index, ROWS, QUERIES) > 0.94
    assert oracle.recall(index, ROWS, QUERIES, 100, recall=0.99) > 0.985
    assert oracle.recall(index, ROWS, QUERIES, probes=2) > 0.3
    snapshot = index._collection.snapshot
    plan = snapshot.segment.plan(snapshot.view, Request(10, 0.95))
    work = plan.run(QUERIES, np.empty((len(QUERIES), 10), np.int64), np.empty((len(QUERIES), 10), np.float32))
    assert 1 <= work[DISK_WAITS] / len(QUERIES) <= 4.5
    odd = index.search(QUERIES, allow=range(1, len(ROWS), 2)).ids
    assert oracle.recall_of(odd // 2, oracle.distances(ROWS[1::2], QUERIES, metric)) > 0.94


def test_a_budget_that_holds_everything_changes_no_answer():
    plain, roomy = (jlann.Index.build(ROWS[:5000], memory=memory) for memory in (None, "1GB"))
    np.testing.assert_array_equal(roomy.search(QUERIES), plain.search(QUERIES))


def test_open_takes_another_budget_for_later_merges(tmp_path):
    jlann.Index.build(ROWS, memory="1GB").save(path := tmp_path / "index")
    with jlann.open(path, memory=least_for(len(ROWS))) as index:
        with jlann.open(path) as other:
            other.compact()
        assert not other._collection.snapshot.segment.fitted.model.is_paged
        index.compact()
    assert jlann.load(path)._collection.snapshot.segment.fitted.model.is_paged


def test_open_refuses_a_budget_that_cannot_hold(tmp_path):
    jlann.Index.build(ROWS[:1000]).save(tmp_path / "dense")
    with pytest.raises(ValueError, match="2 bytes is too little for 1,000 rows"):
        jlann.open(tmp_path / "dense", memory=2)
    jlann.Index.build(sparse.csr_array(ROWS[:5])).save(tmp_path / "sparse")
    jlann.MultiVectorIndex(4).save(tmp_path / "sets")
    for name in ("sparse", "sets"):
        with pytest.raises(ValueError, match="memory= is for single dense vectors"):
            jlann.open(tmp_path / name, memory="1GB")


def test_a_large_add_past_the_budget_is_refused_and_small_ones_are_warned_of():
    index = jlann.Index.build(ROWS[:2000], memory=least_for(2000))
    with pytest.raises(ValueError, match="too little for 1,002,000 rows"):
        index.add(np.broadcast_to(np.float32(1), (1_000_000, 128)))
    index._collection.use_memory(1000)
    with pytest.warns(RuntimeWarning, match="will take more than its budget"):
        index.compact()
    assert len(index) == 2000
