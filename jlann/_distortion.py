"""How much each projection distorts a given set of vectors, beside what the bounds allow."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jlann import _extras, _inputs, bounds, projections
from jlann._simhash import SimHash

SAMPLED_ROWS = 400  # every pair of them is measured
SAMPLED_NUMBERS = 2**25  # fewer rows are taken if they are very wide
MAX_DRAWS = 5  # of each projection: on data with few strong directions, one draw says little
SLOW_SECONDS = 0.05  # timing stops at the first batch that takes this long
MAX_STATE_BYTES = 2**29  # a construction that would need more is left out
TAIL = 0.01  # the tables show the error that this share of the pairs exceeds
BITS = 256
CLAIM_DELTA = 0.01


@dataclass(frozen=True)
class Errors:
    """Absolute errors over all pairs and draws."""

    median: float
    tail: float
    worst: float


@dataclass(frozen=True)
class Result:
    """One projection's errors: relative in squared distances, and in inner products of the rows made unit length."""

    name: str
    distances: Errors
    products: Errors
    seconds_per_row: float


@dataclass(frozen=True)
class Report:
    rows: int
    dim: int
    reduce_to: int
    draws: int
    results: list[Result]
    too_large: list[str]
    angles: np.ndarray  # of pairs of rows, in radians
    hamming: np.ndarray  # of the same pairs' codes of BITS bits


def measure(vectors: Any, reduce_to: int | None = None, seed: int = 0) -> Report:
    """Project a sample of `vectors` (dense or sparse rows) in every way. `reduce_to` is dim/4 by default, up to 256."""
    seed = _inputs.integer("seed", seed, 0)
    rows = _sample(vectors, np.random.default_rng(seed))
    count, dim = rows.shape
    reduce_to = min(max(dim // 4, 1), 256) if reduce_to is None else _inputs.integer("reduce_to", reduce_to, 1)
    pairs = _Pairs(rows)
    draws = min(max(2**16 // dim, 1), MAX_DRAWS)
    too_large = [name for name in projections.NAMES if _drawing_bytes(name, dim, reduce_to) > MAX_STATE_BYTES]
    results = [
        _measure_one(name, pairs, reduce_to, range(seed * MAX_DRAWS, seed * MAX_DRAWS + draws))
        for name in projections.NAMES
        if name not in too_large
    ]
    return Report(count, dim, reduce_to, draws, results, too_large, pairs.angles(), pairs.hamming(seed))


def table(report: Report) -> str:
    """The report as aligned text."""
    lines = [
        f"{report.dim:,} -> {report.reduce_to:,} dimensions, on all pairs of {report.rows:,} rows, "
        f"{report.draws} {'draw' if report.draws == 1 else 'draws'} of each projection",
        "",
        f"{'':16}{'error in squared distances':>27}{'in unit inner products':>27}{'microseconds':>15}",
        f"{'projection':16}" + f"{'median':>9}{f'{1 - TAIL:.0%}':>9}{'worst':>9}" * 2 + f"{'per row':>15}",
    ]
    for result in report.results:
        distances, products = result.distances, result.products
        lines.append(
            f"{result.name:16}{distances.median:9.1%}{distances.tail:9.1%}{distances.worst:9.1%}"
            f"{products.median:9.3f}{products.tail:9.3f}{products.worst:9.3f}{result.seconds_per_row * 1e6:15,.1f}"
        )
    pairs = math.comb(report.rows, 2) * report.draws
    failures = 0.5, TAIL, TAIL / pairs
    lines += [
        f"{'bound':16}"
        + "".join(_cell(distance_bound(report.reduce_to, failure), ".1%") for failure in failures)
        + "".join(_cell(product_bound(report.reduce_to, failure), ".3f") for failure in failures),
        "",
        "The bound is proven for orthogonal, gaussian, rademacher and achlioptas, on any data. Under 'worst' it holds",
        f"for all pairs at once, with probability {1 - TAIL:.0%}. A dash means too few dimensions for a bound.",
    ]
    if report.too_large:
        lines.append(f"Left out, as too large at this dimension: {', '.join(report.too_large)}.")
    return "\n".join(lines)


def plot(report: Report, path: str | PathLike[str]) -> None:
    """Draw the errors, the speeds and Hamming distance against angle. The path's suffix chooses the format."""
    figure = _extras.require("matplotlib.figure", "plot", "Plotting").Figure(figsize=(12, 9), layout="constrained")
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


def distance_bound(reduce_to: int, failure: float) -> float | None:
    """The least ε that `bounds.min_dim` grants one pair in `reduce_to` dimensions."""
    return _least_eps(lambda eps: bounds.min_dim(2, eps, failure) <= reduce_to, 0.999)


def product_bound(reduce_to: int, failure: float) -> float | None:
    """The least ε that `bounds.inner_product_dim` grants. That bound is at its best at ε = 2/3."""
    return _least_eps(lambda eps: bounds.inner_product_dim(eps, failure) <= reduce_to, 2 / 3)


def _least_eps(is_enough: Callable[[float], bool], high: float) -> float | None:
    if not is_enough(high):
        return None
    low = 0.0
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def _cell(value: float | None, form: str) -> str:
    return f"{'-' if value is None else format(value, form):>9}"


class _Pairs:
    """All pairs of some rows, and their exact distances and inner products in float64."""

    def __init__(self, rows: Any) -> None:
        rows = rows.astype(np.float64)
        self._upper = np.triu_indices(rows.shape[0], 1)
        norms = np.sqrt((rows * rows).sum(axis=1))
        # Relative errors do not change with a shift or a scale, but float32 would round them.
        shifted = rows if _inputs.is_sparse(rows) else rows - rows.mean(axis=0)
        self.shifted = _inputs.as_rows(shifted / (abs(shifted).max() or 1.0))[0]
        self.unit = _inputs.as_rows(rows * (1 / np.where(norms > 0, norms, 1))[:, None])[0]
        self._distances, sizes = self._squared_distances(self.shifted)
        self._apart = self._distances > 1e-8 * sizes
        self._directed = np.outer(norms > 0, norms > 0)[self._upper]
        self._products = _gram(self.unit)[self._upper][self._directed]
        if not (self._apart.any() and self._directed.any()):
            raise ValueError(f"distortion needs two distinct non-zero rows, and a sample of {len(norms)} has none")

    def distance_errors(self, projection: projections.Projection) -> np.ndarray:
        distances, _ = self._squared_distances(projection.transform(self.shifted))
        return np.abs(distances[self._apart] / self._distances[self._apart] - 1)

    def product_errors(self, projection: projections.Projection) -> np.ndarray:
        return np.abs(_gram(projection.transform(self.unit))[self._upper][self._directed] - self._products)

    def angles(self) -> np.ndarray:
        return np.arccos(np.clip(self._products, -1, 1))

    def hamming(self, seed: int) -> np.ndarray:
        rows = self.unit[:, np.unique(self.unit.indices)] if _inputs.is_sparse(self.unit) else self.unit
        simhash = SimHash(rows.shape[1], BITS, seed=seed)
        codes = simhash.encode(rows)
        return simhash.hamming(codes[self._upper[0]], codes[self._upper[1]])[self._directed]

    def _squared_distances(self, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        """‖x − y‖² and ‖x‖² + ‖y‖²."""
        gram = _gram(rows)
        sizes = gram.diagonal()[self._upper[0]] + gram.diagonal()[self._upper[1]]
        return sizes - 2 * gram[self._upper], sizes


def _gram(rows: Any) -> np.ndarray:
    rows = rows.astype(np.float64)
    return (rows @ rows.T).toarray() if _inputs.is_sparse(rows) else rows @ rows.T


def _sample(vectors: Any, rng: np.random.Generator) -> Any:
    """Random rows, checked. Of a mapped file or an HDF5 set, only these are read."""
    if _inputs.is_sparse(vectors) or not (hasattr(vectors, "dtype") and getattr(vectors, "ndim", 0) == 2):
        vectors, _ = _inputs.as_rows(vectors)
    _inputs.check_shape(vectors.shape, None, "vectors")
    count, dim = vectors.shape
    if count < 2:
        raise ValueError(f"distortion needs at least two rows, not {count}")
    picks = np.sort(rng.choice(count, min(count, SAMPLED_ROWS, max(SAMPLED_NUMBERS // dim, 8)), replace=False))
    try:
        return _inputs.as_rows(vectors[picks])[0]
    except _inputs.RowError as error:
        raise _inputs.RowError(error.what, int(picks[error.row]), error.fault) from None


def _drawing_bytes(name: str, dim: int, reduce_to: int) -> int:
    """Roughly the memory that it takes to draw the constructions that need much."""
    per_entry = {"orthogonal": 24, "gaussian": 4, "rademacher": 6, "achlioptas": 4}
    return 80 * dim * dim.bit_length() if name == "kac" else per_entry.get(name, 0) * dim * reduce_to


def _measure_one(name: str, pairs: _Pairs, reduce_to: int, seeds: range) -> Result:
    distances, products = [], []
    for seed in seeds:
        projection = projections.make(name, pairs.unit.shape[1], reduce_to=reduce_to, seed=seed)
        distances.append(pairs.distance_errors(projection))
        products.append(pairs.product_errors(projection))
    return Result(name, _summary(distances), _summary(products), _seconds_per_row(projection, pairs.unit))


def _summary(errors: list[np.ndarray]) -> Errors:
    return Errors(*np.quantile(np.concatenate(errors), [0.5, 1 - TAIL, 1]).tolist())


def _seconds_per_row(projection: projections.Projection, rows: Any) -> float:
    """The best rate over growing batches, so that a slow construction is not given every row."""
    best = math.inf
    for count in (4, 32, *[SAMPLED_ROWS] * 3):
        batch, start = rows[:count], time.perf_counter()
        projection._apply(batch)
        seconds = time.perf_counter() - start
        best = min(best, seconds / batch.shape[0])
        if seconds > SLOW_SECONDS:
            break
    return best


def _plot_errors(axes: Any, names: list[str], errors: list[Errors], bound: float | None) -> None:
    axes.barh(names, [error.tail for error in errors], color="#9ecae1", label=f"{1 - TAIL:.0%} of pairs")
    axes.barh(names, [error.median for error in errors], color="#2171b5", label="half of pairs")
    axes.plot([error.worst for error in errors], names, "x", color="black", label="worst pair")
    if bound is not None:
        axes.axvline(bound, color="#d94801", linestyle="--", label=f"Gaussian bound for {1 - TAIL:.0%} of pairs")


def _plot_hamming(axes: Any, report: Report) -> None:
    eps = _least_eps(lambda eps: bounds.simhash_bits(eps, CLAIM_DELTA, report.rows) <= BITS, 0.5)
    assert eps is not None  # BITS is ample for SAMPLED_ROWS
    degrees = np.array([0, 180])
    mean = np.array([0, BITS])
    margin = BITS * math.sqrt(eps)
    band = f"Claim A.4's band: ±k√ε, for ε = {eps:.3f}, δ = {CLAIM_DELTA}, m = {report.rows}"
    axes.fill_between(degrees, mean - margin, mean + margin, color="#fee6ce", label=band)
    axes.plot(np.degrees(report.angles), report.hamming, ".", markersize=2, alpha=0.15, rasterized=True)
    axes.plot(degrees, mean, color="#d94801", label="kθ/π")
    axes.set(xlim=(0, 180), ylim=(0, BITS), xticks=range(0, 181, 30), xlabel="angle θ between two rows, in degrees")
    axes.set(ylabel=f"Hamming distance, of k = {BITS} bits")
    axes.legend(loc="upper left", frameon=False)
