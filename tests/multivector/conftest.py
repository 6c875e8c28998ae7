import copy

import numpy as np
import pytest

import jlann


class Corpus:
    """Sets of unit vectors: words of a topic, each tinted by its document."""

    dim = 24

    def __init__(self):
        self._words = np.random.default_rng(0).normal(size=(30, 20, self.dim))
        self.documents, self.queries = self.draw(3000, 1), self.draw(200, 2)

    def draw(self, count, seed, longest=12):
        rng, sets = np.random.default_rng(seed), []
        for size in rng.integers(1, longest + 1, count):
            vectors = rng.choice(self._words[rng.integers(30)], size) + 0.7 * rng.normal(size=self.dim)
            sets.append((vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32))
        return sets

    @staticmethod
    def distances(documents, query):
        products = np.vstack(documents).astype(np.float64) @ np.asarray(query, np.float64).T
        return -np.maximum.reduceat(products, np.cumsum([0, *map(len, documents[:-1])])).sum(axis=1)

    def recall(self, found, documents, queries, ids=None):
        """Against float64 brute force over `documents`, whose ids are `ids`."""
        ids = np.arange(len(documents)) if ids is None else np.asarray(ids)
        truth = [ids[self.distances(documents, query).argsort()[: found.shape[1]]] for query in queries]
        return np.mean([np.isin(true, row) for true, row in zip(truth, found, strict=True)])


@pytest.fixture(scope="session")
def corpus():
    return Corpus()


@pytest.fixture(scope="session")
def built(corpus):
    return jlann.MultiVectorIndex.build(corpus.documents)


@pytest.fixture
def index(built):
    return copy.copy(built)
