"""Time the sketches on arrays of keys, beside exact counting: `python -m bench.sketches`.

The streams are the words of the GCIDE dictionary, and ints that are all different, which is the slowest case.
"Python calls" counts the Python functions that one update runs: a loop over the keys would show there.
"""

import argparse
import cProfile
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from bench import sets
from bench.makers import gcide
from bench.report import describe, machine, table
from bench.timing import duration, in_turns
from jlann.sketches import AMS, CountSketch

EPS, DELTA = 0.1, 0.01
KEYS = 1_000_000
TOP = 20


def filled(kind: type, keys: Any) -> Any:
    sketch = kind(EPS, DELTA)
    sketch.update(keys)
    return sketch


def python_calls(kind: type, keys: Any) -> int:
    sketch = kind(EPS, DELTA)
    with cProfile.Profile(builtins=False) as profile:
        sketch.update(keys)
    return sum(entry.callcount for entry in profile.getstats())


def race(stream: str, keys: Any) -> Iterator[list[Any]]:
    listed = keys.tolist() if isinstance(keys, np.ndarray) else keys
    exact = Counter(listed)
    moment = sum(total**2 for total in exact.values())
    top = {key for key, total in exact.most_common(TOP) if total > 1}
    sketches = {kind: filled(kind, keys) for kind in (CountSketch, AMS)}
    measures = {kind: duration(partial(filled, kind, keys)) for kind in sketches}
    seconds = in_turns(measures | {Counter: duration(partial(Counter, listed))}, rounds=3, budget=3)
    for kind, sketch in sketches.items():
        found = f"{len(top & dict(sketch.heavy_hitters(TOP)).keys())}" if top and kind is CountSketch else None
        error = f"{sketch.second_moment() / moment - 1:+.1%}"
        speed = len(keys) / seconds[kind] / 1e6
        yield [stream, kind.__name__, speed, python_calls(kind, keys), f"{sketch._counters.size:,}", error, found]
    yield [stream, "Counter (exact)", len(keys) / seconds[Counter] / 1e6, None, f"{len(exact):,}", None, None]


def main() -> None:
    argparse.ArgumentParser(prog="python -m bench.sketches", description=__doc__).parse_args()
    words = re.findall(r"[a-z]+", gcide.dictionary()[: 10 * KEYS].lower())[:KEYS]
    lines = [
        *race("words, as str", words),
        *race("words, as int64", np.unique(words, return_inverse=True)[1]),
        *race("distinct int64", np.random.default_rng(0).integers(0, 2**63, KEYS)),
    ]
    print(f"{describe(machine())}; {KEYS:,} keys a call, eps = {EPS}, delta = {DELTA}\n")
    header = [
        "keys",
        "counted by",
        "million keys a second",
        "Python calls",
        "counters",
        "F₂ error",
        f"of the top {TOP}",
    ]
    print(table(header, lines))


if __name__ == "__main__":
    sets.run(main)
