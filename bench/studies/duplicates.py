"""`pairs` and `duplicates` on one thread: among a set's rows, and among many copies of one of them."""

import argparse
import time
import tracemalloc
from typing import Any

import numpy as np

import jlann
from bench import sets
from bench.report import describe, machine, records, say

SHARE = 0.05  # of the set's rows that have another within the radius
OTHERS = 2000  # rows beside the copies


def measured(index: jlann.Index, name: str, radius: float) -> dict[str, Any]:
    """The memory comes from a run of its own, since tracing is slow. That one also compiles."""
    tracemalloc.start()
    getattr(index, name)(radius)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    start = time.process_time()
    answer = getattr(index, name)(radius)
    return {
        "call": name,
        "CPU s": time.process_time() - start,
        "lines": f"{len(answer[0]):,}",
        "answer, MB": sum(part.nbytes for part in answer) / 1e6,
        "peak, MB": peak / 1e6,
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.duplicates", description=__doc__)
    parser.add_argument("set", nargs="?", default="gcide-angular", metavar="SET", help="(gcide-angular)")
    parser.add_argument("--rows", type=int, default=50_000, help="how many of its rows to use (50,000)")
    args = parser.parse_args()
    data = sets.load(args.set, queries=1)
    if data.metric not in ("cosine", "l2"):
        parser.error(f"{data.name} is under {data.metric}, and this study needs cosine or l2")
    rows, found, radius = data.train[: args.rows], [], None
    for label, copies, names in (
        (f"{len(rows):,} of {data.name}", 0, ("pairs", "duplicates")),
        ("3,000 copies of one", 3000, ("pairs", "duplicates")),
        ("100,000 copies of one", 100_000, ("duplicates",)),
    ):
        say(label)
        given = np.vstack([rows[1:OTHERS], rows[:1].repeat(copies, axis=0)]) if copies else rows
        index = jlann.Index.build(given, data.metric, links=False, threads=1)
        radius = float(np.quantile(index.search(rows[:2000], 2).distances[:, 1], SHARE)) if radius is None else radius
        found += [{"rows": label, **measured(index, name, radius)} for name in names]
    print(
        f"Radius {radius:.3g}; the copies are beside {OTHERS:,} other rows. {describe(machine())}\n\n{records(found)}"
    )


if __name__ == "__main__":
    sets.run(main)
