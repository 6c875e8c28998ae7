"""Filters that are each used once. Searches are single, at recall 0.95, and times are in microseconds.

The `shares` part needs lancedb. The peers' indexes are built once and kept, so a first run takes much longer.
"""

import argparse
import itertools
import tracemalloc
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jlann
from bench import sets
from bench.cache import Entry
from bench.contenders import Flat, Hnsw, IvfPq
from bench.dataset import Dataset, distances, exact_neighbours
from bench.front import qps_at
from bench.report import cores, describe, figure, machine, say, section
from bench.studies.lance import Lance
from bench.studies.selectors import RECALL, Allowed, Search, with_selector
from bench.timing import duration, in_turns, latency, one_by_one, timed

QUERIES, PEERS = 100, (Flat, IvfPq, Hnsw)
SHARES = (0.00001, 0.001, 0.01, 0.05, 0.2, 0.5, 0.999)
TENANTS = (10, 1000, 100_000)
LINES = {"no filter": "#999999", "jlann": "#d7191c", "exact": "#fdae61", "faiss": "#2166ac", "LanceDB": "#1b9e77"}
Rows = Iterator[dict[str, Any]]
url = "https://example.org/articles/{}".format


class Study:
    """A row's `random` and `far` are its ranks, as shares: in a random order, and by distance from the queries."""

    def __init__(self, data: Dataset) -> None:
        count, rng = len(data.train), np.random.default_rng(0)
        together = data.test[exact_neighbours(data.test, data.test[:1], data.metric, QUERIES)[0]]
        far = np.argsort(-distances(data.train, together.mean(axis=0), data.metric)).argsort()
        self.data, self.queries, self.serial = data, {"random": data.test[:QUERIES], "far": together}, itertools.count()
        self.ranks = {"random": (rng.permutation(count) + 0.5) / count, "far": (far + 0.5) / count}
        sizes = {among: 1 / np.arange(1, among + 1) for among in TENANTS}  # Zipf's law
        self.tenants = {among: rng.choice(among, count, p=size / size.sum()) for among, size in sizes.items()}

    @cached_property
    def index(self) -> Any:
        say(f"building jlann on {len(self.data.train):,} rows")
        fields: dict[str, Any] = {**self.ranks, "url": list(map(url, range(len(self.data.train))))}
        fields |= {f"of {among}": [f"tenant {one}" for one in own.tolist()] for among, own in self.tenants.items()}
        return jlann.Index.build(self.data.train, self.data.metric, metadata=fields)

    def never_repeated(self, field: str, kept: float, recall: float = RECALL) -> Search:
        """Each query's limit is new, though it keeps the same rows."""
        search, serial = self.index.search, self.serial
        return lambda query: search(query, recall=recall, where={field: {"$lt": kept + 1e-15 * next(serial)}}).ids


def shares(study: Study) -> Rows:
    """A far filter keeps the rows furthest from the queries. faiss has a ready-made selector."""
    peers: list[Any] = [Entry(kind(study.data, **kind.builds(study.data)[0])).ready(cores()) for kind in PEERS]
    peers[0].faiss.omp_set_num_threads(1)
    lance = Lance(study.data, study.ranks)
    for field, kept in itertools.product(study.ranks, SHARES):
        say(f"{field}, {kept}")
        kept, queries = max(kept, 10 / len(study.data.train)), study.queries[field]
        allowed = Allowed(study.data, np.flatnonzero(study.ranks[field] < kept), queries)
        ours = {"no filter": study.index.search, "jlann": study.never_repeated(field, kept)}
        ours["exact"] = study.never_repeated(field, kept, 1.0)
        selected, prepared = with_selector(peers, allowed), peers[0].split(queries)
        measures: dict[Any, Any] = {name: latency(search, list(queries), 0.2) for name, search in ours.items()}
        trials = list(itertools.chain(*selected.values()))
        seconds = in_turns(measures | {trial: latency(trial.search, prepared, 0.2) for trial in trials}, 5, budget=0.3)
        for trial in trials:
            trial.seconds = seconds[trial]
        seconds["faiss"] = 1 / max(qps_at(pair, RECALL) or 0.0 for pair in selected.values())
        runs = (one_by_one(search, list(queries[:10]), 0.2) for search in lance.searches(field, kept))
        seconds["LanceDB"] = next((run.mean for run in runs if allowed.recall(run.answers) >= RECALL), np.nan)
        yield {
            "filter": field,
            "share": f"{100 * kept:g}%",
            "recall": f"{allowed.recall(list(map(ours['jlann'], queries))):.3f}",
            **{name: 1e6 * seconds[name] for name in LINES},
            **{f"against {name}": figure(seconds["jlann"] / seconds[name], "×") for name in LINES if name != "jlann"},
        }


def tenants(study: Study) -> Rows:
    """Up to 300 tenants, each asked for once, beside numpy on an array of that tenant's rows."""
    data, index = study.data, study.index
    for among, own in study.tenants.items():
        order, ends = own.argsort(kind="stable"), np.bincount(own, minlength=among).cumsum()
        members = {number: rows for number, rows in enumerate(np.split(order, ends[:-1])) if len(rows)}
        chosen = np.random.default_rng(0).permutation(list(members))[:300].tolist()
        index.search(data.test[0], where={f"of {among}": "nobody"})
        theirs = [_by_numpy(data.peer_rows[members[number]], data.metric) for number in chosen]
        ours = [partial(index.search, where={f"of {among}": f"tenant {number}"}) for number in chosen]
        queries = np.resize(data.test, (len(chosen), data.test.shape[1]))
        jlann_times, numpy_times = (
            1e6 * np.array([timed(partial(search, query))[0] for search, query in zip(side, queries, strict=True)])
            for side in (ours, theirs)
        )
        yield {
            "tenants": f"{among:,}",
            "median rows": f"{int(np.median([len(members[number]) for number in chosen])):,}",
            "jlann, median": float(np.median(jlann_times)),
            "numpy, median": float(np.median(numpy_times)),
            "excess, median": float(np.median(jlann_times - numpy_times)),
            "excess, 90th percentile": float(np.quantile(jlann_times - numpy_times, 0.9)),
        }


def _by_numpy(rows: np.ndarray, metric: str) -> Search:
    halves = np.einsum("ij,ij->i", rows, rows) / 2 * (metric == "l2")

    def search(query: np.ndarray) -> np.ndarray:
        keys = halves - rows @ query
        best = keys.argpartition(min(10, len(keys) - 1))[:10]
        return best[keys[best].argsort()]

    return search


def costs(study: Study) -> Rows:
    """What a filter costs when it is new to a field, when it follows a write, and when it has many terms."""
    index, query, count = study.index, study.data.test[0], len(study.data.train)
    search, rng = partial(index.search, query), np.random.default_rng(0)

    def compared(what: str, seconds: float, other: str, usual: float) -> dict[str, Any]:
        ratio = figure(seconds / usual, "×")
        return {"search": what, "time": 1e6 * seconds, "beside": other, "its time": 1e6 * usual, "ratio": ratio}

    def least(call: Callable[[], Any]) -> float:
        return in_turns({0: duration(call)}, rounds=5)[0]

    def median(call: Callable[[], Any], before: Callable[[], Any] = lambda: None) -> float:
        return float(np.median([(before(), timed(call)[0])[1] for _ in range(30)]))

    def one_url() -> None:
        search(where={"url": url(rng.integers(count))})

    search(where={"of 10": "nobody"})  # loads the kernels
    yield compared("the first on a field of unique text", timed(one_url)[0], "later ones", median(one_url))
    for field, kept in (("random", 0.5), ("random", 0.05), ("random", 0.001), ("far", 0.05)):
        in_use = partial(search, where={field: {"$lt": kept}})
        after = median(in_use, lambda field=field: index.update(int(rng.integers(count)), {field: rng.random()}))
        yield compared(f"{field} {kept:.1%}, after an update", after, "with no write", median(in_use))
    values = list(map(url, range(1000)))
    terms, listed = {"$and": [{"url": {"$ne": value}} for value in values]}, {"url": {"$nin": values}}
    yield compared("1,000 `$ne`", least(partial(search, where=terms)), "`$nin`", least(partial(search, where=listed)))
    batch, where = partial(index.search, study.data.test[:300], threads=1), {"url": {"$in": values}}
    each, once = least(partial(batch, where=[where] * 300)), least(partial(batch, where=where))
    yield compared("one `$in` for each of 300 queries", each, "given once", once)


def memory(study: Study) -> Rows:
    """Megabytes that an index keeps after 300 filters, each an `$in` of 5,000 strings."""
    index, rng = study.index, np.random.default_rng(0)
    tracemalloc.start()
    for _ in range(300):
        index.search(study.data.test[0], where={"url": {"$in": list(map(url, rng.integers(len(index), size=5000)))}})
    yield {"kept": tracemalloc.get_traced_memory()[0] / 1e6, "the index's codes": index.info()["index_bytes"] / 1e6}
    tracemalloc.stop()


def plot(rows: list[dict[str, Any]], path: Path) -> None:
    picture = Figure(figsize=(10, 4), layout="constrained")
    titles = {"random": "a random filter", "far": "a filter that keeps the rows furthest from the query"}
    for axes, (field, title) in zip(picture.subplots(1, 2, sharey=True), titles.items(), strict=True):
        own = [row for row in rows if row["filter"] == field]
        for name, colour in LINES.items():
            label = {"exact": "jlann, recall=1.0", "no filter": "jlann, no filter"}.get(name, name)
            axes.loglog(
                [float(row["share"][:-1]) for row in own], [row[name] for row in own], ".-", c=colour, label=label
            )
        axes.set(title=title, xlabel="share of the rows kept, %", ylabel="microseconds a query")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.grid(alpha=0.3)
    picture.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=len(LINES), frameon=False)
    picture.savefig(path, dpi=110)


PARTS = {part.__name__: part for part in (shares, tenants, costs, memory)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.filters", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)} (all)")
    parser.add_argument("--set", default="photosift", help="(photosift)")
    parser.add_argument("--rows", type=int, default=1_000_000, help="use only the first rows (1,000,000)")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="draw the shares here")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part named {unknown.pop()}")
    study = Study(sets.load(args.set, 10 * QUERIES).first_rows(args.rows))
    print(f"{study.data.name}, {len(study.data.train):,} rows. {describe(machine())}\n")
    for measure in (PARTS[part] for part in args.parts or PARTS):
        print(section(measure, rows := list(measure(study))), flush=True)
        if measure is shares and args.plot:
            plot(rows, args.plot)


if __name__ == "__main__":
    sets.run(main)
