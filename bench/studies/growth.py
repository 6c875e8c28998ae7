"""How builds and queries grow from one million real rows to ten, beside faiss: `python -m bench.studies.growth`.

faiss has an inverted file whose lists a graph finds, with a fast scan and a float16 rerank. Its indexes are cached.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from threadpoolctl import threadpool_limits

import jlann
from bench import large, sets
from bench.cache import Entry, timed_build
from bench.contenders import Jlann
from bench.contenders.faiss_sized import LargeIvfPq
from bench.dataset import data_dir
from bench.front import qps_at
from bench.report import cores, describe, machine, records, say
from bench.runner import Runner, time_singles
from bench.sweep import Sweep, Task

TASK = Task(10, False, 0.94, 0.96)


def entered(count: int, with_faiss: bool) -> list[Runner]:
    data = large.load(count)
    ours, theirs = Jlann(data), LargeIvfPq(data, **LargeIvfPq.builds(data)[0])
    ours.warm_up()
    with TemporaryDirectory(dir=data_dir()) as folder:
        builds = {ours: timed_build(ours, cores(), Path(folder))}
        ours.index = jlann.load(Path(folder, "index"), mmap=False)  # in memory, as faiss's is
    if with_faiss:
        Entry(theirs).ready(cores())
        builds[theirs] = Entry(theirs).facts()
    say(f"{count:,} rows: sweeping")
    with threadpool_limits(1):
        return [Runner(type(build), {build: facts}, Sweep(build, TASK).run()) for build, facts in builds.items()]


def row(runner: Runner) -> dict[str, Any]:
    ((build, facts),) = runner.builds.items()
    figures = {"rows": f"{build.rows:,}", "index": runner.name, "build, CPU s": facts["cpu_seconds"]}
    figures |= {"file, MB": facts["bytes"] / 1e6, "µs at a measured 0.95": 1e6 / qps_at(runner.passes, 0.95)}
    if runner.asked:
        figures |= {"µs as asked": 1e6 * runner.asked.seconds, "its recall": f"{runner.asked.recall:.3f}"}
    return figures


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.growth", description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="the larger size (%(default)s)")
    count = parser.parse_args(argv).rows
    runners = entered(count // 10, False) + entered(count, True)
    with threadpool_limits(1):
        time_singles(runners, 1)
    print(f"{describe(machine())}\n\n{records([row(runner) for runner in runners])}")


if __name__ == "__main__":
    sets.run(main)
