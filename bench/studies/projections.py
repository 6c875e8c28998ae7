"""Time projections beside scikit-learn's: `python -m bench.studies.projections`.

Each pair of contenders gets the same float32 rows, checks them, and returns dense rows. The error is the median
relative error in the rows' squared norms, which shows that both did the same job.
"""

import argparse
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection
from threadpoolctl import threadpool_limits

from bench import sets
from bench.makers import gcide
from bench.report import cores, describe, figure, machine, say, table
from bench.timing import duration, in_turns
from jlann import projections

DIM, REDUCE_TO = 4096, 512
DENSE_ROWS, TEXT_ROWS = 10_000, 50_000


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Hold BLAS and jlann, which uses every core that the process may, to `count` threads."""
    allowed = os.sched_getaffinity(0) if count < cores() else None
    with threadpool_limits(count):
        if allowed:
            os.sched_setaffinity(0, sorted(allowed)[:count])
        try:
            yield
        finally:
            if allowed:
                os.sched_setaffinity(0, allowed)


def tfidf_rows() -> Any:
    """Paragraphs of the GCIDE dictionary, over the vocabulary of all of it."""
    rows = TfidfVectorizer(dtype=np.float32).fit_transform(gcide.dictionary().split("\n\n"))
    filled = np.flatnonzero(np.diff(rows.indptr))
    return csr_array(rows[np.random.default_rng(0).choice(filled, TEXT_ROWS, replace=False)].sorted_indices())


def norm_error(projection: Any, rows: Any) -> str:
    rows = rows[:1000]
    ratios = (projection.transform(rows) ** 2).sum(axis=1) / (rows * rows).sum(axis=1)
    return f"{np.median(np.abs(ratios - 1)):.1%}"


def race(task: str, rows: Any, ours: projections.Projection, peer: Any) -> Iterator[list[Any]]:
    contenders = {"ours": ours, "peer": peer}
    errors = " / ".join(norm_error(contender, rows) for contender in contenders.values())
    for threads in sorted({1, cores()} if hasattr(os, "sched_setaffinity") else {cores()}):
        with on_cores(threads):
            micros = per_row(contenders, rows, rounds=5)
        speedup = figure(micros["peer"] / micros["ours"], "×")
        yield [task, f"{ours.name} / {type(peer).__name__}", threads, micros["ours"], micros["peer"], speedup, errors]


def per_row(contenders: Mapping[str, Any], rows: Any, rounds: int) -> dict[str, float]:
    """Microseconds a row."""
    measures = {name: duration(partial(contender.transform, rows)) for name, contender in contenders.items()}
    return {name: seconds / rows.shape[0] * 1e6 for name, seconds in in_turns(measures, rounds).items()}


def main() -> None:
    argparse.ArgumentParser(prog="python -m bench.studies.projections", description=__doc__).parse_args()
    dense = np.random.default_rng(0).standard_normal((DENSE_ROWS, DIM), np.float32)
    srht = projections.make("srht", DIM, reduce_to=REDUCE_TO)
    gaussian = GaussianRandomProjection(REDUCE_TO, random_state=0).fit(dense)
    lines = list(race(f"normal, {DIM:,} → {REDUCE_TO}", dense, srht, gaussian))

    say("weighing the dictionary's words")
    text = tfidf_rows()
    block = projections.make("sparse-block", text.shape[1], reduce_to=REDUCE_TO)
    per_column = np.count_nonzero(block.transform(np.eye(1, block.dim)))
    sparse = SparseRandomProjection(REDUCE_TO, density=per_column / REDUCE_TO, dense_output=True, random_state=0)
    sparse.fit(text)
    sparse.components_ = sparse.components_.tocsc()  # or scikit-learn would convert its matrix in every call
    task = f"TF-IDF, {block.dim:,} → {REDUCE_TO}, {text.nnz / TEXT_ROWS:.0f} words a row, {per_column} entries a column"
    lines += race(task, text, block, sparse)

    print(f"{describe(machine())}\n")
    print(table(["rows", "jlann / scikit-learn", "threads", "µs a row", "its µs", "speed-up", "errors"], lines))

    every = {name: projections.make(name, DIM, reduce_to=REDUCE_TO) for name in projections.NAMES}
    errors = {name: norm_error(projection, dense[:200]) for name, projection in every.items()}
    micros = per_row(every, dense[:200], rounds=3)
    header = [f"{DIM:,} → {REDUCE_TO}, {cores()} threads", "µs a row", "error"]
    print(table(header, [[name, micros[name], errors[name]] for name in every]))


if __name__ == "__main__":
    sets.run(main)
