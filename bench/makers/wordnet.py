"""WordNet's glosses through a sentence transformer: one vector a gloss, and one a token.

The set of tokens is ragged. `train` and `test` hold all the vectors, `train_counts` and `test_counts` say how many
belong to each gloss, and a distance is minus the Chamfer sum.
"""

import numpy as np
from tqdm import tqdm

from bench.dataset import unit
from bench.makers.layout import QUERIES, shuffled, write_arrays, write_set
from bench.makers.minilm import WIDTH, MiniLM
from bench.makers.packages import debian

ROWS = 100_000
TOKEN_QUERIES, TOKEN_ROWS = 500, 20_000


def chosen_glosses() -> list[str]:
    """Definitions without their quoted examples: the queries', then the rows'."""
    found = set()
    for part in ("noun", "verb", "adj", "adv"):
        for line in (debian("wordnet-base") / f"usr/share/wordnet/data.{part}").read_text("utf-8").splitlines():
            _, bar, gloss = line.partition("|")
            if bar:
                found.add(gloss.partition('; "')[0].strip())
    glosses = sorted(found)
    return [glosses[i] for i in shuffled(len(glosses))[: QUERIES + ROWS]]


def chamfer_arrays(train: list[np.ndarray], test: list[np.ndarray], k: int = 100) -> dict[str, np.ndarray]:
    """The arrays of a ragged set, with each query's k best rows by Σ over its tokens of the best inner product."""
    tokens, counts = np.vstack(train), np.array([len(row) for row in train])
    starts = np.cumsum(counts) - counts
    distances = np.array([-np.maximum.reduceat(query @ tokens.T, starts, axis=1).sum(axis=0) for query in test])
    return {
        "train": tokens,
        "train_counts": counts,
        "test": np.vstack(test),
        "test_counts": np.array([len(query) for query in test]),
        "neighbors": np.argsort(distances, axis=1, kind="stable")[:, :k],
        "distances": np.sort(distances, axis=1)[:, :k],
    }


def make() -> None:
    model, glosses = MiniLM(), chosen_glosses()
    means, kept = np.empty((len(glosses), WIDTH), np.float32), {}
    for number, vectors in tqdm(model.token_vectors(glosses), "embedding", total=len(glosses), disable=None):
        means[number] = unit(vectors.mean(axis=0))
        if number < TOKEN_QUERIES + TOKEN_ROWS:
            kept[number] = unit(vectors)
    write_set("wordnet-minilm-384-angular", means[QUERIES:], means[:QUERIES])
    sets = [kept[number] for number in sorted(kept)]
    write_arrays("wordnet-tokens-384-chamfer", **chamfer_arrays(sets[TOKEN_QUERIES:], sets[:TOKEN_QUERIES]))
