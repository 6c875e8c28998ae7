"""What an index answers follows from its file alone."""

import pickle

import numpy as np
import oracle
import pytest
from scipy import sparse

import jlann


def mixtures(count):
    """Rows whose neighbours lie in far buckets, so that links are used."""
    rng = np.random.default_rng(0)
    return rng.normal(size=(500, 128)).astype(np.float32)[rng.integers(0, 500, (count, 3))].sum(axis=1)


KINDS = {
    "linked": (lambda: mixtures(9000), lambda rows: jlann.Index.build(rows, links=True)),
    "simhash": (lambda: oracle.clustered(3000, 32), lambda rows: jlann.Index.build(rows, "l2", buckets="simhash")),
    "int8": (lambda: oracle.clustered(3000, 32), lambda rows: jlann.Index.build(rows, "ip", storage="int8")),
    "sparse": (
        lambda: sparse.csr_array(oracle.clustered(2000, 24)),
        lambda rows: jlann.Index.build(rows, reduce_to=64),
    ),
    "sets": (lambda: oracle.clustered(4500, 16).reshape(-1, 3, 16), jlann.MultiVectorIndex.build),
}


@pytest.mark.parametrize("kind", KINDS)
def test_an_index_answers_alike_however_it_is_reached(kind, tmp_path):
    make, build = KINDS[kind]
    rows, path = make(), tmp_path / "index"
    built = rows.shape[0] * 5 // 6
    build(rows[:built]).save(path)
    queries, early, inode = rows[-60:], jlann.load(path), path.stat().st_ino
    with jlann.open(path) as first, jlann.open(path) as second:
        cuts = np.sort(np.random.default_rng(0).choice(np.arange(built + 1, rows.shape[0] - 60), 30, replace=False))
        for number, (start, stop) in enumerate(zip([built, *cuts], cuts, strict=False)):
            writer = (first, second)[number % 2]
            writer.add(rows[start:stop] * (-3 if number == 20 else 1))  # those are outliers
            writer.remove(int(start) - 1) if number % 3 else writer.upsert(rows[[start]], [number])
            if number == 10:
                early.refresh()
        first.refresh(), early.refresh()
    assert path.stat().st_ino == inode, "the changes should be in the log"
    first.save(tmp_path / "saved")
    others = second, early, jlann.load(path), jlann.load(tmp_path / "saved"), pickle.loads(pickle.dumps(second))
    for k in (1, 10, 70):
        expected = first.search(queries, k, recall=0.8)
        for other in others:
            np.testing.assert_equal(tuple(other.search(queries, k, recall=0.8)), tuple(expected))
    work = [[one.explain(queries[i], recall=0.8) for i in range(10)] for one in (first, *others)]
    assert all(one == work[0] for one in work) and not all(one["exact"] for one in work[0])
    assert kind != "linked" or all(one["linked_rows_scored"] for one in work[0])


def test_a_built_segment_is_never_written_to():
    rows = mixtures(2600)
    index = jlann.Index.build(rows[:2000], links=True, ids=map(str, range(2000)))
    snapshot = index._collection.snapshot
    stages = snapshot.segment.fitted.stages
    arrays = (
        stages.lists.packed.data,
        stages.codes4.codes.base,
        stages.graph.links.base,
        snapshot.rows.vectors.rows.base,
    )
    before = [array.copy() for array in arrays]
    index.upsert(rows[2000:2150], map(str, range(1900, 2050)))
    assert index._collection.snapshot.segment.fitted is snapshot.segment.fitted
    np.testing.assert_equal(list(arrays), before)
