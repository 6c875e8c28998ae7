"""`recall=` holds where the documents are related to each other, or unlike the queries."""

import copy

import numpy as np
import oracle
import pytest

from jlann import MultiVectorIndex
from jlann._multivector.stopping import MISSING, features_of


def check(index, documents, queries, k, recall, slack, most=0.5):
    """The recall is reached, with no more than that share of the documents reranked."""
    stacked, starts = np.vstack(documents).T, np.cumsum([0, *map(len, documents[:-1])])
    table = np.array([-np.maximum.reduceat(query @ stacked, starts, axis=1).sum(axis=0) for query in queries])
    assert oracle.recall_of(index.search(queries, k, recall=recall).ids, table) >= recall - slack
    work = [index.explain(query, k, recall=recall)["documents_reranked"] for query in queries[:30]]
    assert np.median(work) < most * len(documents)


def joined(corpus, count, parts, seed):
    sets = corpus.draw(count * parts, seed)
    return [np.vstack(sets[at::count]) for at in range(count)]


def test_near_copies_do_not_make_queries_look_easy(corpus):
    rng = np.random.default_rng(0)
    documents = [rng.normal(original, 0.01) for original in corpus.documents[:100] for _ in range(20)]
    index = MultiVectorIndex.build(documents)
    for k in (1, 10):
        check(index, documents, corpus.queries, k, 0.9, 0.01)


def test_overlapping_chunks_do_not_make_queries_look_easy(corpus):
    texts = [text for text in corpus.draw(400, 3, longest=60) if len(text) >= 30][:100]
    documents = [text[at : at + 10] for text in texts for at in range(20)]
    check(MultiVectorIndex.build(documents), documents, corpus.queries, 10, 0.9, 0.01)


def test_short_queries_against_long_documents(corpus):
    documents, queries = corpus.draw(700, 3, longest=80), corpus.draw(400, 4, longest=3)
    index = MultiVectorIndex.build(documents)
    check(index, documents, queries[:200], 3, 0.9, 0.02)
    index.calibrate(queries[200:])
    check(index, documents, queries[:200], 3, 0.9, 0.01)


def test_long_queries_against_short_documents(corpus, built):
    check(built, corpus.documents, joined(corpus, 100, 3, 3), 10, 0.9, 0.02)


def test_added_documents_are_found_though_their_encodings_score_low(corpus, index):
    added = joined(corpus, 250, 12, 3)
    index.add(added)
    check(index, corpus.documents + added, corpus.queries[:100], 10, 0.95, 0.02, most=np.inf)
    check(index, corpus.documents + added, corpus.queries[:100], 10, 0.8, 0.02)


def test_calibrate_chooses_the_encoder_anew_and_keeps_removals(corpus):
    """Each vector comes with its opposite, so pooling fails; but queries that sum to zero hide that."""
    rng = np.random.default_rng(0)
    words = rng.normal(size=(60, 4, 8)).astype(np.float32)
    halves = [np.repeat(words[rng.integers(60)], 20, axis=0) + 0.1 * rng.normal(size=(80, 8)) for _ in range(600)]
    index = MultiVectorIndex(8)
    index.calibrate(np.zeros((20, 1, 8)))
    index.add([np.vstack([half, -half]) for half in halves])
    index.remove(range(50))
    (tuned := copy.copy(index)).calibrate(words)
    assert index.info()["encoder"]["bits"] == 0 < tuned.info()["encoder"]["bits"]
    assert tuned.search(words, recall=0.8).ids.min() >= 50 and tuned.evaluate(words, recall=0.8)["recall"] >= 0.79


@pytest.mark.parametrize("correlation", [0, 0.5, 0.8])
def test_the_estimate_of_missing_neighbours_errs_towards_too_many(correlation):
    rng = np.random.default_rng(0)
    order, noise = np.sort(rng.normal(size=(200, 2000))), rng.normal(size=(200, 2000))
    distances = (correlation * order + (1 - correlation**2) ** 0.5 * noise).astype(np.float32)
    kths = np.sort(distances[:, :200])[:, 9].copy()
    beyond = (distances[:, 200:] < kths[:, None]).sum(axis=1).mean()
    features = features_of(distances[:, :200].copy(), kths, 10, 2000)
    assert 0.8 * beyond <= 10 * np.exp2(features[:, MISSING]).mean() <= 6 * beyond
