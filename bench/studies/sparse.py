"""Sparse rows: TF-IDF of the entries of Debian's dict-gcide, searched by cosine, beside brute force in scipy.

Seismic is measured too if it is installed: `pip install pyseismic-lsr`.
"""

import argparse
import re
import struct
import tempfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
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
from bench.timing import in_turns, latency, one_by_one, timed

QUERIES, K = 300, 10
SEISMIC_SWEEP = [(cut, factor) for cut in (3, 5, 8, 12, 20, 40) for factor in (1.0, 0.9, 0.7, 0.5, 0.2)]

Search = Callable[[Any], Any]


def tf_idf(count: int) -> Any:
    """Unit CSR rows for `count` entries in random order. An entry starts at the left margin, after a blank line."""
    entries = sorted({entry for entry in re.split(r"\n\n(?=\S)", dictionary()) if len(entry.split()) >= 10})
    vectorizer = needed("sklearn.feature_extraction.text", "scikit-learn").TfidfVectorizer
    chosen = (entries[i] for i in shuffled(len(entries))[:count])
    return vectorizer(sublinear_tf=True, dtype=np.float32).fit_transform(chosen).sorted_indices()


def brute_force(columns: Any, query: Any) -> np.ndarray:
    """With the rows transposed, scipy's product walks only the query's words, as an inverted index would."""
    scores = query @ columns
    return scores.indices[np.argpartition(-scores.data, K)[:K]] if scores.nnz > K else scores.indices


def indexed(index: Any, asked: float, query: Any) -> np.ndarray:
    return index.search(query, K, recall=asked).ids


def true_neighbours(columns: Any, query: Any) -> np.ndarray:
    """With all that tie for the last place."""
    scores = (query @ columns).toarray().ravel()
    return np.flatnonzero(scores >= np.partition(scores, -K)[-K] - ROUNDING)


def recall(search: Search, queries: list[Any], truth: list[np.ndarray]) -> float:
    hits = sum(len(np.intersect1d(search(query), true)) for query, true in zip(queries, truth, strict=True))
    return hits / K / len(queries)


def seismic_index(train: Any) -> Any:
    """With its default options. It reads a count of rows, then each row's size, columns and values."""
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "rows.bin")).open("wb") as file:
            file.write(struct.pack("<I", train.shape[0]))
            for start, stop in pairwise(train.indptr.tolist()):
                columns, values = train.indices[start:stop].astype("<u4"), train.data[start:stop]
                file.write(struct.pack("<I", stop - start) + columns.tobytes() + values.tobytes())
        return needed("seismic", "pyseismic-lsr").SeismicIndexRawLV.build(str(path))


def by_seismic(index: Any, cut: int, factor: float, query: Any) -> list[int]:
    return [row for _, row in index.search(query.indices, query.data, K, cut, factor, 0, True)]


def seismic_searches(index: Any, queries: list[Any], truth: list[np.ndarray]) -> dict[str, Search]:
    """For each recall, the fastest setting that reaches it, or else the one that comes nearest."""
    searches = {
        f"Seismic, query_cut={cut}, heap_factor={factor}": partial(by_seismic, index, cut, factor)
        for cut, factor in SEISMIC_SWEEP
    }
    reached = {name: recall(search, queries, truth) for name, search in searches.items()}
    seconds = {name: one_by_one(search, queries).cpu_seconds for name, search in searches.items()}
    chosen = [
        min((name for name in searches if reached[name] >= min(asked, max(reached.values()))), key=seconds.__getitem__)
        for asked in RECALLS
    ]
    return {name: searches[name] for name in chosen}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.sparse", description=__doc__)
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
    first_seconds, _ = timed(lambda: index.search(queries[0]))

    truth = [true_neighbours(columns, query) for query in queries]
    searches: dict[str, Search] = {"scipy brute force": partial(brute_force, columns)}
    for asked in (*RECALLS, 1.0):
        searches[f"jlann, recall={asked}"] = partial(indexed, index, asked)
    if find_spec("seismic"):
        say("building Seismic's index")
        searches.update(seismic_searches(seismic_index(train), queries, truth))
    seconds = in_turns({name: latency(search, queries, 2) for name, search in searches.items()}, budget=2)
    rows = [
        {
            "search": name,
            "recall@10": f"{recall(search, queries, truth):.3f}",
            "QPS": 1 / seconds[name],
            "against scipy": figure(seconds["scipy brute force"] / seconds[name], "×"),
        }
        for name, search in searches.items()
    ]
    stored = train.data.nbytes + train.indices.nbytes + train.indptr.nbytes
    print(
        f"{train.shape[0]:,} rows, {train.shape[1]:,} columns, {train.nnz:,} non-zeros: {figure(stored / 1e6)} MB as "
        f"CSR. The index takes {figure(size / 1e6)} MB and {figure(build_seconds)} s to build, "
        f"and its first search {figure(first_seconds)} s. "
        f"{QUERIES} queries, one a call. {describe(machine())}\n\n{records(rows)}"
    )


if __name__ == "__main__":
    sets.run(main)
