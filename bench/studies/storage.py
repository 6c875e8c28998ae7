"""What each `storage` loses, and small storage beside faiss: `python -m bench.studies.storage [SET...]`.

Recall is against the original rows. faiss has OPQ with IVF-PQ, and IVF-RaBitQ with a fast scan, at the same bits a
number. Bytes are those of the whole saved index. Speeds are compared where both come within 0.02 of the lower of
their best recalls.
"""

import tempfile
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

import jlann
from bench import sets
from bench.cache import Entry, timed_build
from bench.contenders import Jlann
from bench.contenders.base import Contender
from bench.contenders.faiss_sized import SmallOpq, SmallRabitq
from bench.dataset import Dataset
from bench.front import bracket, qps_at
from bench.report import cores, describe, machine, ratio, records
from bench.sweep import Sweep, Task
from bench.timing import in_turns, latency

BELOW_BEST = 0.02
STEP = 500  # rows a call, for an index that grows


def ours(data: Dataset, storage: str) -> tuple[Jlann, dict[str, Any]]:
    contender = Jlann(data, storage=storage, links=False)
    with tempfile.TemporaryDirectory() as folder:
        size = timed_build(contender, cores(), Path(folder))["bytes"]
    recall = data.recall(contender.index.search(data.test, recall=1.0).ids, 10)
    return contender, {"set": data.name, "storage": storage, "bytes a row": size / len(data.train), "recall": recall}


def grown_recall(data: Dataset, storage: str) -> float:
    index = jlann.Index(data.train.shape[1], data.metric, storage=storage)
    for start in range(0, len(data.train), STEP):
        index.add(data.train[start : start + STEP])
    return data.recall(index.search(data.test, recall=1.0).ids, 10)


def best_recall(peer: Contender) -> float:
    search = peer.batch(10, cores(), nprobe=max(peer.knobs(10)["nprobe"].values) // 3)
    return peer.data.recall(search(peer.prepare(peer.data.test)), 10)


def speed_against(contender: Jlann, peer: Contender, recall: float) -> float | None:
    with threadpool_limits(1):
        pairs = [bracket(Sweep(one, Task(10, False, recall, recall)).run(), recall) for one in (contender, peer)]

        def measure(point: Any) -> Any:
            one = point.contender
            return lambda: latency(one.single(10, 1, **point.setting), one.split(one.data.test), 0.5)()

        for point, seconds in in_turns({point: measure(point) for pair in pairs for point in pair}).items():
            point.seconds = seconds
    return ratio(*(qps_at(pair, recall) for pair in pairs))


def beside_faiss(data: Dataset, bits: int) -> dict[str, Any]:
    contender, row = ours(data, f"{bits}bit")
    own, row["grown"] = row["recall"], grown_recall(data, "1bit") if bits == 1 else None
    for kind, name in ((SmallRabitq, "RaBitQ"), (SmallOpq, "OPQ")):
        entry = Entry(kind(data, **next(options for options in kind.builds(data) if options["bits"] == bits)))
        recall = best_recall(peer := entry.ready(cores()))
        row |= {f"{name}: bytes": entry.facts()["bytes"] / len(data.train), f"{name}: recall": recall}
        row[f"speed against {name}"] = speed_against(contender, peer, min(own, recall) - BELOW_BEST)
    return row


def main() -> None:
    rows = []
    for data in sets.from_command_line("studies.storage", __doc__, ["mpnet", "photosift", "attention"]):
        rows += [ours(data, storage)[1] for storage in ("float16", "int8")]
        rows += [beside_faiss(data, bits) for bits in (4, 2, 1)]
    for row in rows:
        row |= {name: f"{cell:.3f}" for name, cell in row.items() if cell and name.endswith(("recall", "grown"))}
    print(f"{describe(machine())}\n\n{records(rows)}")


if __name__ == "__main__":
    sets.run(main)
