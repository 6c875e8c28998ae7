"""Links between rows, through every kind of change."""

import functools
import pickle

import numpy as np
import oracle
import pytest
from scipy import sparse

import jlann

COUNT = 12_000


@functools.cache
def mixtures():
    """Each row mixes three words, so that its neighbours lie in far buckets. The last 1,000 are not in the index."""
    rng = np.random.default_rng(0)
    return rng.normal(size=(700, 128)).astype(np.float32)[rng.integers(0, 700, (COUNT + 1000, 3))].sum(axis=1)


@functools.cache
def _pickled(buckets):
    return pickle.dumps(jlann.Index.build(mixtures()[:COUNT], buckets=buckets, links=True))


@pytest.fixture
def linked(buckets):
    return pickle.loads(_pickled(buckets))


def links_by_id(index):
    """For an index whose ids count from 0: the ids that each one links to, then −1."""
    snapshot = index._collection.snapshot
    links = np.vstack(snapshot.segment.delta.stages.graph.links.parts()).view(np.int32)
    return np.where(links < 0, -1, snapshot.ids.of_rows(links))[snapshot.ids.find(np.arange(len(links)))]


def followed(index, query, **options):
    return index.explain(query, **options)["linked_rows_scored"] > 0


def test_links_reach_the_recall_with_exact_distances_and_few_codes(linked):
    vectors, queries = mixtures()[:COUNT], mixtures()[-300:]
    table, (ids, distances) = oracle.distances(vectors, queries, "cosine"), linked.search(queries)
    assert oracle.recall_of(ids, table) >= 0.94
    np.testing.assert_allclose(distances, np.take_along_axis(table, ids, 1), atol=1e-5)
    assert followed(linked, queries[0])
    assert np.mean([linked.explain(query)["codes_scanned"] for query in queries[:50]]) < COUNT / 2


def test_links_work_with_adds_removals_filters_and_a_mapped_file(linked, tmp_path):
    linked.save(tmp_path / "index")
    index, vectors, queries = jlann.load(tmp_path / "index"), mixtures()[:-300], mixtures()[-300:]
    for some in np.split(vectors[COUNT:], [650, 670, 690]):  # the last rows are too few to be linked yet
        index.add(some)
    index.remove(range(0, COUNT, 10))
    graph = index._collection.snapshot.segment.delta.stages.graph
    assert COUNT < graph.linked < len(vectors)
    assert np.isin(np.arange(COUNT, graph.linked), graph.backlinks[:COUNT]).mean() > 0.9
    index.save(tmp_path / "index")
    for each in (index, jlann.load(tmp_path / "index", mmap=False)):
        for ids in (index.ids, index.ids[index.ids % 3 > 0], index.ids[vectors[index.ids, 0] > 0]):
            found = ids.searchsorted(each.search(queries, allow=ids).ids)
            assert oracle.recall_of(found, oracle.distances(vectors[ids], queries, "cosine")) >= 0.94
        assert followed(each, queries[0])


def test_links_lead_to_the_rows_of_a_dense_spot_and_to_copies():
    rng, spread = np.random.default_rng(0), mixtures()[:4000]
    spot = spread[0] + 1e-3 * rng.normal(size=(500, 128))
    vectors = np.vstack([spread, spot[100:], spread[1:2].repeat(40, axis=0)])
    index = jlann.Index.build(vectors, "l2", links=True)
    links = links_by_id(index)
    assert np.isin(np.arange(4000, 4400), links).mean() > 0.95
    assert ((links[4400:] >= 0) & (links[4400:] < 4400)).sum(axis=1).min() >= 5  # copies link to more than each other
    assert oracle.recall_of(index.search(spot[:100]).ids, oracle.distances(vectors, spot[:100], "l2")) >= 0.93


def test_chunks_of_a_document_also_link_to_other_documents():
    rng = np.random.default_rng(0)
    chunks = rng.normal(size=(100, 128)).repeat(60, axis=0) + 0.5 * rng.normal(size=(6000, 128))
    links = links_by_id(jlann.Index.build(chunks, links=True))
    assert ((links >= 0) & (links // 60 != np.arange(6000)[:, None] // 60)).any(axis=1).mean() > 0.8


def test_a_snapshot_that_is_saved_late_has_nothing_of_later_rows(linked):
    linked.add(mixtures()[COUNT : COUNT + 100])
    collection = linked._collection
    earlier, saved = collection.snapshot, collection.to_bytes()
    linked.add(mixtures()[COUNT + 100 : -700])
    assert earlier.segment.delta.stages.graph.backlinks.max() >= COUNT + 100
    assert collection.disk.to_bytes(earlier) == saved


def test_any_number_of_threads_makes_the_same_links():
    one, three = (jlann.Index.build(mixtures()[:3000], links=True, threads=threads) for threads in (1, 3))
    np.testing.assert_array_equal(*(links_by_id(index) for index in (one, three)))


def test_probes_and_delta_leave_the_links_alone(linked, buckets):
    assert not followed(linked, mixtures()[-1], **{"delta": 0.01} if buckets == "simhash" else {"probes": 3})


def test_a_small_index_has_links_only_if_asked():
    assert [jlann.Index.build(mixtures()[:1200], links=links).info()["linked"] for links in (None, True)] == [
        False,
        True,
    ]


def test_links_are_refused_where_they_make_no_sense():
    with pytest.raises(ValueError, match="links=True is for dense"):
        jlann.Index.build(sparse.eye_array(5, format="csr"), links=True)
    with pytest.raises(TypeError, match="links must be True, False or None"):
        jlann.Index(8, links="yes")
