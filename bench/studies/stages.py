"""What each stage buys: the JL dimension, the kind of buckets, and the storage of the vectors.

Every variant is the default index with one option changed.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bench import sets
from bench.contenders import Jlann
from bench.contenders.base import Setting
from bench.dataset import Dataset, distances
from bench.front import bracket, qps_at
from bench.report import cores, describe, figure, machine, ratio, records, say, share
from bench.results import spell
from bench.sweep import Sweep, Task
from bench.timing import in_turns, latency, timed

RECALL = 0.95


def built(data: Dataset, options: Setting) -> tuple[Jlann, float]:
    say(f"{data.name}: building {spell(options) or 'the default'}")
    contender = Jlann(data, **options)
    contender.warm_up()
    return contender, timed(lambda: contender.build(cores()))[0]


def speed_rows(builds: list[tuple[Jlann, float]]) -> Iterator[dict[str, Any]]:
    """Speed at a measured recall@10 of RECALL, and the work counted at the first setting that reaches it."""
    pairs = [bracket(Sweep(contender, Task(10, False, RECALL, RECALL)).run(), RECALL) for contender, _ in builds]
    queries = list(builds[0][0].data.test)
    points = [point for pair in pairs for point in pair]
    seconds = in_turns({p: latency(p.contender.single(10, 1, **p.setting), queries, 1) for p in points}, 10, 0.7)
    speeds = [qps_at([replace(point, seconds=seconds[point]) for point in pair], RECALL) for pair in pairs]
    for (contender, build_seconds), pair, qps in zip(builds, pairs, speeds, strict=True):
        index, data = contender.index, contender.data
        row = {
            "set": data.name,
            "option": spell(contender.options) or "default",
            "JL dimension": index.info()["reduce_to"],
            "QPS": qps,
            "of the default": figure(ratio(qps, speeds[0]), "×"),
            "build, s": build_seconds,
        }
        if pair:
            works = [index.explain(query, k=10, **pair[-1].setting) for query in queries[:200]]
            row["codes scanned, of the rows"] = share(np.mean([w["codes_scanned"] for w in works]), len(data.train))
            row["reranked"] = float(np.mean([w["vectors_reranked"] for w in works]))
        yield row


def storage_row(contender: Jlann) -> dict[str, Any]:
    """The error of returned distances, relative to the true 10th, and the recall that is left."""
    index, data = contender.index, contender.data.first_queries(500)
    ids, returned = index.search(data.test, 10, recall=1.0)
    true = np.array([distances(data.train[row], q, data.metric) for row, q in zip(ids, data.test, strict=True)])
    errors = np.abs(returned - true) / np.abs(true[:, -1:]).clip(min=np.finfo(np.float32).tiny)
    return {
        "set": data.name,
        "storage": contender.options.get("storage", "auto"),
        "vectors, MB": index.info()["vector_bytes"] / 1e6,
        "mean error": f"{errors.mean():.1e}",
        "largest error": f"{errors.max():.1e}",
        "recall at 1.0": f"{data.recall(ids, 10):.4f}",
        f"recall at {RECALL}": f"{data.recall(index.search(data.test, 10, recall=RECALL).ids, 10):.4f}",
    }


def main() -> None:
    speeds: list[dict[str, Any]] = []
    storages = []
    for data in sets.from_command_line("stages", __doc__, ["fashion-mnist", "wordnet-minilm"]):
        dim = data.train.shape[1]
        reductions = [{"reduce_to": kept} for kept in sorted({dim, 512, 256, 128, 64}, reverse=True) if kept <= dim]
        variants: list[Setting] = [{}, *reductions, {"buckets": "simhash"}]
        builds = [built(data, options) for options in variants]
        narrow = [built(data, {"storage": storage}) for storage in ("float16", "int8")]
        speeds += speed_rows(builds + narrow)
        storages += [storage_row(contender) for contender, _ in (builds[0], *narrow)]
    print(f"{describe(machine())}\n")
    print(f"One query a call at a measured recall@10 of {RECALL}. A set's own dimension means no reduction.\n")
    print(records(speeds))
    print(f"{storage_row.__doc__}\n\n{records(storages)}")


if __name__ == "__main__":
    sets.run(main)
