"""Filters on fields, the cost of keeping fields, and the graph of neighbours. Searches are single, at recall 0.95.

The `databases` part needs lancedb and chromadb, and the `graph` part pynndescent. The peers' indexes are built once
and kept, so a first run takes several minutes longer.
"""

import argparse
import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jlann
from bench import sets
from bench.cache import Entry
from bench.contenders import Flat, Hnsw, IvfPq
from bench.dataset import Dataset
from bench.front import qps_at
from bench.report import cores, describe, figure, machine, say, section, share
from bench.studies import knn_graph
from bench.studies.databases import Chroma, Lance
from bench.studies.filters import QUERIES, RECALL, Filter, with_selector
from bench.timing import duration, in_turns, latency, one_by_one
from jlann._segment.matches import Filters

PEERS = (Flat, IvfPq, Hnsw)
SHARES = (0.001, 0.05, 0.5)
TENANTS, DATABASE_ROWS, DATABASE_QUERIES, TEXT_BYTES, WRITES = 1000, 100_000, 20, 1000, 300
Rows = Iterator[dict[str, Any]]


class Case(NamedTuple):
    """The rows whose field is below the limit."""

    label: str
    field: str
    limit: float
    allowed: Filter


class Study:
    def __init__(self, data: Dataset) -> None:
        self.data, self.cases, self.serial = data, list[Case](), itertools.count(1)
        self.columns = {field: np.full(len(data.train), float(len(SHARES))) for field in ("random", "tied")}
        for field, (level, kept) in itertools.product(self.columns, reversed(list(enumerate(SHARES)))):
            allowed = Filter(data, kept, far=field == "tied")
            self.columns[field][allowed.ids] = level
            self.cases.append(Case(f"{share(kept)}, {field}", field, level + 0.5, allowed))
        self.tenants = np.random.default_rng(1).integers(0, TENANTS, len(data.train))
        self.folder = tempfile.TemporaryDirectory()

    @cached_property
    def bare_file(self) -> Path:
        """An index without fields."""
        say(f"building jlann on {len(self.data.train):,} rows")
        jlann.Index.build(self.data.train, self.data.metric).save(path := Path(self.folder.name, "bare.jlann"))
        return path

    @cached_property
    def index(self) -> Any:
        index = jlann.load(self.bare_file, mmap=False)
        index.update(index.ids, {**self.columns, "tenant": [f"tenant {number}" for number in self.tenants.tolist()]})
        return index

    def never_repeated(self, case: Case) -> Callable[[np.ndarray], Any]:
        """Each query's limit is new, though it keeps the same rows."""
        search, serial, (_, field, limit, _) = self.index.search, self.serial, case
        return lambda query: search(query, where={field: {"$lt": limit + 1e-9 * next(serial)}}).ids

    def repeated(self, case: Case) -> Callable[[np.ndarray], Any]:
        search, where = self.index.search, {case.field: {"$lt": case.limit}}
        search(case.allowed.subset.test.repeat(3, axis=0), where=where)
        return lambda query: search(query, where=where).ids


def filters(study: Study) -> Rows:
    """Microseconds a query. A tied filter keeps the rows farthest from the queries. faiss has a ready-made selector."""
    peers: list[Any] = [Entry(kind(study.data, **kind.builds(study.data)[0])).ready(cores()) for kind in PEERS]
    peers[0].faiss.omp_set_num_threads(1)
    for case in study.cases:
        say(case.label)
        queries, selected = list(case.allowed.subset.test), with_selector(peers, case.allowed)
        ours = {"repeated": study.repeated(case), "new": study.never_repeated(case), "none": study.index.search}
        prepared, trials = peers[0].split(case.allowed.subset.test), list(itertools.chain(*selected.values()))
        measures: dict[Any, Any] = {trial: latency(trial.search, prepared, 0.3) for trial in trials}
        seconds = in_turns(measures | {name: latency(ours[name], queries) for name in ours}, rounds=5, budget=0.3)
        for trial in trials:
            trial.seconds = seconds[trial]
        faiss = 1 / max(qps_at(pair, RECALL) or 0.0 for pair in selected.values())
        recalls = {name: case.allowed.recall(list(map(ours[name], queries))) for name in ("new", "repeated")}
        yield {
            "filter": case.label,
            "recall: new, repeated": ", ".join(f"{recall:.3f}" for recall in recalls.values()),
            "no filter": 1e6 * seconds["none"],
            "never repeated": 1e6 * seconds["new"],
            "its time against no filter": figure(seconds["new"] / seconds["none"], "×"),
            "repeated": 1e6 * seconds["repeated"],
            "best of faiss": 1e6 * faiss,
            "speed against faiss: new, repeated": ", ".join(figure(faiss / seconds[name], "×") for name in recalls),
        }


def tenants(study: Study) -> Rows:
    """Microseconds a query, each for another tenant of a thousand, beside faiss Flat on a copy of each one's rows."""
    data, index, flat = study.data, study.index, Flat(study.data)
    flat.faiss.omp_set_num_threads(1)
    copies = [flat.faiss.IndexFlat(flat.dim, flat.metric) for _ in range(TENANTS)]
    for number, copy in enumerate(copies):
        copy.add(data.peer_rows[study.tenants == number])
    queries = np.resize(data.test, (TENANTS, flat.dim))
    ours = [(query, f"tenant {number}") for number, query in enumerate(queries)]
    theirs = list(zip(flat.split(queries), (flat.caller(copy, 10) for copy in copies), strict=True))

    def measure(forget: bool) -> float:
        if forget:
            index._collection.snapshot.view.kept(Filters).matches.clear()
        return one_by_one(lambda job: index.search(job[0], where={"tenant": job[1]}), ours).mean

    measures = {"seen before": partial(measure, False), "never seen": partial(measure, True)}
    seconds = in_turns(measures | {"brute": latency(lambda job: job[1](job[0]), theirs)}, rounds=5)
    for name in measures:
        speed = figure(seconds["brute"] / seconds[name], "×")
        yield {"tenant": name, "jlann": 1e6 * seconds[name], "brute force": 1e6 * seconds["brute"], "speed": speed}


def databases(study: Study) -> Rows:
    """Microseconds a query on the first 100,000 rows. Each peer has its quickest setting that reaches the recall."""
    study = Study(study.data.first_rows(DATABASE_ROWS))
    peers = [kind(study.data, study.columns) for kind in (Lance, Chroma)]
    for case in study.cases:
        say(case.label)
        queries, ours = list(case.allowed.subset.test), study.never_repeated(case)
        seconds = in_turns({"jlann": latency(ours, queries)})["jlann"]
        row = {"filter": case.label, "jlann, never repeated": 1e6 * seconds}
        for peer in peers:
            runs = [_brief_run(search, queries, case) for search in peer.searches(case.field, case.limit)]
            best, recall = min((run for run in runs if run[1] >= RECALL), default=max(runs, key=lambda run: run[1]))
            row[peer.name] = f"{figure(1e6 * best)} at recall {recall:.2f}"
            row[f"speed against {peer.name}"] = figure(best / seconds, "×")
        yield row


def _brief_run(search: Callable[[np.ndarray], Any], queries: list[np.ndarray], case: Case) -> tuple[float, float]:
    """The median seconds and the recall."""
    answers, times = [], []
    for query in queries[:DATABASE_QUERIES]:
        start = time.perf_counter()
        answers.append(search(query))
        times.append(time.perf_counter() - start)
    return float(np.median(times)), case.allowed.recall(answers)


def text(study: Study) -> Rows:
    """Microseconds for `load`, and for a search with no filter, without and with a kilobyte of text on each row."""
    index, paths = jlann.load(study.bare_file), [study.bare_file, Path(study.folder.name, "text.jlann")]
    for ids in np.array_split(index.ids, 20):
        index.update(ids, {"text": [str(id).ljust(TEXT_BYTES, ".") for id in ids.tolist()]})
    index.save(paths[1])
    del index
    queries = list(study.data.test)
    for call, measures in {
        "load": [duration(partial(jlann.load, path)) for path in paths],
        "search": [latency(jlann.load(path).search, queries) for path in paths],
    }.items():
        without, with_text = in_turns(dict(enumerate(measures)), rounds=30).values()
        ratio = figure(with_text / without, "×")
        yield {"call": call, "without": 1e6 * without, "with": 1e6 * with_text, "time": ratio}


def writes(study: Study) -> Rows:
    """Median microseconds to add one row, and to update one, in indexes of three sizes."""
    data, fields = study.data, {"random": 0.5, "tied": 1.5, "tenant": "tenant 7", "text": "." * TEXT_BYTES}
    for count in (len(data.train) // 100, len(data.train) // 10, len(data.train)):
        is_whole = count == len(data.train)
        index = jlann.load(study.bare_file) if is_whole else jlann.Index.build(data.train[:count], data.metric)
        ids = np.random.default_rng(0).integers(0, count, WRITES)
        bare = one_by_one(index.add, data.train[ids])
        index.update(index.ids, {"random": np.zeros(len(index)), "tenant": ["tenant 0"] * len(index)})
        added = one_by_one(partial(index.add, metadata=fields), data.train[ids])
        updated = one_by_one(partial(index.update, metadata=fields), ids.tolist())
        runs = {"add without fields": bare, "add with fields": added, "update": updated}
        yield {"rows": f"{count:,}", **{name: 1e6 * float(np.median(run.latencies)) for name, run in runs.items()}}


PARTS = {part.__name__: part for part in (filters, tenants, databases, text, writes)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.metadata", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)} or graph (all)")
    parser.add_argument("--set", default="photosift", help="for all parts but the graph (photosift)")
    parser.add_argument("--graph-set", default="fashion-mnist", metavar="SET", help="(fashion-mnist)")
    parser.add_argument("--rows", type=int, default=1_000_000, help="use only the first rows (1,000,000)")
    args = parser.parse_args()
    parts = args.parts or [*PARTS, "graph"]
    if unknown := set(parts) - {*PARTS, "graph"}:
        parser.error(f"there is no part named {unknown.pop()}")
    if measures := [PARTS[part] for part in parts if part in PARTS]:
        study = Study(sets.load(args.set, 10 * QUERIES).first_rows(args.rows))
        print(f"{study.data.name}, {len(study.data.train):,} rows. {describe(machine())}\n")
        with study.folder:
            for measure in measures:
                print(section(measure, list(measure(study))), flush=True)
    if "graph" in parts:
        print(f"## graph\n\n{knn_graph.compare(sets.load(args.graph_set, 1).first_rows(args.rows))}")


if __name__ == "__main__":
    sets.run(main)
