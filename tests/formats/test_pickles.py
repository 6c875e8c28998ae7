"""Pickles made by jlann 1.0.0, and what it answered with them. They must load for ever: never make them again."""

import pickle
from pathlib import Path

import numpy as np
import oracle
import pytest

import jlann
from jlann import sketches

FOLDER = Path(__file__).parent / "1-pickles"
with np.load(FOLDER / "answers.npz") as file:
    ANSWERS = dict(file)
ROWS = ANSWERS["rows"].astype(np.float32)
FEW = ROWS[:6]


def loaded(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_an_index_keeps_its_rows_and_can_be_searched_and_changed():
    index, live = loaded("index"), ROWS[2:]
    assert (index.metric, index.ids.tolist()) == ("l2", list(range(6, 3300, 3)))
    np.testing.assert_array_equal(index.get(index.ids), live)
    assert oracle.recall_of(index.search(live[:100]).ids // 3 - 2, oracle.distances(live, live[:100], "l2")) >= 0.9
    assert index.add(ROWS[:1]).tolist() == index.search(ROWS[0], 1).ids.tolist() == [3298]


def test_a_small_index_keeps_its_text_ids():
    assert loaded("small-index").search(FEW, 1).ids.ravel().tolist() == [*"abcde", "名前"]


def test_a_subset_still_filters():
    assert loaded("index").search(ROWS[100], allow=loaded("subset")).ids.tolist() == [300, 30]


def test_hits_are_still_a_named_pair():
    ids, distances = hits = loaded("hits")
    assert isinstance(hits, jlann.Hits)
    assert ids.tolist() == hits.ids.tolist() == ANSWERS["hit-ids"].tolist()
    assert distances.tolist() == hits.distances.tolist() == ANSWERS["hit-distances"].tolist()


def test_an_index_of_sets_finds_the_best_documents():
    documents = ROWS[:60].reshape(20, 3, 8)
    scores = [(FEW @ document.T).max(axis=1).sum() for document in documents]
    assert loaded("sets").search(FEW, 3).ids.tolist() == np.argsort(scores)[::-1][:3].tolist()


def test_simhash_and_the_encoder_give_the_same_codes():
    np.testing.assert_array_equal(loaded("simhash").encode(FEW), ANSWERS["simhash"])
    np.testing.assert_allclose(loaded("encoder").encode_documents(FEW), ANSWERS["documents"], atol=1e-3)
    np.testing.assert_allclose(loaded("encoder").encode_queries(FEW), ANSWERS["queries"], atol=1e-3)


def test_each_projection_is_the_same_map():
    saved = loaded("projections")
    assert len(saved) == 16
    for name, projection in saved.items():
        np.testing.assert_allclose(projection.transform(FEW), ANSWERS[f"projected-{name}"], atol=1e-3, err_msg=name)


@pytest.mark.parametrize(("name", "kind"), [("ams", sketches.AMS), ("count-sketch", sketches.CountSketch)])
def test_a_sketch_keeps_its_counts_and_merges_with_a_new_one(name, kind):
    old, opposite = loaded(name), kind(0.5, 0.2, seed=1)
    assert old.second_moment() == ANSWERS[name]
    opposite.update(["be", "or"], [-5, -1])
    assert old.merge(opposite).second_moment() == 20**2


def test_a_count_sketch_remembers_its_keys():
    assert loaded("count-sketch").heavy_hitters(2) == [("to", 20), ("be", 5)]


def test_the_scikit_learn_transformers_transform():
    pytest.importorskip("sklearn")
    graph, table = loaded("neighbors-transformer").transform(FEW), oracle.distances(ROWS[:40], FEW, "l2")
    assert graph.indices.reshape(6, 4).tolist() == np.argsort(table)[:, :4].tolist()
    np.testing.assert_allclose(loaded("random-projection").transform(FEW), ANSWERS["random-projection"], atol=1e-3)
