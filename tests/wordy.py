"""Made-up texts, and BM25 by the textbook's formula to hold an index's scores against."""

import math
from collections import Counter

import numpy as np
import pytest

QUERIES = ["w1", "w2 w1 w77 w3", "w5 w5 w140 nowhere", "w1 w2 w3 w4 w5 w6 w7 w300 w301", "fresh w9"]


def make_texts(count, seed=0):
    """Some words are in most texts and some in few, as in a language. Some texts are empty."""
    rng = np.random.default_rng(seed)
    return [" ".join(f"w{word}" for word in rng.zipf(1.3, size) % 500) for size in rng.integers(0, 25, count)]


def bm25(counts, query):
    """From each id's counted words, the scores of those that have any of the query's."""
    mean, scores = sum(one.total() for one in counts.values()) / len(counts), Counter()
    for word in query.split():
        having = {id: one for id, one in counts.items() if word in one}
        idf = math.log(1 + (len(counts) - len(having) + 0.5) / (len(having) + 0.5))
        for id, one in having.items():
            scores[id] += idf * one[word] / (one[word] + 1.2 * (0.25 + 0.75 * one.total() / mean))
    return scores


def check_scores(index, texts, among=None, **scope):
    counts = {id: Counter(text.split()) for id, text in texts.items()}
    for query in QUERIES:
        expected = {id: score for id, score in bm25(counts, query).items() if among is None or id in among}
        for k in (3, 40):
            rows = index.query(text=query, k=k, **scope)
            assert [row.score for row in rows] == pytest.approx(sorted(expected.values())[::-1][:k], rel=1e-12)
            assert [row.score for row in rows] == pytest.approx([expected[row.id] for row in rows], rel=1e-12)
            assert len({row.id for row in rows}) == len(rows) and all(row.distance is None for row in rows)
