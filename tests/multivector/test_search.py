import re
from pathlib import Path

import numpy as np
import pytest

import jlann
from jlann import MultiVectorIndex
from jlann._multivector.candidates import Encodings


@pytest.mark.parametrize("dim", [1, 3, 25, 130])
@pytest.mark.parametrize("storage", ["auto", "float16", "int8"])
def test_the_rerank_is_the_chamfer_sum(corpus, dim, storage):
    rng = np.random.default_rng(dim)
    documents = [rng.normal(size=(size, dim)) - 1 for size in (1, 2, 5, 6, 7, 13, 200, 1)]
    queries = [rng.normal(size=(size, dim)) + 1 for size in (1, 15, 16, 17, 33, 700)]
    index = MultiVectorIndex.build(documents[:5], storage=storage)
    index.add(documents[5:])
    stored, batch = index.get(range(8)), index.search(queries, k=100)
    tolerance = {"auto": 1e-6, "float16": 3e-3, "int8": 2e-2}[storage]
    np.testing.assert_allclose(np.vstack(stored), np.vstack(documents), atol=tolerance)
    for query, ids, distances in zip(queries, *batch, strict=True):
        np.testing.assert_allclose(distances, corpus.distances(stored, query)[ids], rtol=1e-5, atol=1e-4)
        assert sorted(ids) == list(range(8)) and (np.diff(distances) >= 0).all()
        np.testing.assert_equal(tuple(index.search(query, k=100)), (ids, distances))


@pytest.mark.parametrize(("k", "recall"), [(1, 0.9), (5, 0.8), (10, 0.5), (10, 0.85), (40, 0.8), (120, 0.6)])
def test_recall_is_reached_with_exact_distances(corpus, built, k, recall):
    ids, distances = built.search(corpus.queries, k, recall=recall)
    assert not built.explain(corpus.queries[0], k, recall=recall)["exact"]
    assert corpus.recall(ids, corpus.documents, corpus.queries) >= recall - 0.01
    np.testing.assert_allclose(distances[0], corpus.distances(corpus.documents, corpus.queries[0])[ids[0]], atol=1e-5)


def test_recall_one_is_exact_search(corpus, built):
    assert corpus.recall(built.search(corpus.queries, recall=1).ids, corpus.documents, corpus.queries) > 0.999


@pytest.mark.parametrize("kept", [range(0, 2800, 2), range(200, 3000), range(5, 3000, 100), range(3), range(0)])
def test_filters_keep_the_recall(corpus, built, kept):
    queries, others = corpus.queries[:100], np.setdiff1d(np.arange(3000), kept)
    for filters in ({"allow": [*kept, 10**9]}, {"exclude": others}, {"allow": built.subset(kept)}):
        ids = built.search(queries, recall=0.6, **filters).ids
        assert built.explain(queries[0], recall=0.6, **filters)["exact"] == (len(kept) < 1000)
        assert ids.shape == (100, min(10, len(kept))) and np.isin(ids, kept).all()
    if kept:
        assert corpus.recall(ids, [corpus.documents[i] for i in kept], queries, kept) >= 0.59


def test_calibrating_to_unlike_queries_reaches_the_recall_and_outlives_a_merge(corpus, index, tmp_path):
    noise = np.random.default_rng(0).normal(size=(400, 6, 24))

    before = index.explain(noise[0], recall=0.8)["documents_reranked"]
    index.calibrate(noise[:300])
    index.save(tmp_path / "index")
    (loaded := jlann.load(tmp_path / "index")).compact()
    for tuned in (index, loaded):
        assert tuned.explain(noise[0], recall=0.8)["documents_reranked"] < 0.8 * before
        assert corpus.recall(tuned.search(noise[300:], recall=0.8).ids, corpus.documents, noise[300:]) >= 0.78


def test_blocks_are_chosen_where_pooling_fails():
    """Each vector comes with its opposite, so that every set's mean is zero."""
    rng = np.random.default_rng(0)
    words = rng.normal(size=(60, 4, 8)).astype(np.float32)
    halves = [np.repeat(words[rng.integers(60)], 20, axis=0) + 0.1 * rng.normal(size=(80, 8)) for _ in range(600)]
    index = MultiVectorIndex.build([np.vstack([half, -half]) for half in halves])
    info = index.info()
    assert info["encoder"]["bits"] > 0 and info["index_bytes"] <= 0.25 * info["vector_bytes"]


def test_the_index_is_small_and_the_same_on_any_threads(corpus, tmp_path):
    documents = [np.tile(document, 4) for document in corpus.draw(1010, 6)]
    for threads in (1, 3):
        MultiVectorIndex.build(documents, threads=threads).save(tmp_path / str(threads))
    assert (tmp_path / "1").read_bytes() == (tmp_path / "3").read_bytes()
    assert (tmp_path / "1").stat().st_size <= 1.25 * sum(document.nbytes for document in documents)


def test_float_encodings_are_made_a_few_at_a_time(corpus, monkeypatch):
    sizes, encode = [], Encodings.__getitem__

    def recording(self, some):
        sizes.append(len(encodings := encode(self, some)))
        return encodings

    monkeypatch.setattr(Encodings, "__getitem__", recording)
    index = MultiVectorIndex.build(corpus.documents[:500], _encoder=jlann.FixedDimEncoder(24))
    assert sum(sizes) >= 500 and max(sizes) <= 50
    assert index.info()["index_bytes"] < 500 * 10_240 * 1.1


def test_copies_and_zeros_give_distinct_ids():
    index = MultiVectorIndex.build([np.ones((2, 4))] * 700 + [np.zeros((1, 4))] * 400)
    for query, distance in ((np.ones((1, 4)), -4), (-np.ones((1, 4)), 0), (np.zeros((3, 4)), 0)):
        ids, distances = index.search(query)
        assert len(set(ids)) == 10 and (distances == distance).all()


def test_every_form_of_input_gives_the_same_answer(corpus):
    block = np.random.default_rng(0).integers(-9, 9, (6, 3, 4))
    ragged = np.empty(6, object)
    ragged[:] = list(block)
    expected = np.sort(corpus.distances(list(block), block[0]))
    for form in (block, block.tolist(), ragged, iter(block), [np.asfortranarray(x, np.float16) for x in block]):
        index = MultiVectorIndex.build(form)
        for query in (block[0], block[0].tolist(), list(block[0]), np.asfortranarray(block[0], np.float32)):
            np.testing.assert_array_equal(index.search(query).distances, expected)
    assert index.search(block).ids.shape == (6, 6) and index.search([]).ids.shape == (0, 6)
    assert MultiVectorIndex(4).search(block[0]).ids.shape == (0,)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (np.zeros((0, 2)), "{} 1 is empty"),
        ([], "{} 1 is empty"),
        (np.zeros((2, 3)), r"{} 1 has shape \(2, 3\), but must have shape \(vectors, 2\)"),
        (np.zeros(2), r"{} 1 has shape \(2,\)"),
        ([[1, 2], [3]], "{} 1 mixes dimensions"),
        ([[1, 2], [3, np.nan]], "{} 1, vector 1: nan in column 1"),
        ([[1e39, 2]], "{} 1, vector 0: .* too large for float32"),
        ([[1e30, 2]], "{} 1, vector 0: .* scale the vectors down"),
    ],
)
def test_a_bad_set_is_named_and_changes_nothing(bad, message):
    sets, encoder = [np.ones((3, 2)), bad, np.ones((1, 2))], jlann.FixedDimEncoder(2)
    index = MultiVectorIndex.build([np.eye(2)])
    for call in (MultiVectorIndex.build, index.add, lambda s: index.upsert(s, [0, 1, 2]), encoder.encode_documents):
        with pytest.raises(ValueError, match=message.format("document")):
            call(sets)
    for call in (index.search, index.calibrate, encoder.encode_queries):
        with pytest.raises(ValueError, match=message.format("query")):
            call(sets)
    assert index.add(np.ones((1, 2))).tolist() == [1]
    np.testing.assert_equal(index.get([0, 1]), [np.eye(2), np.ones((1, 2))])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: MultiVectorIndex.build(np.eye(3)), ValueError, "list of 2-D arrays"),
        (lambda: MultiVectorIndex.build([]), ValueError, "no sets"),
        (lambda: MultiVectorIndex.build([[]]), ValueError, "document 0 is empty"),
        (lambda: MultiVectorIndex.build("text"), TypeError, "not a str"),
        (lambda: MultiVectorIndex.build([np.eye(3)], ids=[1, 2]), ValueError, "1 documents but 2 ids"),
        (lambda: MultiVectorIndex.build([[[1e5, 0.1]]], storage="float16"), ValueError, "document 0, vector 0"),
        (lambda: MultiVectorIndex(3, _encoder=jlann.FixedDimEncoder(4)), ValueError, "4 dimensions"),
        (lambda: MultiVectorIndex(3).search(np.ones(3)), ValueError, r"shape \(vectors, 3\)"),
        (lambda: MultiVectorIndex(3).search(np.eye(3), recall=0), ValueError, "recall"),
    ],
)
def test_mistakes_are_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_example_in_the_docs_runs(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs/multivector.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print.*# (.*)$", page, re.M)
