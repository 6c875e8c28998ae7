"""Time a new process that builds an index and searches it, with no compiled kernels and with all of them.

The time runs from starting Python to its end. The rows are made, and few, so that nearly all of it is compiling.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

from bench import sets
from bench.report import describe, machine, table

PROGRAM = """
import sys, numpy as np, jlann
rows, threads = map(int, sys.argv[1:])
rng = np.random.default_rng(0)
vectors = rng.normal(size=(rows, 12)) @ rng.normal(size=(12, 64))
index = jlann.Index.build(vectors, threads=threads)
assert index.search(vectors[7]).ids[0] == 7
"""


def seconds(arguments: list[str], cache: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env={**os.environ, "JLANN_CACHE_DIR": cache}, check=True)
    return time.perf_counter() - began


def first_and_later(arguments: list[str], rounds: int) -> list[float]:
    pairs = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            pairs.append([seconds(arguments, cache), seconds(arguments, cache)])
    return [statistics.median(column) for column in zip(*pairs, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.first_run", description=__doc__)
    parser.add_argument("--rows", type=int, default=5000)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    cases = [(args.rows, 2), (args.rows, 1), (100, 2)]
    lines = [
        [f"{rows:,}", threads, *first_and_later(["-c", PROGRAM, str(rows), str(threads)], args.rounds)]
        for rows, threads in cases
    ]
    print(f"{describe(machine())}; medians of {args.rounds}\n")
    print(table(["rows", "threads", "first run (s)", "later runs (s)"], lines))


if __name__ == "__main__":
    sets.run(main)
