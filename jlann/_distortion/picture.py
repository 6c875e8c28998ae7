"""A distortion report as a picture."""

import math
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jlann._base import extras
from jlann._distortion.allowed import CLAIM, CLAIM_DELTA, distance_bound, hamming_bound, product_bound
from jlann._distortion.measuring import BITS, TAIL, Errors, Report


def plot(report: Report, path: str | PathLike[str]) -> None:
    """Draw the errors, the speeds and Hamming distance against angle. The path's suffix chooses the format."""
    figure = extras.require("matplotlib.figure", "plot", "Plotting").Figure(figsize=(12, 9), layout="constrained")
    above, below = figure.subfigures(2, 1, height_ratios=(5, 4))
    distances, products, speeds = above.subplots(1, 3, sharey=True)
    names = [result.name for result in report.results]
    _plot_errors(distances, names, [r.distances for r in report.results], distance_bound(report.reduce_to, TAIL))
    _plot_errors(products, names, [r.products for r in report.results], product_bound(report.reduce_to, TAIL))
    speeds.plot([result.seconds_per_row * 1e6 for result in report.results], names, "D", color="dimgray")
    speeds.set(xscale="log", xlabel="microseconds per row, one thread")
    speeds.grid(alpha=0.3)
    distances.set(xlabel="relative error in squared distances")
    products.set(xlabel="error in inner products of unit vectors")
    distances.invert_yaxis()
    above.legend(*distances.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    above.suptitle(f"{report.dim:,} → {report.reduce_to:,} dimensions, all pairs of {report.rows:,} rows")
    _plot_hamming(below.subplots(), report)
    figure.savefig(path, dpi=90, format=Path(path).suffix[1:] or "png")


def _plot_errors(axes: Any, names: list[str], errors: list[Errors], bound: float | None) -> None:
    axes.barh(names, [error.tail for error in errors], color="#9ecae1", label=f"{1 - TAIL:.0%} of pairs")
    axes.barh(names, [error.median for error in errors], color="#2171b5", label="half of pairs")
    axes.plot([error.worst for error in errors], names, "x", color="black", label="worst pair")
    if bound is not None:
        axes.axvline(bound, color="#d94801", linestyle="--", label=f"Gaussian bound for {1 - TAIL:.0%} of pairs")


def _plot_hamming(axes: Any, report: Report) -> None:
    eps = hamming_bound(BITS, report.rows)
    degrees = np.array([0, 180])
    mean = np.array([0, BITS])
    margin = BITS * math.sqrt(eps)
    band = f"the band of {CLAIM}:\n±k√ε, for ε = {eps:.3f}, δ = {CLAIM_DELTA}, m = {report.rows}"
    axes.fill_between(degrees, mean - margin, mean + margin, color="#fee6ce", label=band)
    axes.plot(np.degrees(report.angles), report.hamming, ".", markersize=2, alpha=0.15, rasterized=True)
    axes.plot([], ".", color="C0", label="random pairs")
    axes.plot(np.degrees(report.near_angles), report.near_hamming, ".", color="#238b45", ms=4, label="near neighbours")
    axes.plot(degrees, mean, color="#d94801", label="kθ/π")
    axes.set(xlim=(0, 180), ylim=(0, BITS), xticks=range(0, 181, 30), xlabel="angle θ between two rows, in degrees")
    axes.set(ylabel=f"Hamming distance, of k = {BITS} bits")
    axes.legend(loc="upper left", frameon=False)
