"""search(delta=0.01) on a "simhash" index: how often a true neighbour is missed, and its speed beside faiss Flat."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

import jlann
from bench import sets
from bench.contenders import Flat
from bench.dataset import Dataset
from bench.report import describe, figure, machine, records, say, share
from bench.timing import in_turns, latency

DELTA = 0.01
TIMED = 100  # queries; both searches read most rows, so their time hardly depends on the query


def rows(data: Dataset) -> Iterator[dict[str, Any]]:
    searches = {}
    for projection in ("gaussian", "auto"):
        say(f"{data.name}: building with projection={projection}")
        index = jlann.Index.build(data.train, metric=data.metric, buckets="simhash", projection=projection)
        search = partial(index.search, k=10, delta=DELTA)
        try:
            search(data.test[0])
            searches[projection] = search
        except ValueError as refusal:
            print(f"{data.name}, projection={projection}: {refusal}\n")
    flat = Flat(data)
    flat.build(1)
    with threadpool_limits(1):
        measures = {name: latency(search, list(data.test[:TIMED])) for name, search in searches.items()}
        seconds = in_turns({**measures, "flat": latency(flat.single(10, 1), flat.split(data.test[:TIMED]))}, budget=3)
    for projection, search in searches.items():
        recalls = data.recalls(search(data.test).ids, 10)
        yield {
            "set": data.name,
            "projection": projection,
            "queries with a miss": f"{(recalls < 1).sum()} of {len(recalls):,}",
            "miss rate": share((recalls < 1).mean()),
            "QPS": 1 / seconds[projection],
            "faiss Flat, QPS": 1 / seconds["flat"],
            "ratio": figure(seconds["flat"] / seconds[projection], "×"),
        }


def main() -> None:
    chosen = sets.from_command_line("studies.guarantee", __doc__, ["fashion-mnist", "wordnet-minilm"])
    found = [row for data in chosen for row in rows(data)]
    print(f"k = 10, delta = {DELTA}, one query a call on one thread. {describe(machine())}\n\n{records(found)}")


if __name__ == "__main__":
    sets.run(main)
