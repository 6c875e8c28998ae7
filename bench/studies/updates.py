"""Adding, replacing and filtering on 100,000 rows of each set, beside hnswlib and faiss."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import jlann
from bench import sets
from bench.cache import Entry
from bench.contenders import Hnswlib
from bench.contenders.jlann import warm_up
from bench.dataset import Dataset
from bench.report import cores, describe, figure, machine, ratio, say, section
from bench.studies import filters
from bench.timing import in_turns, latency, timed

ROWS = 100_000
GROWTH_SECONDS = 25  # growing an index row by row stops after this long
Rows = Iterator[dict[str, Any]]


def build(data: Dataset, **options: Any) -> Any:
    return jlann.Index.build(data.train, metric=data.metric, **options)


def _add_all(add: Callable[[np.ndarray], Any], rows: np.ndarray, step: int, budget: float = np.inf) -> np.ndarray:
    """Add `step` rows a call, until they or the seconds run out. The seconds a row, for each call."""
    seconds, deadline = [], time.perf_counter() + budget
    for start in range(0, len(rows), step):
        part = rows[start : start + step]
        seconds.append(timed(partial(add, part))[0] / len(part))
        if time.perf_counter() > deadline:
            break
    return np.array(seconds)


def _hnswlib_adder(data: Dataset, threads: int) -> Callable[[np.ndarray], Any] | None:
    if obstacle := Hnswlib.obstacle(data):
        say(f"skipping hnswlib: {obstacle}")
        return None
    graph = Entry(Hnswlib(data, **Hnswlib.builds(data)[0])).ready(cores()).index
    graph.resize_index(len(data.train) + len(data.test))
    return partial(graph.add_items, num_threads=threads)


def adding(data: Dataset) -> Rows:
    """Microseconds a row. "Grown" starts empty and includes every refit; "on top" adds the queries to a full index.

    hnswlib (M = 24) is timed only on top, where it is slowest, so the first ratio flatters jlann.
    """
    warm = jlann.Index(data.train.shape[1], metric=data.metric)
    for step in (1000, 1):  # compiles
        _add_all(warm.add, data.train[: 100 + 10 * step], step)
    for step in (1, 1000):
        grown = jlann.Index(data.train.shape[1], metric=data.metric)
        growth = 1e6 * _add_all(grown.add, data.train, step, GROWTH_SECONDS)
        ours = 1e6 * float(_add_all(build(data).add, data.test, step).mean())
        adder, new = _hnswlib_adder(data, 1 if step == 1 else cores()), Hnswlib(data).prepare(data.test)
        theirs = 1e6 * float(_add_all(adder, new, step).mean()) if adder else None
        ends = [max(1, len(growth) // part) for part in (10, 3, 1)]
        whole = len(grown) == len(data.train)
        yield {
            "rows a call": f"{step:,}",
            "grown to": f"{len(grown):,}",
            "grown: to a tenth / a third / the end": " / ".join(figure(growth[:end].mean()) for end in ends),
            "recall=0.95 then gives": f"{data.recall(grown.search(data.test).ids, 10):.3f}" if whole else None,
            "on top": ours,
            "hnswlib on top": theirs,
            "times as fast, grown": figure(ratio(theirs, float(growth.mean())), "×"),
            "times as fast, on top": figure(ratio(theirs, ours), "×"),
        }


def replacing(data: Dataset) -> Rows:
    """An index on half the rows has each replaced by one of the other half, a tenth at a time; recall=0.95."""
    half = len(data.train) // 2
    after = Dataset.solved(data.name, data.metric, data.train[half : 2 * half], data.test)
    churned = jlann.Index.build(data.train[:half], metric=data.metric)
    tenths = np.array_split(np.random.default_rng(0).permutation(half), 10)
    replace_seconds = sum(timed(partial(churned.upsert, after.train[ids], ids))[0] for ids in tenths)
    build_seconds, fresh = timed(partial(build, after))
    indexes = {"fresh build": (fresh, build_seconds), "all replaced": (churned, replace_seconds)}
    seconds = in_turns({name: latency(index.search, list(data.test)) for name, (index, _) in indexes.items()})
    sizes = {name: index.info()["index_bytes"] + index.info()["vector_bytes"] for name, (index, _) in indexes.items()}
    for name, (index, took) in indexes.items():
        yield {
            "index": name,
            "took, s": took,
            "recall": f"{after.recall(index.search(data.test).ids, 10):.3f}",
            "QPS": 1 / seconds[name],
            "of the fresh QPS": figure(seconds["fresh build"] / seconds[name], "×"),
            "MB": sizes[name] / 1e6,
            "of the fresh size": figure(sizes[name] / sizes["fresh build"], "×"),
        }


def filtering(data: Dataset) -> Rows:
    """Prepared filters at recall=0.95, in queries a second, one a call. faiss is tuned to each filter."""
    return filters.rows(data, build(data))


def searching(data: Dataset) -> Rows:
    """A plain search at recall=0.95, with none of these features in use and with some."""
    touched = build(data)
    touched.remove(touched.add(data.test[:100])[:50])
    indexes = {
        "as built": build(data),
        "with string ids": build(data, ids=[str(row) for row in range(len(data.train))]),
        "after 100 adds and 50 removals": touched,
    }
    seconds = in_turns({name: latency(index.search, list(data.test[100:])) for name, index in indexes.items()}, 5)
    for name, each in seconds.items():
        yield {"index": name, "QPS": 1 / each, "of the first": figure(seconds["as built"] / each, "×")}


def main() -> None:
    tables: dict[Callable[[Dataset], Rows], list] = {adding: [], replacing: [], filtering: [], searching: []}
    try:
        for whole in sets.from_command_line("updates", __doc__, ["photosift", "wordnet-minilm"]):
            data = whole.first_rows(ROWS)
            warm_up(data)
            for measure, rows in tables.items():
                say(f"{whole.name}: {measure.__name__}")
                rows += [{"set": whole.name, **row} for row in measure(data)]
    finally:  # an interrupted run still shows what it has measured
        print(describe(machine()) + "\n")
        for measure, rows in tables.items():
            if rows:
                print(section(measure, rows))


if __name__ == "__main__":
    sets.run(main)
