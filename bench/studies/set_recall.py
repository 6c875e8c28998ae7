"""Whether `recall=` holds for sets of vectors whose documents are related, or unlike their queries.

    python -m bench.studies.set_recall [--rows 4000] [--tokens FILE.hdf5] [case ...]

A cell holds the measured recall, and in brackets the mean share of the documents that a query reranked.
"""

import argparse
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.random import Generator

from jlann import MultiVectorIndex

KS, RECALLS = (1, 10, 100), (0.9, 0.95, 0.99)
QUERIES, EXPLAINED, DIM = 300, 20, 32

Texts = Callable[[Any], list[np.ndarray]]  # from lengths to new texts, with a vector for each token


class Trial(NamedTuple):
    name: str
    index: MultiVectorIndex
    queries: list[np.ndarray]
    allow: Any = None


def made_texts(rng: Generator) -> Texts:
    """Words of one of 50 topics, some far more common than others, each tinted by its text."""
    words = rng.normal(size=(50, 200, DIM)) + 0.7 * rng.normal(size=(50, 1, DIM))
    shares = 1 / np.arange(3, 203)

    def text(length: int) -> np.ndarray:
        vectors = rng.choice(words[rng.integers(50)], length, p=shares / shares.sum())
        vectors += 0.6 * rng.normal(size=DIM) + 0.3 * rng.normal(size=vectors.shape)
        return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32)

    return lambda lengths: [text(length) for length in lengths]


def real_texts(rng: Generator, path: str) -> Texts:
    """Runs of tokens from a file of short texts, which are joined to make long ones. None is used twice."""
    with h5py.File(path, "r") as file:
        total = len(file["train"])
    used = 0

    def texts(lengths: Any) -> list[np.ndarray]:
        nonlocal used
        start, used = used, used + sum(lengths)
        if used > total:
            raise SystemExit(f"{path} has too few vectors for so many rows")
        with h5py.File(path, "r") as file:
            return np.split(np.asarray(file["train"][start:used], np.float32), np.cumsum(lengths)[:-1])

    return texts


def alike(rng: Generator, texts: Texts, rows: int) -> Iterator[Trial]:
    index = MultiVectorIndex.build(texts(rng.integers(5, 20, rows)))
    queries = texts(rng.integers(5, 20, QUERIES))
    yield Trial("queries like the documents", index, queries)
    yield Trial("a filter that passes half", index, queries, np.arange(0, rows, 2))
    nearest = index.search(queries[:EXPLAINED], rows // 50, recall=1).ids
    yield Trial("a filter that hides the nearest", index, queries, np.setdiff1d(np.arange(rows), nearest))
    yield Trial("long queries", index, [np.vstack(texts([12] * 8)) for _ in range(QUERIES)])
    yield Trial("queries of 1 or 2 vectors", index, texts(rng.integers(1, 3, QUERIES)))
    index.add([np.vstack(texts([6] * 10)) for _ in range(rows // 10)])
    yield Trial("added documents that mix ten texts", index, queries)


def chunks(rng: Generator, texts: Texts, rows: int) -> Iterator[Trial]:
    documents = [text[at : at + 16] for text in texts([54] * (rows // 20)) for at in range(0, 40, 2)]
    yield Trial("overlapping chunks", MultiVectorIndex.build(documents), texts([16] * QUERIES))


def near_copies(rng: Generator, texts: Texts, rows: int) -> Iterator[Trial]:
    originals = texts(rng.integers(5, 20, rows // 30))
    documents = [rng.normal(text, 0.05 * text.std()) for text in originals for _ in range(30)]
    yield Trial("30 near-copies of each", MultiVectorIndex.build(documents), texts(rng.integers(5, 20, QUERIES)))


def long_documents(rng: Generator, texts: Texts, rows: int) -> Iterator[Trial]:
    index = MultiVectorIndex.build([np.vstack(texts([25] * parts)) for parts in rng.integers(2, 13, rows // 2)])
    queries = texts(rng.integers(1, 5, QUERIES))
    yield Trial("1 to 4 vectors against 50 to 300", index, queries)
    index.calibrate(texts(rng.integers(1, 5, QUERIES)))
    yield Trial("the same after calibrate", index, queries)


CASES = {case.__name__: case for case in (alike, chunks, near_copies, long_documents)}


def cells(trial: Trial, k: int, truth: np.ndarray) -> Iterator[str]:
    _, index, queries, allow = trial
    allow = None if allow is None else index.subset(allow)
    kth = truth[:, k - 1, None]
    for recall in RECALLS:
        reached = (index.search(queries, k, recall=recall, allow=allow).distances <= kth + 1e-6 * abs(kth)).mean()
        work = [index.explain(query, k, recall, allow=allow)["documents_reranked"] for query in queries[:EXPLAINED]]
        yield f"{reached:.3f} ({np.mean(work) / len(index if allow is None else trial.allow):.0%})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--rows", type=int, default=4000, help="documents in a case")
    parser.add_argument("--tokens", help="a data set of token vectors to take the texts from, in place of made ones")
    args = parser.parse_args()
    print("| case | k |", " | ".join(f"asked {recall}" for recall in RECALLS), "|\n|---|---|---|---|---|")
    for case in args.cases:
        rng = np.random.default_rng(0)
        for trial in CASES[case](rng, real_texts(rng, args.tokens) if args.tokens else made_texts(rng), args.rows):
            truth = trial.index.search(trial.queries, max(KS), recall=1, allow=trial.allow).distances
            for k in KS:
                print(f"| {trial.name} | {k} |", " | ".join(cells(trial, k, truth)), "|", flush=True)


if __name__ == "__main__":
    main()
