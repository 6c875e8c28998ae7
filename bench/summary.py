"""Turn the JSON files of scripts/bench into ratios and one plot: `python -m bench.summary [DIR]`."""

import argparse
import json
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from bench import plots, sets
from bench.contenders import names_for
from bench.report import describe, figure, ratio, table
from bench.results import BATCH_RECALL, FOLDER, RECALLS, Result, faiss_peers, peers

OUTLIER = "gcide-256-dot"  # jlann's lead on this set is so large that it would flatter a mean
Rivals = Callable[[Iterable[str]], list[str]]


class Comparison(NamedTuple):
    """jlann's figure beside its best rival's. A figure is None where the recall was not reached."""

    dataset: str
    measured: str
    ours: float | None
    rival: str
    theirs: float | None
    lead: float | None  # above 1 where jlann is the better

    @property
    def lost(self) -> bool:
        return self.lead < 1 if self.lead else self.theirs is not None

    def row(self) -> list[Any]:
        return [*self[:-1], figure(self.lead, "×")]


def _speed(result: Result, ours: str, rivals: Rivals, measure: str, key: object, measured: str) -> Iterator[Comparison]:
    speeds = {name: entry[measure].get(str(key)) for name, entry in result["contenders"].items()}
    if ours in speeds and rivals(speeds):
        best = max(filter(speeds.get, rivals(speeds)), key=speeds.__getitem__, default="–")
        mine, theirs = speeds[ours], speeds.get(best)
        yield Comparison(result["set"], measured, mine, best, theirs, ratio(mine, theirs))


def single_queries(
    result: Result, rivals: Rivals, ours: str = "jlann", recalls: Sequence[float] = RECALLS
) -> Iterator[Comparison]:
    for recall in recalls:
        yield from _speed(result, ours, rivals, "qps", recall, f"QPS at recall@10 of {recall:.2f}")


def as_asked(result: Result) -> Iterator[Comparison]:
    for each in single_queries(result, peers, recalls=[BATCH_RECALL]):
        if asked := result["contenders"]["jlann"].get("asked"):
            measured = f"QPS, at the recall of {asked['recall']:.3f} that it gives"
            yield each._replace(measured=measured, ours=asked["qps"], lead=ratio(asked["qps"], each.theirs))


def batches(result: Result, rivals: Rivals, sizes: Sequence[int] = (10, 100)) -> Iterator[Comparison]:
    for k in sizes:
        yield from _speed(result, "jlann", rivals, "batch_qps", k, f"QPS at recall@{k} of {BATCH_RECALL}")


def _cost(result: Result, measured: str, cost: Callable[[dict[str, Any]], float | None]) -> Iterator[Comparison]:
    if {"jlann", "symphonyqg"} <= result["contenders"].keys():
        ours, theirs = (cost(result["contenders"][name]["builds"][0]) for name in ("jlann", "symphonyqg"))
        yield Comparison(result["set"], measured, ours, "symphonyqg", theirs, ratio(theirs, ours))


def _beyond_vectors(build: dict[str, Any]) -> float | None:
    return (build["bytes"] - build["vector_bytes"]) / 1e6 if "vector_bytes" in build else None


def _reranked_lsh(names: Iterable[str]) -> list[str]:
    return [name for name in names if name == "faiss-lsh-rerank"]


MEASURES: dict[str, Callable[[Result], Iterator[Comparison]]] = {
    "One query a call, against the best peer": partial(single_queries, rivals=peers),
    f"Asked for {BATCH_RECALL}, against the best peer at a measured {BATCH_RECALL}": as_asked,
    "One query a call, against the best of faiss": partial(single_queries, rivals=faiss_peers),
    "Batches, against the best peer": partial(batches, rivals=peers),
    "Batches, against the best of faiss": partial(batches, rivals=faiss_peers),
    '`buckets="simhash"`, against the best of faiss': partial(
        single_queries, rivals=faiss_peers, ours="jlann-simhash", recalls=[0.95]
    ),
    '`buckets="simhash"`, against faiss LSH with a rerank': partial(
        single_queries, rivals=_reranked_lsh, ours="jlann-simhash"
    ),
    "Build time, against SymphonyQG": partial(_cost, measured="CPU seconds", cost=lambda build: build["cpu_seconds"]),
    "The file beyond its vectors, against SymphonyQG": partial(_cost, measured="MB", cost=_beyond_vectors),
}
COLUMNS = ("set", "measured", "jlann", "rival", "the rival's figure", "jlann's lead")


def mean_lead(comparisons: Iterable[Comparison]) -> str:
    leads = [each.lead for each in comparisons if each.lead]
    return figure(statistics.geometric_mean(leads) if leads else None, "×")


def overview(measures: dict[str, list[Comparison]]) -> str:
    rows = []
    for title, comparisons in measures.items():
        decided = [each for each in comparisons if each.lead or each.lost]
        if decided:
            worst = min(decided, key=lambda each: each.lead or 0)
            rows.append(
                [
                    title,
                    mean_lead(each for each in decided if each.dataset != OUTLIER),
                    f"{figure(worst.lead, '×') if worst.lead else 'not reached'} ({worst.dataset}, {worst.measured})",
                    mean_lead(decided),
                    f"{sum(each.lost for each in decided)} of {len(decided)}",
                ]
            )
    return table(["comparison", f"geometric mean without {OUTLIER}", "worst", "mean over all sets", "lost"], rows)


def losses(measures: dict[str, list[Comparison]]) -> str:
    rows = [[title, *each.row()] for title, comparisons in measures.items() for each in comparisons if each.lost]
    return table(["comparison", *COLUMNS], rows) if rows else "None.\n"


def absences(results: list[Result]) -> str:
    rows = []
    for result in results:
        by_reason = defaultdict(list)
        for name in peers(names_for(result["metric"])):
            if name not in result["contenders"]:
                by_reason[result["skipped"].get(name, "left out of the run")].append(name)
        rows += [[result["set"], ", ".join(names), reason] for reason, names in by_reason.items()]
    return table(["set", "peers", "why"], rows) if rows else "None.\n"


def markdown(results: list[Result]) -> str:
    setups = {
        f"{describe(each['machine'])}; search threads: {each['threads']}; a batch is {each['queries']:,} queries.\n"
        for each in results
    }
    measures = {title: [each for result in results for each in found(result)] for title, found in MEASURES.items()}
    parts = [
        *sorted(setups),
        "A lead of 2× means twice the speed, or half the time or size; under 1×, jlann loses. "
        "A dash means that the recall was not reached, and the means leave those comparisons out.\n",
        overview(measures),
        "## Where jlann loses\n",
        losses(measures),
        "## Peers that did not run\n",
        absences(results),
    ]
    for title, comparisons in measures.items():
        if comparisons:
            parts += [f"## {title}\n", table(COLUMNS, map(Comparison.row, comparisons))]
    return "\n".join(parts)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.summary", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=FOLDER, metavar="DIR", help="(bench/results)")
    folder = parser.parse_args(argv).folder
    found = [json.loads(path.read_text("utf-8")) for path in folder.glob("*.json")]
    results = [result for result in found if "contenders" in result]
    if not results:
        raise ValueError(f"{folder} holds no results: run scripts/bench first")
    results.sort(key=lambda result: (result["rows"], result["set"]))
    text = markdown(results)
    (folder / "summary.md").write_text(text, "utf-8")
    plots.plot(results, folder / "summary.png")
    print(text)


if __name__ == "__main__":
    sets.run(main)
