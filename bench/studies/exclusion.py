"""A batch in which each query excludes 100 ids of its own, beside a plain batch.

python -m bench.studies.exclusion [SET ...]
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import jlann
from bench.dataset import Dataset, data_dir
from bench.report import figure, records
from bench.timing import in_turns

SETS = ["wordnet-minilm-384-angular", "fashion-mnist-784-euclidean", "attention-64-dot"]
K, EXCLUDED, NEAR, QUERIES = 10, 100, 400, 2000


def cpu_seconds(call: Callable[[], Any]) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def rows(name: str) -> Iterator[dict[str, Any]]:
    data = Dataset.read(data_dir() / f"{name}.hdf5", QUERIES)
    index, queries = jlann.Index.build(data.train, data.metric), data.test
    truth = index.search(queries, NEAR + K, recall=1.0)
    search = partial(index.search, queries, K, threads=1)
    deep = partial(index.search, queries, EXCLUDED + K, threads=1)
    rng = np.random.default_rng(0)
    for kind, excluded in {
        "any rows": rng.integers(len(index), size=(len(queries), EXCLUDED)),
        f"among its nearest {NEAR}": rng.permuted(truth.ids[:, :NEAR], axis=1)[:, :EXCLUDED],
        "its very nearest": truth.ids[:, :EXCLUDED],
    }.items():
        lists = excluded.tolist()
        calls = {"plain": search, "each": partial(search, exclude=lists), "deep": deep}
        seconds = in_turns({key: partial(cpu_seconds, call) for key, call in calls.items()}, rounds=5)
        limits = [far[~np.isin(ids, gone)][K - 1] for ids, far, gone in zip(*truth, excluded, strict=True)]
        found = np.array([hits.distances for hits in calls["each"]()])
        yield {
            "set": name,
            f"a query's {EXCLUDED} ids are": kind,
            "plain, µs a query": 1e6 * seconds["plain"] / len(queries),
            "excluding": 1e6 * seconds["each"] / len(queries),
            "ratio": figure(seconds["each"] / seconds["plain"], "×"),
            f"plain at k = {EXCLUDED + K}": 1e6 * seconds["deep"] / len(queries),
            "recall": f"{(found <= np.array(limits)[:, None]).mean():.3f}",
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*", default=SETS, metavar="SET")
    print(records([row for name in parser.parse_args().sets for row in rows(name)]))


if __name__ == "__main__":
    main()
