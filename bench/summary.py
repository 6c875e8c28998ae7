"""Turn the races' JSON files into ratios and one plot: `python -m bench.summary [DIR]`."""

import argparse
import json
import statistics
from collections.abc import Iterable
from pathlib import Path

from bench import plots, sets
from bench.report import describe, figure, ratio, table
from bench.results import BATCH_RECALL, FOLDER, RECALLS, Result, faiss_peers, peers


def speeds(result: Result, measure: str, key: object) -> dict[str, float]:
    """Each contender's figure in one cell, leaving out those that have none."""
    found = {name: entry[measure].get(str(key)) for name, entry in result["contenders"].items()}
    return {name: qps for name, qps in found.items() if qps}


def against(cell: dict[str, float], ours: str, rivals: Iterable[str]) -> tuple[str, float | None, float | None]:
    """The best rival's name and speed, and how many times as fast `ours` is."""
    best = max((rival for rival in rivals if rival in cell), key=cell.__getitem__, default="–")
    return best, cell.get(best), ratio(cell.get(ours), cell.get(best))


def overall(label: str, ratios: list[float | None]) -> str:
    known = [value for value in ratios if value]
    if not known:
        return f"{label}: no cell has both figures.\n"
    missing = f"; {len(ratios) - len(known)} more lack a figure" if len(known) < len(ratios) else ""
    return (
        f"{label}: {figure(statistics.geometric_mean(known), '×')} in geometric mean over {len(known)} cells, "
        f"from {figure(min(known), '×')} to {figure(max(known), '×')}{missing}.\n"
    )


def single_queries(results: list[Result]) -> list[str]:
    rows = []
    over_faiss: list[float | None] = []
    over_all: list[float | None] = []
    for result in results:
        for recall in RECALLS:
            cell = speeds(result, "qps", recall)
            row = [result["set"], f"{recall:.2f}", cell.get("jlann")]
            for rivals, ratios in ((faiss_peers(cell), over_faiss), (peers(cell), over_all)):
                name, qps, times = against(cell, "jlann", rivals)
                row += [name, qps, figure(times, "×")]
                ratios.append(times)
            rows.append(row)
    return [
        "## One query a call\n",
        table(["set", "recall@10", "jlann, QPS", "best of faiss", "QPS", "ratio", "best peer", "QPS", "ratio"], rows),
        overall("Against the best of faiss", over_faiss),
        overall("Against the best of all peers", over_all),
    ]


def batches(results: list[Result], k: int) -> list[str]:
    rows, ratios = [], []
    for result in results:
        cell = speeds(result, "batch_qps", k)
        name, qps, times = against(cell, "jlann", faiss_peers(cell))
        rows.append([result["set"], result["queries"], cell.get("jlann"), name, qps, figure(times, "×")])
        ratios.append(times)
    return [
        f"## Batches at recall@{k} of {BATCH_RECALL}\n",
        table(["set", "queries", "jlann, QPS", "best of faiss", "QPS", "ratio"], rows),
        overall("Against the best of faiss", ratios),
    ]


def simhash(results: list[Result]) -> list[str]:
    rows, ratios = [], []
    for result in results:
        for recall in RECALLS:
            cell = speeds(result, "qps", recall)
            _, qps, times = against(cell, "jlann-simhash", ["faiss-lsh-rerank"])
            rows.append([result["set"], f"{recall:.2f}", cell.get("jlann-simhash"), qps, figure(times, "×")])
            ratios.append(times)
    return [
        '## `buckets="simhash"` against faiss LSH with a rerank\n',
        table(["set", "recall@10", "simhash, QPS", "LSH + rerank, QPS", "ratio"], rows),
        overall("Against LSH with a rerank", ratios),
    ]


def markdown(results: list[Result]) -> str:
    setups = {f"{describe(result['machine'])}; search threads: {result['threads']}.\n" for result in results}
    sections = [*single_queries(results), *batches(results, 10), *batches(results, 100), *simhash(results)]
    absent = [f"Not raced on {each['set']}: {', '.join(each['skipped'])}.\n" for each in results if each["skipped"]]
    return "\n".join([*sorted(setups), *absent, *sections])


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
