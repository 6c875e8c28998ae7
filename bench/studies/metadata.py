"""The cost of keeping fields."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jlann
from bench import sets
from bench.dataset import Dataset
from bench.report import describe, figure, machine, section
from bench.timing import duration, in_turns, latency, one_by_one

TEXT_BYTES, WRITES = 1000, 300
Rows = Iterator[dict[str, Any]]


def text(data: Dataset, bare_file: Path) -> Rows:
    """Microseconds for `load`, and for a search with no filter, without and with a kilobyte of text on each row."""
    index, paths = jlann.load(bare_file), [bare_file, bare_file.with_name("text.jlann")]
    for ids in np.array_split(index.ids, 20):
        index.update(ids, {"text": [str(id).ljust(TEXT_BYTES, ".") for id in ids.tolist()]})
    index.save(paths[1])
    del index
    for call, measures in {
        "load": [duration(partial(jlann.load, path)) for path in paths],
        "search": [latency(jlann.load(path).search, list(data.test)) for path in paths],
    }.items():
        without, with_text = in_turns(dict(enumerate(measures)), rounds=30).values()
        ratio = figure(with_text / without, "×")
        yield {"call": call, "without": 1e6 * without, "with": 1e6 * with_text, "time": ratio}


def writes(data: Dataset, bare_file: Path) -> Rows:
    """Median microseconds to add one row, and to update one, in indexes of three sizes."""
    fields = {"random": 0.5, "tied": 1.5, "tenant": "tenant 7", "text": "." * TEXT_BYTES}
    for count in (len(data.train) // 100, len(data.train) // 10, len(data.train)):
        is_whole = count == len(data.train)
        index = jlann.load(bare_file) if is_whole else jlann.Index.build(data.train[:count], data.metric)
        ids = np.random.default_rng(0).integers(0, count, WRITES)
        bare = one_by_one(index.add, data.train[ids])
        index.update(index.ids, {"random": np.zeros(len(index)), "tenant": ["tenant 0"] * len(index)})
        added = one_by_one(partial(index.add, metadata=fields), data.train[ids])
        updated = one_by_one(partial(index.update, metadata=fields), ids.tolist())
        runs = {"add without fields": bare, "add with fields": added, "update": updated}
        yield {"rows": f"{count:,}", **{name: 1e6 * float(np.median(run.latencies)) for name, run in runs.items()}}


def main() -> None:
    for data in sets.from_command_line("studies.metadata", __doc__, ["photosift"]):
        print(f"{data.name}, {len(data.train):,} rows. {describe(machine())}\n")
        with tempfile.TemporaryDirectory() as folder:
            jlann.Index.build(data.train, data.metric).save(bare_file := Path(folder, "bare.jlann"))
            for measure in (text, writes):
                print(section(measure, list(measure(data, bare_file))), flush=True)


if __name__ == "__main__":
    sets.run(main)
