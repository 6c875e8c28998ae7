"""Search by MaxSim: jlann against exact BLAS, and against faiss neighbours for each query token with an exact rerank.

One query at a time, on one thread. The token method's settings are swept on the test queries themselves, and it
reranks with jlann's kernel. jlann's own rows use `recall=`, which was calibrated without the test queries.
The first run builds faiss's indexes and keeps them; each run builds jlann's, which takes many minutes
with MUVERA's settings.
"""

import argparse
import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import faiss
import h5py
import numba
import numpy as np
from threadpoolctl import threadpool_limits

import jlann
from bench import report, sets, timing
from bench.dataset import data_dir
from jlann._multivector.chamfer import rerank

K, RECALLS = 10, (0.90, 0.95)
TOKEN_INDEXES = {  # faiss's factory string: the parameter of its effort, and the values to try
    "IVF1024,PQ96x4fs": ("nprobe", (1, 2, 4, 8, 16)),
    "IVF2048_HNSW32,PQ192x4fs": ("nprobe", (1, 2, 4, 8, 16)),
    "HNSW16,SQfp16": ("efSearch", (8, 16, 32, 64)),
}
TOKEN_NEIGHBOURS = (16, 32, 64, 128, 256)
SWEPT_QUERIES = 100
Search = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Ragged:
    tokens: np.ndarray
    counts: np.ndarray
    queries: list[np.ndarray]
    truth: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Ragged":
        with h5py.File(path, "r") as file:
            if missing := {"train", "train_counts", "test", "test_counts", "neighbors"} - set(file):
                raise ValueError(f"{path} has no {' or '.join(sorted(missing))} array")
            queries = split(np.asarray(file["test"], np.float32), file["test_counts"][:])
            return cls(
                np.asarray(file["train"], np.float32), file["train_counts"][:], queries, file["neighbors"][:, :K]
            )

    def recall(self, answers: list[np.ndarray]) -> float:
        return float(np.mean([np.isin(true, found[:K]) for true, found in zip(self.truth, answers, strict=False)]))

    def length_for(self, rankings: list[np.ndarray], recall: float) -> int | None:
        """The fewest candidates, off the top of each of the first queries' rankings, that reach a recall."""
        pairs = zip(rankings, self.truth, strict=False)
        places = np.sort(np.concatenate([np.flatnonzero(np.isin(ranking, true)) for ranking, true in pairs]))
        needed = math.ceil(recall * K * len(rankings))
        return int(places[needed - 1]) + 1 if needed <= len(places) else None


@dataclass(frozen=True, eq=False)
class Entry:
    method: str
    setting: str
    aim: float
    search: Search


def split(tokens: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    return np.split(tokens, np.cumsum(counts)[:-1])


def exact_entries(data: Ragged) -> Iterator[Entry]:
    """One matrix product, either way round; the faster is the yardstick."""
    starts = np.cumsum(data.counts) - data.counts

    def search(axis: int, query: np.ndarray) -> np.ndarray:
        products = query @ data.tokens.T if axis else data.tokens @ query.T
        scores = np.maximum.reduceat(products, starts, axis=axis).sum(axis=1 - axis)
        best = np.argpartition(scores, -K)[-K:]
        return best[np.argsort(-scores[best])]

    return (Entry("exact, BLAS", name, 1.0, partial(search, axis)) for axis, name in enumerate(("X Qᵀ", "Q Xᵀ")))


def token_index(data: Ragged, factory: str) -> Any:
    digest = hashlib.sha256(f"{factory} {faiss.__version__}".encode())
    digest.update(data.tokens.data)
    path = data_dir() / "peers" / f"faiss-tokens-{digest.hexdigest()[:16]}.faiss"
    if not path.exists():
        report.say(f"building faiss {factory}")
        index = faiss.index_factory(data.tokens.shape[1], factory, faiss.METRIC_INNER_PRODUCT)
        index.train(np.random.default_rng(0).permutation(data.tokens)[:80_000])
        index.add(data.tokens)
        path.parent.mkdir(parents=True, exist_ok=True)
        faiss.write_index(index, str(path.with_suffix(".part")))
        path.with_suffix(".part").replace(path)
    return faiss.read_index(str(path))


@numba.njit
def ranked_owners(scores: np.ndarray, tokens: np.ndarray, owners: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """The documents of the tokens found, best first. As in XTR, a missing token gets its list's lowest score."""
    documents, count = np.empty(tokens.size, np.int64), 0
    gains, seen = np.zeros(tokens.size, np.float32), np.full(tokens.size, -1)
    for i in range(len(tokens)):
        found = np.count_nonzero(tokens[i] >= 0)
        for j in range(found):
            document = owners[tokens[i, j]]
            if slots[document] >= count or documents[slots[document]] != document:
                slots[document], documents[count], count = count, document, count + 1
            if seen[slots[document]] != i:
                seen[slots[document]] = i
                gains[slots[document]] += scores[i, j] - scores[i, found - 1]
    return documents[np.argsort(-gains[:count])]


def token_entries(data: Ragged, factory: str, index: Any, documents: Any) -> Iterator[Entry]:
    """For each recall, the fastest setting of one faiss index."""
    owners = np.repeat(np.arange(len(data.counts), dtype=np.int32), data.counts)
    slots, (parameter, efforts) = np.zeros(len(data.counts), np.int32), TOKEN_INDEXES[factory]
    tuned = index.hnsw if parameter == "efSearch" else index

    def ranking(effort: int, neighbours: int, query: np.ndarray) -> np.ndarray:
        setattr(tuned, parameter, effort)
        return ranked_owners(*index.search(query, neighbours), owners, slots)

    def search(effort: int, neighbours: int, length: int, query: np.ndarray) -> np.ndarray:
        rows = np.sort(ranking(effort, neighbours, query)[:length])
        return rerank(documents, rows, query, min(K, len(rows)))[0]

    some, rng = data.queries[:SWEPT_QUERIES], np.random.default_rng(0)
    trial = timing.one_by_one(lambda query: rerank(documents, rng.integers(len(documents), size=100), query, K), some)
    a_rerank, costs = trial.cpu_seconds / 100, {recall: [] for recall in RECALLS}
    for setting in product(efforts, TOKEN_NEIGHBOURS):
        trial = timing.one_by_one(partial(ranking, *setting), some)
        for recall in RECALLS:
            if length := data.length_for(trial.answers, recall):
                costs[recall].append((trial.cpu_seconds + length * a_rerank, setting))
    for recall in RECALLS:
        finalists = 0
        for _, setting in sorted(costs[recall]):
            if length := data.length_for([ranking(*setting, query) for query in data.queries], recall):
                name = f"{factory}, {parameter}={setting[0]}, {setting[1]} a token, {length} reranked"
                yield Entry("faiss tokens", name, recall, partial(search, *setting, length))
                if (finalists := finalists + 1) == 2:
                    break


def jlann_entries(data: Ragged, name: str, index: jlann.MultiVectorIndex) -> Iterator[Entry]:
    """What `recall=` gives, with its margin; and, as for faiss, the least effort that reaches the recall."""
    documents, candidates = (
        index._collection.snapshot.rows.documents,
        index._collection.snapshot.segment.encoded.candidates,
    )

    def ranking(length: int, query: np.ndarray) -> np.ndarray:
        return candidates.find(candidates.encoder._encode_query(query), length)

    def search(length: int, query: np.ndarray) -> np.ndarray:
        return rerank(documents, np.sort(ranking(length, query)), query, K)[0]

    for recall in RECALLS:
        length = index.explain(data.queries[0], K, recall=recall)["documents_reranked"]
        setting = f"recall={recall}, {length} reranked"
        yield Entry(name, setting, recall, lambda query, recall=recall: index.search(query, K, recall=recall).ids)
        if least := data.length_for([ranking(length, query) for query in data.queries], recall):
            yield Entry(f"{name}, swept", f"{least} reranked", recall, partial(search, least))


def race(data: Ragged, entries: list[Entry]) -> str:
    """A table with each method's fastest entry for each recall."""
    recalls: dict[Entry, float] = {}

    def measure(entry: Entry) -> float:
        budget = 1 if entry.aim == 1 else math.inf  # in CPU seconds, which is a few dozen exact searches
        trial = timing.one_by_one(entry.search, data.queries, budget)
        recalls[entry] = data.recall(trial.answers)
        return trial.cpu_seconds / len(trial.answers)

    seconds = timing.in_turns({entry: partial(measure, entry) for entry in entries}, rounds=3)
    best = {(entry.aim, entry.method): entry for entry in sorted(entries, key=seconds.__getitem__, reverse=True)}
    exact, rows = seconds[best[1.0, "exact, BLAS"]], []
    for (aim, method), entry in sorted(best.items()):
        over_tokens = report.ratio(seconds.get(best.get((aim, "faiss tokens"))), seconds[entry])
        speeds = 1e3 * seconds[entry], exact / seconds[entry], over_tokens
        rows.append((f"{aim:.2f}", method, entry.setting, f"{recalls[entry]:.3f}", *speeds))
    return report.table(("aim", "method", "setting", f"recall@{K}", "CPU ms", "× exact", "× faiss tokens"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.multivector", description=__doc__)
    parser.add_argument("set", nargs="?", default="wordnet-tokens-384-chamfer", metavar="SET")
    parser.add_argument("--no-muvera", action="store_true", help="leave out the slow build with MUVERA's settings")
    args = parser.parse_args()
    data = Ragged.read(sets.fetch(args.set))
    encoders: dict[str, Any] = {"jlann": None}
    if not args.no_muvera:
        encoders["jlann, MUVERA's settings"] = jlann.FixedDimEncoder(data.tokens.shape[1])

    indexes, builds = {}, []
    for name, encoder in encoders.items():
        report.say(f"building {name}")
        seconds, index = timing.timed(
            partial(jlann.MultiVectorIndex.build, split(data.tokens, data.counts), _encoder=encoder)
        )
        indexes[name], info = index, index.info()
        settings = ", ".join(f"{key}={value}" for key, value in info["encoder"].items())
        builds.append((name, settings, seconds, (info["index_bytes"] + info["vector_bytes"]) / data.tokens.nbytes))
    peers = {factory: token_index(data, factory) for factory in TOKEN_INDEXES}

    faiss.cvar.distance_compute_blas_threshold = 2  # or a query's few tokens would meet the centroids one by one
    with threadpool_limits(1):
        entries = list(exact_entries(data))
        for factory, peer in peers.items():
            report.say(f"sweeping {factory}")
            entries += token_entries(data, factory, peer, indexes["jlann"]._collection.snapshot.rows.documents)
        for name, index in indexes.items():
            entries += jlann_entries(data, name, index)
        report.say("racing")
        print(f"{len(data.counts):,} documents, {len(data.tokens):,} tokens; {report.describe(report.machine())}\n")
        print(race(data, entries))
    print(report.table(("index", "encoder", "build s", "size / float32 tokens"), builds))


if __name__ == "__main__":
    sets.run(main)
