"""Sparse rows: TF-IDF of the entries of Debian's dict-gcide, searched by cosine, beside brute force in scipy."""

import argparse
import re
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jlann
from bench import sets
from bench.dataset import ROUNDING
from bench.makers.gcide import dictionary
from bench.makers.layout import shuffled
from bench.makers.packages import needed
from bench.report import describe, figure, machine, records, say
from bench.results import RECALLS
from bench.timing import in_turns, latency, timed

QUERIES, K = 300, 10


def tf_idf(count: int) -> Any:
    """Unit CSR rows for `count` entries in random order. An entry starts at the left margin, after a blank line."""
    entries = sorted({entry for entry in re.split(r"\n\n(?=\S)", dictionary()) if len(entry.split()) >= 10})
    vectorizer = needed("sklearn.feature_extraction.text", "scikit-learn").TfidfVectorizer
    return vectorizer(sublinear_tf=True, dtype=np.float32).fit_transform(
        entries[i] for i in shuffled(len(entries))[:count]
    )


def brute_force(columns: Any, query: Any) -> np.ndarray:
    """With the rows transposed, scipy's product walks only the query's words, as an inverted index would."""
    scores = query @ columns
    return scores.indices[np.argpartition(-scores.data, K)[:K]] if scores.nnz > K else scores.indices


def indexed(index: Any, asked: float, query: Any) -> np.ndarray:
    return index.search(query, K, recall=asked).ids


def recall(columns: Any, queries: list[Any], found: Any) -> float:
    hits = 0
    for query, ids in zip(queries, found, strict=True):
        scores = (query @ columns).toarray().ravel()
        hits += int(np.sum(scores[np.unique(ids)] >= np.partition(scores, -K)[-K] - ROUNDING))
    return hits / K / len(queries)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.sparse", description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    matrix = tf_idf(QUERIES + parser.parse_args().rows)
    train, queries = matrix[QUERIES:], [matrix[i] for i in range(QUERIES)]
    columns = train.T.tocsr()
    say("building")
    jlann.Index.build(train[:5000]).search(queries[0])  # compiles
    build_seconds, index = timed(lambda: jlann.Index.build(train))
    with tempfile.TemporaryDirectory() as folder:
        index.save(path := Path(folder, "index"))
        size = path.stat().st_size

    searches = {"scipy brute force": partial(brute_force, columns)}
    for asked in (0.8, *RECALLS, 1.0):
        searches[f"jlann, recall={asked}"] = partial(indexed, index, asked)
    seconds = in_turns({name: latency(search, queries, 2) for name, search in searches.items()}, budget=2)
    rows = [
        {
            "search": name,
            "recall@10": f"{recall(columns, queries, map(search, queries)):.3f}",
            "QPS": 1 / seconds[name],
            "against scipy": figure(seconds["scipy brute force"] / seconds[name], "×"),
        }
        for name, search in searches.items()
    ]
    stored = train.data.nbytes + train.indices.nbytes + train.indptr.nbytes
    print(
        f"{train.shape[0]:,} rows, {train.shape[1]:,} columns, {train.nnz:,} non-zeros: {figure(stored / 1e6)} MB as "
        f"CSR. The index takes {figure(size / 1e6)} MB and {figure(build_seconds)} s to build. "
        f"{QUERIES} queries, one a call. {describe(machine())}\n\n{records(rows)}"
    )


if __name__ == "__main__":
    sets.run(main)
