"""What storage="int8" costs in neighbours and in time, on columns that differ in place and in scale.

    python -m bench.studies.int8 [--rows 100000]

Recall is that of exact search over the stored rows, against the float32 rows. Time is for one search at recall 0.95.
"""

import argparse
import time

import numpy as np

import jlann

DIM, QUERIES = 128, 200
FIRST = np.eye(DIM)[0]
COLUMNS = {
    "all alike": (0, 1),
    "one at 1,000": (1000 * FIRST, 1),
    "one 100 times as wide": (0, 1 + 99 * FIRST),
    "scales from 1 to 1/128": (0, 1 / np.arange(1, DIM + 1)),
}


def microseconds(index: jlann.Index, queries: np.ndarray) -> float:
    times = []
    for _ in range(3):
        start = time.thread_time()
        index.search(queries, threads=1)
        times.append(time.thread_time() - start)
    return 1e6 * min(times) / len(queries)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=int, default=100_000)
    rows = parser.parse_args().rows
    print("| columns | recall of int8 | µs, int8 | µs, float32 |\n|---|---|---|---|")
    for name, (offsets, scales) in COLUMNS.items():
        points = (np.random.default_rng(0).normal(size=(QUERIES + rows, DIM)) * scales + offsets).astype(np.float32)
        queries, vectors = points[:QUERIES], points[QUERIES:]
        narrow, wide = (jlann.Index.build(vectors, "l2", storage=kind, links=False) for kind in ("int8", "auto"))
        found, truth = (index.search(queries, recall=1.0).ids for index in (narrow, wide))
        recall = (found[:, :, None] == truth[:, None, :]).sum() / truth.size
        print(f"| {name} | {recall:.3f} | {microseconds(narrow, queries):.0f} | {microseconds(wide, queries):.0f} |")


if __name__ == "__main__":
    main()
