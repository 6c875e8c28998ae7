"""One set's results as a table, and who is compared with whom."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import quote

from bench import bits
from bench.report import describe, figure, table

FOLDER = Path(__file__).parent / "results"
RECALLS = (0.9, 0.95, 0.99)
BATCH_RECALL = 0.95

Result = dict[str, Any]


def folder_for(metric: str) -> Path:
    """Sets of bits have other peers, and stay out of the other sets' means."""
    return FOLDER / "binary" if metric in bits.METRICS else FOLDER


def peers(names: Iterable[str]) -> list[str]:
    return [name for name in names if not name.startswith("jlann")]


def faiss_peers(names: Iterable[str]) -> list[str]:
    return [name for name in names if name.startswith("faiss")]


def spell(options: dict[str, Any]) -> str:
    return " ".join(f"{name}={value}" for name, value in options.items())


def markdown(result: Result) -> str:
    speeds, details = [], []
    for name, entry in result["contenders"].items():
        shown, batches = entry["shown"], entry["batch_qps"]
        build = entry["builds"][shown["build"]]
        waited = build["cached"] and build["seconds"] > 1.2 * build["cpu_seconds"]  # for a core that others held
        mark = "†" * build["cached"]
        speeds.append([name, *entry["qps"].values(), batches.get("10"), batches.get("100")])
        details.append(
            [
                name,
                entry["version"],
                spell(build["options"]),
                spell(shown["setting"]),
                f"{shown['recall']:.3f}",
                shown["p50_us"],
                shown["p99_us"],
                shown["timed_queries"],
                figure(None if waited else build["seconds"], mark),
                figure(build["cpu_seconds"], mark),
                build["bytes"] / 1e6,
            ]
        )
    recalls = [f"{recall:.2f}" for recall in RECALLS]
    latencies = ["recall", "p50, µs", "p99, µs", "queries timed"]
    parts = [
        f"## {result['set']}\n",
        f"{result['rows']:,} rows of {result['dim']} dimensions, {result['metric']}; {result['queries']:,} queries; "
        f"search threads: {result['threads']}. {describe(result['machine'])}.\n",
        f"Queries a second at recall@10, one query a call, and in one batch at recall {BATCH_RECALL}. "
        "A dash: that recall was not reached, or the index was too far behind to be timed in batches.\n",
        table(["index", *recalls, "batch, k = 10", "batch, k = 100"], speeds),
        f"The fastest setting that reaches recall {BATCH_RECALL}, or else the one that comes nearest. "
        "Builds use all cores; sizes include the vectors that a search needs.\n",
        table(
            ["index", "version", "built with", "searched with", *latencies, "build, s", "CPU s", "size, MB"], details
        ),
    ]
    if asked := result["contenders"].get("jlann", {}).get("asked"):
        parts.append(
            f"Asked for `recall={BATCH_RECALL}` with no tuning, jlann gives {asked['recall']:.3f}, "
            f"at {figure(asked['qps'])} queries a second.\n"
        )
    if "unfinished" in result:
        waiting = f"Still to run: {', '.join(result['unfinished'])}. " if result["unfinished"] else ""
        parts.insert(1, f"**This run has not ended.** {waiting}Each index has been timed once, and not yet in turns.\n")
    if result.get("tuning_queries"):
        parts.append(
            "The queries are unlike the rows. Other queries of their kind went to jlann's `calibrate`, which the build "
            "times leave out, and to LoRANN as training queries. The other indexes take none.\n"
        )
    if any("†" in row[-2] for row in details):
        parts.append(
            "† From the cache: timed in an earlier run, perhaps under load, and so only a guide (a dash: plainly under "
            "load). `--rebuild NAME` times a build in this run.\n"
        )
    parts.append(f"![Speed and latency against recall]({quote(result['set'])}.png)\n")
    parts += [f"Skipped {name}: {reason}.\n" for name, reason in result["skipped"].items()]
    return "\n".join(parts)
