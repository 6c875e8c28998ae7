import dataclasses
import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from wordy import make_texts

import jlann

VECTORS = np.random.default_rng(0).normal(size=(300, 8)).astype(np.float32)
QUERY = np.ones(8, np.float32)
DISTANCES = cdist([QUERY], VECTORS, "cosine")[0]
DOCS = [None if row % 50 == 0 else row % 37 for row in range(300)]


@pytest.fixture(scope="module")
def index():
    texts = make_texts(300)
    texts[DISTANCES.argmax()] = "ENOBUFS"
    return jlann.Index.build(VECTORS, metadata={"text": texts, "doc": DOCS}, keywords=["text"])


def ids(rows):
    return [row.id for row in rows]


def test_a_vector_alone_gives_a_search_with_its_fields(index):
    hits = index.search(QUERY, 25)
    rows = index.query(QUERY, 25)
    assert rows == list(map(jlann.Row, hits.ids, -hits.distances, hits.distances, index.metadata(hits.ids)))
    assert index.query(list(QUERY), 1, fields="doc")[0].fields == {"doc": DOCS[hits.ids[0]]}
    assert (type(rows[0].id), type(rows[0].score)) == (int, float) and pickle.loads(pickle.dumps(rows)) == rows
    with pytest.raises(dataclasses.FrozenInstanceError):
        rows[0].score = 1


def test_texts_come_back_as_they_were():
    for texts in (["a\0b", "", None], ["\udc80", "名前", ""]):
        rows = jlann.Index.build([[0], [1], [2]], "l2", metadata={"text": texts}).query([0])
        assert [row.fields["text"] for row in rows] == texts


def test_like_leaves_the_row_out():
    for rows in (VECTORS, sparse.csr_array(VECTORS)):
        index = jlann.Index.build(rows, ids=[f"r{row}" for row in range(300)])
        nearest = index.search(VECTORS[4], 5).ids.tolist()
        assert ids(index.query(like="r4", k=3, exclude=index.subset(nearest[1:2]))) == nearest[2:]


@pytest.mark.parametrize("weight", [0.5, 0.2])
def test_fusion_adds_scores_that_are_scaled_among_the_rows_that_pass(index, weight):
    where, expected = {"doc": {"$lt": 30}}, np.zeros(300)
    for share, question in ((weight, {"text": "w1 w9"}), (1 - weight, {"vector": QUERY})):
        best = index.query(k=100, where=where, **question)
        scores = np.array([row.score for row in best])
        lowest = 0 if "text" in question else scores.min()
        expected[ids(best)] += share * (scores - lowest) / (scores.max() - lowest)
    rows = index.query(QUERY, 300, text="w1 w9", text_weight=weight, where=where)
    assert sorted(ids(rows)) == index.select(where).tolist()
    assert [row.score for row in rows] == pytest.approx(sorted(expected)[::-1][: len(rows)])
    assert [row.score for row in rows] == pytest.approx(expected[ids(rows)])
    assert [row.distance for row in rows] == pytest.approx(DISTANCES[ids(rows)], abs=1e-6)


def test_a_lone_match_scores_high_and_no_match_leaves_the_vectors_order(index):
    assert (DISTANCES.argmax(), 0.5) in [(row.id, row.score) for row in index.query(QUERY, 2, text="enobufs")]
    for text, weight in (("", 0.5), ("unheard", 1)):
        assert ids(index.query(QUERY, 150, text=text, text_weight=weight)) == DISTANCES.argsort()[:150].tolist()


def test_pages_repeat_no_row_although_the_search_is_approximate():
    rng = np.random.default_rng(1)
    metadata = {"text": make_texts(12_000), "doc": rng.integers(0, 400, 12_000)}
    index = jlann.Index.build(rng.normal(size=(12_000, 48)), metadata=metadata, keywords="text", links=False)
    query = {"vector": rng.normal(size=48), "recall": 0.6}
    assert index.search(query["vector"], 110, recall=0.6).ids[:10].tolist() != ids(index.query(**query))
    for more in ({}, {"where": {"doc": {"$lt": 250}}}, {"text": "w3"}, {"group_by": "doc"}):
        paged = [row for offset in range(0, 240, 6) for row in index.query(k=6, offset=offset, **query, **more)]
        assert paged == index.query(k=240, **query, **more) and len(set(ids(paged))) == 240


def test_diversity_is_maximal_marginal_relevance(index):
    pool = [row for row in DISTANCES.argsort() if DOCS[row] is not None][:100]
    similar, chosen = 1 - cdist(VECTORS, VECTORS, "cosine"), [pool.pop(0)]
    while len(chosen) < 12:
        chosen.append(max(pool, key=lambda row: 0.4 * (1 - DISTANCES[row]) - 0.6 * similar[row, chosen].max()))
        pool.remove(chosen[-1])
    assert ids(index.query(QUERY, 8, offset=4, diversity=0.6, where={"doc": {"$exists": True}})) == chosen[4:]


def test_diversity_passes_over_copies_among_matches():
    index = jlann.Index.build([[9, 0], [9, 0], [0, 9]], "l2", metadata={"t": ["a a", "a a", "a b"]}, keywords="t")
    assert ids(index.query(text="a", diversity=0.5)) == [0, 2, 1]


@pytest.mark.parametrize("question", [{"vector": QUERY}, {"text": "w1 w2"}])
def test_groups_have_their_best_rows(index, question):
    groups = {}
    for row in index.query(k=300, **question):
        groups.setdefault(DOCS[row.id], []).append(row)
    expected = [row for doc, rows in [one for one in groups.items() if one[0] is not None][2:36] for row in rows[:4]]
    assert index.query(k=34, offset=2, group_by="doc", per_group=4, **question) == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs a vector, text or like"),
        ({"vector": "words"}, "give words as text="),
        ({"vector": VECTORS[:2]}, "one vector, not 2"),
        ({"vector": QUERY[:3]}, "3"),
        ({"vector": QUERY * np.nan}, "(?i)nan"),
        ({"vector": QUERY, "like": 1}, "not both"),
        ({"like": [1, 2]}, "one id"),
        ({"like": 999}, "not in the index"),
        ({"text": ["a"]}, "must be a string"),
        ({"text": "a", "text_weight": 2}, "text_weight must be from 0 to 1"),
        ({"text": "a", "diversity": -1}, "diversity must be from 0 to 1"),
        ({"text": "a", "offset": -1}, "offset must be"),
        ({"text": "a", "per_group": 2}, "needs group_by"),
        ({"text": "a", "fields": ["txet"]}, "did you mean 'text'"),
        ({"text": "a", "where": [{}]}, "one filter"),
        ({"text": "a", "exclude": [[1], [2]]}, "ids"),
    ],
)
def test_slips(index, arguments, message):
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        index.query(**arguments)
