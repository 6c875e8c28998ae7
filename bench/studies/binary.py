"""Rows of bits: one query against the peers, exact search, the file's size, and close pairs.

The peers' builds and sweeps are cached, as for `scripts/bench`, whose --prepare makes them beforehand.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jlann
from bench import race, results, sets, summary
from bench.cache import Entry
from bench.contenders import CONTENDERS, BinaryFlat, Jlann, MultiHash
from bench.dataset import Dataset
from bench.report import cores, describe, figure, machine, say, section
from bench.runner import builds_of
from bench.timing import duration, in_turns, latency, timed

SETS = ("mpnet-768-hamming", "phash-64-hamming")
PARTS = ("one_query", "exact", "size", "pairs")
K, QUERIES = 10, 1000
RADIUS, JUDGED = 6, 2000  # for pairs: bits, and rows whose true pairs are found

Rows = list[dict[str, Any]]


def one_query(path: Path, cached_only: bool) -> list[summary.Comparison]:
    """Queries a second at a measured recall@10, one query a call on one thread, against the fastest peer."""
    result = race.race(path, list(CONTENDERS), threads=1, queries=QUERIES, rebuild=(), cached_only=cached_only)
    race.write(result, results.folder_for(result["metric"]))
    return list(summary.single_queries(result, results.peers, recalls=(0.95, 0.99)))


def exact(ours: Jlann) -> Rows:
    """`recall=1.0` against IndexBinaryFlat at the better of its two ways, on one thread, in µs a query.

    That index has no Jaccard distance, so on such a set it computes Hamming distances on the same rows.
    """
    data, rows = ours.data.first_queries(200), []
    flats = [Entry(build).ready(1) for build in builds_of(BinaryFlat, ours.data)]

    def single(contender: Any) -> float:
        return latency(contender.single(K, 1, recall=1.0), contender.split(data.test), budget=0.3)()

    def batch(contender: Any) -> float:
        return timed(partial(contender.batch(K, 1, recall=1.0), contender.prepare(data.test)))[0] / len(data.test)

    recall = data.recall(ours.batch(K, 1, recall=1.0)(ours.prepare(data.test)), K)
    for label, measure in (("one a call", single), (f"{len(data.test)} a call", batch)):
        mine, *theirs = in_turns({each: partial(measure, each) for each in (ours, *flats)}).values()
        times = {"jlann": 1e6 * mine, "faiss": 1e6 * min(theirs), "jlann's lead": figure(min(theirs) / mine, "×")}
        rows.append({"set": data.name, "queries": label, "recall": f"{recall:.4f}", **times})
    return rows


def size(ours: Jlann) -> Rows:
    """The saved index against the packed rows, in MB."""
    with tempfile.TemporaryDirectory() as folder:
        ours.save(Path(folder))
        saved, packed = ours.size(Path(folder)), ours.data.train.nbytes
    return [{"set": ours.data.name, "rows": packed / 1e6, "file": saved / 1e6, "ratio": figure(saved / packed, "×")}]


def pairs(ours: Jlann) -> Rows:
    """All pairs within 6 bits among 64-bit hashes, on all cores, without the builds.

    faiss's exact range searches are timed on 2,000 of the rows, and scaled to them all. jlann's recall is among the
    pairs of those rows.
    """
    data, index = ours.data, ours.index
    judged = np.random.default_rng(0).permutation(len(data.train))[:JUDGED]
    queries, scale = data.train[judged], len(data.train) / len(judged)
    flat = Entry(builds_of(BinaryFlat, data)[0]).ready(1)
    flat.faiss.omp_set_num_threads(cores())

    def faiss_seconds(peer: Any) -> float:
        return scale * in_turns({peer: duration(lambda: peer.range_search(queries, RADIUS + 1))}, budget=3)[peer]

    tables = [Entry(build).ready(cores()).index for build in builds_of(MultiHash, data)]
    for each in tables:
        each.nflip = RADIUS // each.nhash  # some key of a close row then differs by no more, so nothing is missed
    theirs = {"IndexBinaryFlat": faiss_seconds(flat.index), "IndexBinaryMultiHash": min(map(faiss_seconds, tables))}
    true_count = len(flat.index.range_search(queries, RADIUS + 1)[2]) - len(judged)

    few = jlann.Index.build(data.train[:10_000], "hamming", packed=True)
    few.pairs(RADIUS), few.duplicates(RADIUS)  # compiles
    seconds, (firsts, others, _) = timed(lambda: index.pairs(RADIUS))
    is_close = np.unpackbits(data.train[firsts] ^ data.train[others], axis=1).sum(axis=1) <= RADIUS
    found = sum(np.isin(ends[is_close], judged).sum() for ends in (firsts, others))
    later, (gone, _, _) = timed(lambda: index.duplicates(RADIUS))
    return [
        {"call": "pairs", "seconds": seconds, "answer": f"{len(firsts):,}", "recall": f"{found / true_count:.4f}"},
        {"call": "duplicates", "seconds": later, "answer": f"{len(gone):,}", "times pairs": figure(later / seconds)},
        *({"call": name, "seconds": time, "times pairs": figure(time / seconds)} for name, time in theirs.items()),
    ]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.binary", description=__doc__)
    parser.add_argument("smiles", nargs="?", help="a file of SMILES, for a third set; an HDF5 file will also do")
    parser.add_argument("--sets", nargs="*", default=SETS, metavar="SET", help=f"({', '.join(SETS)})")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--cached-only", action="store_true", help="skip peers that are not built and swept yet")
    args = parser.parse_args(argv)
    paths = [sets.fetch(name) for name in (*args.sets, args.smiles) if name]
    print(f"{describe(machine())}\n")
    if "one_query" in args.parts:
        compared = [each for path in paths for each in one_query(path, args.cached_only)]
        print(section(one_query, [dict(zip(summary.COLUMNS, each.row(), strict=True)) for each in compared]))
        print(f"In geometric mean: {summary.mean_lead(compared)}\n", flush=True)
    found: dict[Any, Rows] = {measure: [] for measure in (exact, size, pairs) if measure.__name__ in args.parts}
    for path in paths:
        data = Dataset.read(path, QUERIES)
        has_hashes = data.metric == "hamming" and data.train.shape[1] == 8
        if measures := [measure for measure in found if measure is not pairs or has_hashes]:
            (ours := Jlann(data)).build(cores())
        for measure in measures:
            say(f"{data.name}: {measure.__name__}")
            found[measure] += measure(ours)
    print("\n".join(section(measure, rows) for measure, rows in found.items() if rows))


if __name__ == "__main__":
    sets.run(main)
