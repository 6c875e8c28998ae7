import pickle

import numpy as np
import pytest
from wordy import check_scores, make_texts

import jlann
from jlann._keywords import lists


def vectors(count):
    return np.random.default_rng(count).normal(size=(count, 4))


def test_scores_are_the_formulas_in_long_lists_and_under_filters(monkeypatch):
    monkeypatch.setattr(lists, "MOST_TEXTS", 3072)
    texts = dict(enumerate(make_texts(4500)))
    metadata = {"text": list(texts.values()), "digit": np.arange(4500) % 10}
    index = jlann.Index.build(vectors(4500), metadata=metadata, keywords=["text"], links=False)
    check_scores(index, texts)
    check_scores(index, texts, range(3, 4500, 10), where={"digit": 3})
    check_scores(index, texts, range(100, 200), allow=range(200), exclude=range(100))


def test_scores_follow_every_change_through_the_log_and_the_file(tmp_path):
    texts, path = dict(enumerate(make_texts(200))), tmp_path / "docs.jlann"
    jlann.Index.build(vectors(200), metadata={"text": list(texts.values())}, keywords="text").save(path)
    with jlann.open(path) as index:
        first = index.subset(range(50))
        for id, text in enumerate(make_texts(12, seed=1), 200):
            index.add(np.ones(4), id, metadata={"text": text})
            texts[id] = text
        check_scores(index, texts, range(50), allow=first)
        index.remove(gone := list(range(0, 210, 9)))
        texts = {id: text for id, text in texts.items() if id not in gone}
        for ids, new in ([205, 4], ["fresh w1", "w9 fresh fresh"]), ([4, 5], ["w9 secret", None]), ([4], ["fresh"]):
            index.update(ids, {"text": new})
            texts.update(zip(ids, (text or "" for text in new), strict=True))
        index.update(7, {"other": 1})
        index.upsert(np.ones(4), 8, metadata={"text": "w2 fresh"})
        index.add(np.ones(4), 999)
        texts.update({8: "w2 fresh", 999: ""})
        for state in (index, jlann.load(path), pickle.loads(pickle.dumps(index))):
            check_scores(state, texts)
            assert state.query(text="secret") == []
        index.compact()
        check_scores(index, texts)
    check_scores(jlann.load(path), texts)


def test_damaged_word_lists_are_reported(tmp_path):
    index = jlann.Index.build(vectors(3), metadata={"text": ["a b", "b", "c"]}, keywords=["text"])
    index.save(path := tmp_path / "index")
    postings = index._searcher().fields.words.runs[0].postings.tobytes()
    path.write_bytes(path.read_bytes().replace(postings, b"\xff" * len(postings)))
    assert jlann.load(path).query(text="a b c") == []  # no kernel strays
    for call in (lambda: jlann.load(path, mmap=False), lambda: jlann.load(path).select({"text": {"$match": "b"}})):
        with pytest.raises(jlann.IndexFileError, match="damaged"):
            call()


def test_sets_of_vectors_have_keywords_too():
    texts, sets = dict(enumerate(make_texts(30))), list(vectors(90).reshape(30, 3, 4))
    index = jlann.MultiVectorIndex.build(sets, metadata={"text": list(texts.values())}, keywords=["text"])
    check_scores(pickle.loads(pickle.dumps(index)), texts)
    distances = dict(zip(*index.search(sets[0], 30), strict=True))
    rows = index.query(like=0, text="w1", diversity=0.3)
    assert [row.distance for row in rows] == pytest.approx([distances[row.id] for row in rows]) and len(rows) == 10
    assert [row.id for row in index.query(sets[0], 5)] == list(distances)[:5]
