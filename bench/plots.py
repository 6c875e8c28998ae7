"""Queries a second and latencies, against recall."""

import math
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from bench.front import pareto
from bench.report import describe
from bench.results import Result

STYLES = {  # label, colour, line, marker
    "jlann": ("jlann", "#d7191c", "-", "o"),
    "jlann-simhash": ("jlann, simhash", "#d7191c", ":", "o"),
    "symphonyqg": ("SymphonyQG", "#1b9e77", "-", "s"),
    "rabitq-ivf": ("RaBitQ-Library IVF", "#1b9e77", "--", "^"),
    "lorann": ("LoRANN", "#8e5ea2", "-", "D"),
    "scann": ("ScaNN", "#e6a100", "-", "v"),
    "deg": ("DEG", "#555555", "-", "X"),
    "hnswlib": ("hnswlib", "#8c6d4f", "-", "P"),
    "glass": ("Glass", "#e377c2", "-", "*"),
    "faiss-hnsw": ("faiss HNSW", "#2166ac", "-", "s"),
    "faiss-ivfpq": ("faiss IVF-PQ fast scan", "#2166ac", "--", "^"),
    "faiss-pca-ivfpq": ("faiss PCA + IVF-PQ fast scan", "#2166ac", "-.", "D"),
    "faiss-ivfrabitq": ("faiss IVF-RaBitQ fast scan", "#67a9cf", "--", "v"),
    "faiss-lsh-rerank": ("faiss LSH + rerank", "#2166ac", ":", "o"),
    "faiss-lsh": ("faiss LSH", "#67a9cf", ":", "o"),
    "faiss-binary-hnsw": ("faiss binary HNSW", "#2166ac", "-", "s"),
    "faiss-binary-ivf": ("faiss binary IVF", "#2166ac", "--", "^"),
    "faiss-multihash": ("faiss multi-index hashing", "#67a9cf", ":", "o"),
    "usearch": ("USearch", "#1b9e77", "-", "D"),
}
EXACT = {"faiss-flat": "faiss Flat", "faiss-binary-flat": "faiss binary Flat", "rdkit": "RDKit"}
TICKS = (0.8, 0.9, 0.95, 0.98, 0.99, 0.995)
LIMITS = (0.79, 0.996)


def _stretched(recall: Any) -> Any:
    """An axis on which each tenfold fall in misses takes the same room."""
    return -np.log10(1.001 - np.asarray(recall))


def _front(points: list[dict[str, Any]]) -> list[SimpleNamespace]:
    """The settings timed in turns, which the tables use, extended at both ends by the sweep's short timings."""
    timed = [point["recall"] for point in points if "timed_queries" in point]
    kept = (point for point in points if "timed_queries" in point or not min(timed) <= point["recall"] <= max(timed))
    return pareto(SimpleNamespace(recall=point["recall"], seconds=1 / point["qps"]) for point in kept)


def _speeds(axes: Any, result: Result) -> None:
    visible = []
    for name, (label, colour, line, marker) in STYLES.items():
        front = _front(result["contenders"][name]["points"]) if name in result["contenders"] else []
        if not front or front[-1].recall < LIMITS[0]:
            continue
        recalls, speeds = [point.recall for point in front], [1 / point.seconds for point in front]
        x, y = _stretched([0, *recalls]), [speeds[0], *speeds]  # the fastest setting also serves any lower recall
        axes.plot(x, y, label=label, color=colour, linestyle=line, marker=marker, **_weight(name))
        visible += np.exp(np.interp(_stretched(LIMITS), x, np.log(y))).tolist()
    for name in EXACT.keys() & result["contenders"].keys():  # as a line, it would squeeze the others together
        note = f"exact search ({EXACT[name]}): {result['contenders'][name]['shown']['qps']:,.0f}"
        axes.text(0.02, 0.02, note, transform=axes.transAxes, fontsize=8.5, color="#555555")
    _frame(axes, f"{result['set']}, {result['rows']:,} rows", visible)


def _latencies(axes: Any, result: Result, percentile: int) -> None:
    """Only the settings that were timed in turns have percentiles."""
    visible, key = [], f"p{percentile}_us"
    for name, (_, colour, line, marker) in STYLES.items():
        points = result["contenders"].get(name, {}).get("points", [])
        if timed := sorted((point["recall"], point[key]) for point in points if key in point):
            recalls, times = np.transpose(timed)
            x = _stretched(recalls.clip(max=LIMITS[1]))  # a setting also serves any lower recall
            axes.plot(x, times, color=colour, linestyle=line, marker=marker, **_weight(name))
            visible += times[recalls >= LIMITS[0]].tolist()
    _frame(axes, f"latency, {percentile}th percentile", visible)
    axes.set_ylabel("microseconds")


def _weight(name: str) -> dict[str, float]:
    if name == "jlann":
        return {"linewidth": 2.8, "markersize": 5.5, "zorder": 3}
    return {"linewidth": 1.4, "markersize": 3}


def _frame(axes: Any, title: str, visible: list[float]) -> None:
    axes.set(yscale="log", xlim=_stretched(LIMITS), xlabel="recall@10")
    if visible:
        axes.set_ylim(min(visible) / 1.7, max(visible) * 1.4)
    axes.set_xticks(_stretched(TICKS), [f"{tick:g}" for tick in TICKS])
    axes.set_title(title, fontsize=11, loc="left", parse_math=False)
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=20))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(color="#dddddd", linewidth=0.7)
    axes.grid(which="minor", axis="y", color="#f2f2f2", linewidth=0.5)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)


def plot_one(result: Result, path: Path) -> None:
    """One set's queries a second, and its latencies."""
    figure = Figure(figsize=(10, 8), layout="constrained")
    (speeds, legend), (median, tail) = figure.subplots(2, 2)
    _speeds(speeds, result)
    speeds.set_ylabel("queries a second")
    _latencies(median, result, 50)
    _latencies(tail, result, 99)
    _finish(figure, legend, result, path)


def plot(results: list[Result], path: Path) -> None:
    """A grid of panels, with the legend after the last."""
    columns = 2 if len(results) in (1, 3) else 3
    rows = math.ceil((len(results) + 1) / columns)
    figure = Figure(figsize=(4.6 * columns, 4 * rows), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes, result in zip(grid.flat, results, strict=False):
        _speeds(axes, result)
        if axes in grid[:, 0]:
            axes.set_ylabel("queries a second")
    for axes in grid.flat[len(results) :]:
        axes.axis("off")
    _finish(figure, grid.flat[len(results)], results[0], path)


def _finish(figure: Figure, legend: Any, result: Result, path: Path) -> None:
    handles = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    labels = [label for label, *_ in STYLES.values() if label in handles]
    legend.axis("off")
    legend.legend([handles[label] for label in labels], labels, loc="center", frameon=False)
    caption = f"One query a call on {result['threads']} thread{'s' * (result['threads'] > 1)}."
    figure.supxlabel(f"{caption} {describe(result['machine'])}.", fontsize=9, color="#555555")
    figure.savefig(path, dpi=120)
