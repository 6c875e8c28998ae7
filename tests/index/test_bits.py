"""Rows of bits under hamming and jaccard: one number each, packed, or as sparse sets."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jlann

METRICS = ("hamming", "jaccard")


def bits(count, dim, seed=0):
    return oracle.clustered(count, dim, seed) > 0.6


def assert_exact(hits, table):
    assert_allclose(hits.distances, np.sort(table)[:, : hits.ids.shape[1]], rtol=1e-6)
    assert_allclose(hits.distances, np.take_along_axis(table, hits.ids, axis=1), rtol=1e-6)


@pytest.fixture(scope="module", params=[("hamming", 520), ("jaccard", 200)], ids=str)
def built(request):
    metric, dim = request.param
    rows, queries = bits(12_000, dim), bits(400, dim, seed=1)
    rows[:3] = False
    fields = {"part": np.arange(len(rows)) % 10}
    index = jlann.Index.build(np.packbits(rows, axis=1), metric, packed=True, metadata=fields)
    return index, rows, np.packbits(queries, axis=1), oracle.distances(rows, queries, metric)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dim", [7, 64, 1548])
def test_each_form_of_rows_gives_the_same_distances(metric, dim):
    rng = np.random.default_rng(dim)
    rows, queries = rng.random((150, dim)) < rng.random((150, 1)), rng.random((9, dim)) < rng.random((9, 1))
    rows[5] = queries[0] = False
    table = oracle.distances(rows, queries, metric)
    for form, packed in ((np.asarray, False), (sparse.csr_array, False), (lambda x: np.packbits(x, axis=1), True)):
        index = jlann.Index(dim, metric, packed=packed)
        index.add(form(rows[:70]))
        index.add(form(rows[70:]))
        for k in (4, 150):
            assert_exact(index.search(form(queries), k), table)
        assert_array_equal(sparse.csr_array(index.get(index.ids)).toarray(), sparse.csr_array(form(rows)).toarray())
        some = index.search(form(queries), 3, allow=range(0, 150, 4))
        assert_allclose(some.distances, np.sort(table[:, ::4])[:, :3], rtol=1e-6)


def test_recall_is_kept_with_and_without_filters(built):
    index, _, queries, table = built
    assert not index.explain(queries[0], recall=0.8)["exact"]
    assert_exact(index.search(queries, recall=1.0), table)
    for recall in (0.8, 0.95, 0.99):
        assert oracle.recall_of(index.search(queries, recall=recall).ids, table) >= 1 - 1.2 * (1 - recall)
    for parts in (1, 6):
        found = index.search(queries, where={"part": {"$lt": parts}}).ids
        assert oracle.recall_of(found, np.where(np.arange(len(index)) % 10 < parts, table, np.inf)) >= 0.94
    assert_array_equal(index.search(queries[3]).distances, index.search(queries).distances[3])
    assert index.evaluate(queries)["recall"] == pytest.approx(oracle.recall_of(index.search(queries).ids, table))
    assert index.evaluate()["recall"] >= 0.92


def test_rows_without_bits_are_at_distance_zero_from_each_other(built):
    ids, distances = built[0].search(np.zeros_like(built[2][0]), 3)
    assert distances.tolist() == [0, 0, 0] and not built[1][ids].any()


def test_within_and_query_give_exact_distances(built):
    index, _, queries, table = built
    radius = float(np.sort(table[0])[20])
    assert sorted(index.within(queries[0], radius, recall=1.0).ids) == np.flatnonzero(table[0] <= radius).tolist()
    rows = index.query(queries[0], 5, diversity=0.3)
    assert_allclose([row.distance for row in rows], table[0, [row.id for row in rows]], rtol=1e-6)
    assert 7 not in [row.id for row in index.query(like=7)]


def test_changes_reach_the_log_and_the_file_is_small(built, tmp_path):
    index, rows, queries, _ = built
    index.save(path := tmp_path / "bits.jlann")
    assert index.dim < 512 or path.stat().st_size <= 2.5 * rows.size / 8
    with jlann.open(path, packed=True) as opened:
        added = opened.add(queries[:50])
        opened.update(4, vectors=queries[50])
        opened.remove(added[0])
    for again in (jlann.load(path), pickle.loads(pickle.dumps(opened))):
        assert_array_equal(again.get([*added[1:], 4]), queries[1:51])
        assert not again.search(queries[1:51], 1).distances.any()
        assert_array_equal(again.search(queries).ids, opened.search(queries).ids)


@pytest.mark.parametrize("metric", METRICS)
def test_sets_go_through_the_inverted_lists(metric):
    rng = np.random.default_rng(0)
    rows = rng.random((2040, 400)) < rng.lognormal(0, 1, (2040, 1)) / np.arange(2, 402)
    rows, queries = rows[40:], rows[:40]
    index = jlann.Index.build(sparse.csr_array(rows), metric)
    assert_exact(index.search(queries), oracle.distances(rows, queries, metric))
    assert index.explain(queries[queries.sum(axis=1).argmax()])["vectors_reranked"] < 500


def test_pairs_and_the_graph():
    rows = bits(1500, 64)
    index, table = jlann.Index.build(rows, "hamming"), oracle.distances(rows, rows, "hamming")
    first, second, _ = index.pairs(5, recall=1.0)
    assert_array_equal([first, second], np.nonzero(np.triu(table <= 5, 1)))
    np.fill_diagonal(table, np.inf)
    assert oracle.recall_of(index.graph(5).ids, table) >= 0.95


def test_every_form_of_a_hash_is_the_same_row():
    hashes = np.array([0x0123456789ABCDEF, 2**64 - 1, 5], np.uint64)
    packed = hashes.astype(">u8").view(np.uint8).reshape(3, 8)
    signed = (packed.astype(int) - 128).astype(np.int8)
    forms = [hashes, hashes.tolist(), hashes.view(np.int64), pd.Series(hashes), packed, packed.tolist(), signed]
    for form in (*forms, [f"{one:016x}" for one in hashes.tolist()], [row.tobytes() for row in packed]):
        index = jlann.Index.build(form, "hamming", packed=True)
        assert index.dim == 64
        assert_array_equal(index.get([0, 1, 2]), packed)
        assert index.search(form, 1).ids.tolist() == [[0], [1], [2]]
        one = form[0] if not isinstance(form[0], list) else np.array(form[0], np.uint8)
        assert index.search(one).distances.tolist() == [0, 30, 32]
    assert index.add(7, ids=[9], metadata={"name": "seven"}).tolist() == [9]
    assert [(row.id, row.distance) for row in index.query("0x0000000000000007", 2)] == [(9, 0), (2, 1)]


def test_an_index_is_a_source_in_either_form():
    rows = bits(20, 24)
    plain = jlann.Index.build(rows, "tanimoto")
    packed = jlann.Index.build(plain, packed=True)
    assert (packed.metric, packed.dim, jlann.Index.build(packed).info()["packed"]) == ("jaccard", 24, True)
    assert_array_equal(packed.get(packed.ids), np.packbits(rows, axis=1))
    assert_array_equal(jlann.Index.build(packed, "l2").get(packed.ids), rows)


@pytest.mark.parametrize(
    ("packed", "bad", "message"),
    [
        (False, [[0] * 12, [1] * 11 + [200]], "row 1: 200 in column 11 is not 0 or 1: .*packed=True"),
        (False, [[0] * 12, [0.5] * 12], "row 1: 0.5 in column 0 is not 0 or 1: vectors > 0"),
        (False, [[0] * 12, [np.nan] * 12], "row 1: nan in column 0"),
        (False, sparse.csr_array(np.diag([1, 1, 2] + [1] * 9)), "row 2: 2 in column 2 is not 0 or 1"),
        (True, [[0, 0], [256, 0]], r"row 1: 256 in column 0 is not a byte"),
        (True, [[0, 0], [-3, 0]], "row 1: -3 in column 0 .* int8"),
        (True, [[0, 0], [0, 1]], "row 1: a bit is set past the first 12"),
        (True, ["0000", "00g0"], "row 1: '00g0' is not hexadecimal"),
        (True, np.zeros((2, 12), np.uint8), "12 bytes each, but 12 bits take 2: np.packbits"),
    ],
)
def test_what_is_not_bits_is_refused_by_its_row(packed, bad, message):
    index = jlann.Index(12, "hamming", packed=packed)
    for count in (0, 1):
        for call in (index.add, index.search):
            with pytest.raises(ValueError, match=message):
                call(bad)
        assert len(index) == count
        index.add([[0] * (2 if packed else 12)])


def test_one_bad_query_is_refused_too(built):
    with pytest.raises(ValueError, match="is not 0 or 1"):
        jlann.Index.build(bits(5, 9), "hamming").search(np.full(9, 2, np.float32))
    with pytest.raises(TypeError, match="bools"):
        built[0].search(built[1][0])


@pytest.mark.parametrize(
    "options",
    [{"metric": "l2", "packed": True}, {"metric": "hamming", "storage": "int8"}, {"metric": "jaccard", "links": True}],
)
def test_options_that_do_not_go_with_the_metric(options):
    with pytest.raises(ValueError, match=options["metric"]):
        jlann.Index(64, **options)
