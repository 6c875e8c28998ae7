"""How much each projection distorts a given set of vectors."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jlann import projections
from jlann._base import inputs
from jlann._simhash import SimHash
from jlann._stages.project.rotation import Projector, draw_signs

SAMPLED_ROWS = 400  # every pair of them is measured
SAMPLED_NUMBERS = 2**25  # fewer rows are taken if they are very wide
MAX_DRAWS = 5  # of each projection: on data with few strong directions, one draw says little
SLOW_SECONDS = 0.05  # timing stops at the first batch that takes this long
MAX_STATE_BYTES = 2**29  # a construction that would need more is left out
TAIL = 0.01  # the tables show the error that this share of the pairs exceeds
BITS = 256
AUTO = "auto"  # what an index uses if no projection is named

Transform = Callable[[Any], np.ndarray]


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
    seed = inputs.integer("seed", seed, 0)
    rows = _sample(vectors, np.random.default_rng(seed))
    count, dim = rows.shape
    reduce_to = min(max(dim // 4, 1), 256) if reduce_to is None else inputs.integer("reduce_to", reduce_to, 1)
    pairs = _Pairs(rows)
    draws = min(max(2**16 // dim, 1), MAX_DRAWS)
    too_large = [name for name in projections.NAMES if _drawing_bytes(name, dim, reduce_to) > MAX_STATE_BYTES]
    results = [
        _measure_one(name, pairs, reduce_to, range(seed * MAX_DRAWS, seed * MAX_DRAWS + draws))
        for name in (*projections.NAMES, AUTO)
        if name not in too_large
    ]
    return Report(count, dim, reduce_to, draws, results, too_large, pairs.angles(), pairs.hamming(seed))


class _Pairs:
    """All pairs of some rows, and their exact distances and inner products in float64."""

    def __init__(self, rows: Any) -> None:
        rows = rows.astype(np.float64)
        self._upper = np.triu_indices(rows.shape[0], 1)
        norms = np.sqrt((rows * rows).sum(axis=1))
        # Relative errors do not change with a shift or a scale, but float32 would round them.
        shifted = rows if inputs.is_sparse(rows) else rows - rows.mean(axis=0)
        self.shifted = inputs.as_rows(shifted / (abs(shifted).max() or 1.0))[0]
        self.unit = inputs.as_rows(rows * (1 / np.where(norms > 0, norms, 1))[:, None])[0]
        self._distances, sizes = self._squared_distances(self.shifted)
        self._apart = self._distances > 1e-8 * sizes
        self._directed = np.outer(norms > 0, norms > 0)[self._upper]
        self._products = _gram(self.unit)[self._upper][self._directed]
        if not (self._apart.any() and self._directed.any()):
            raise ValueError(f"distortion needs two distinct non-zero rows, and a sample of {len(norms)} has none")

    def distance_errors(self, transform: Transform) -> np.ndarray:
        distances, _ = self._squared_distances(transform(self.shifted))
        return np.abs(distances[self._apart] / self._distances[self._apart] - 1)

    def product_errors(self, transform: Transform) -> np.ndarray:
        return np.abs(_gram(transform(self.unit))[self._upper][self._directed] - self._products)

    def angles(self) -> np.ndarray:
        return np.arccos(np.clip(self._products, -1, 1))

    def hamming(self, seed: int) -> np.ndarray:
        rows = self.unit[:, np.unique(self.unit.indices)] if inputs.is_sparse(self.unit) else self.unit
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
    return (rows @ rows.T).toarray() if inputs.is_sparse(rows) else rows @ rows.T


def _sample(vectors: Any, rng: np.random.Generator) -> Any:
    """Random rows, checked. Of a mapped file or an HDF5 set, only these are read."""
    if inputs.is_sparse(vectors) or not (hasattr(vectors, "dtype") and getattr(vectors, "ndim", 0) == 2):
        vectors, _ = inputs.as_rows(vectors)
    inputs.check_shape(vectors.shape, None, "vectors")
    count, dim = vectors.shape
    if count < 2:
        raise ValueError(f"distortion needs at least two rows, not {count}")
    picks = np.sort(rng.choice(count, min(count, SAMPLED_ROWS, max(SAMPLED_NUMBERS // dim, 8)), replace=False))
    try:
        return inputs.as_rows(vectors[picks])[0]
    except inputs.RowError as error:
        raise inputs.RowError(error.what, int(picks[error.row]), error.fault) from None


def _drawing_bytes(name: str, dim: int, reduce_to: int) -> int:
    """Roughly the memory that it takes to draw the constructions that need much."""
    per_entry = {"orthogonal": 24, "gaussian": 4, "rademacher": 6, "achlioptas": 4}
    return 80 * dim * dim.bit_length() if name == "kac" else per_entry.get(name, 0) * dim * reduce_to


def _measure_one(name: str, pairs: _Pairs, reduce_to: int, seeds: range) -> Result:
    distances, products = [], []
    for seed in seeds:
        transform = _draw(name, pairs.unit, reduce_to, seed)
        distances.append(pairs.distance_errors(transform))
        products.append(pairs.product_errors(transform))
    return Result(name, _summary(distances), _summary(products), _seconds_per_row(transform, pairs.unit))


def _draw(name: str, rows: Any, reduce_to: int, seed: int) -> Transform:
    """One draw of a projection for such rows. `AUTO` is a fast rotation, or sparse-block for sparse rows."""
    dim = rows.shape[1]
    if name == AUTO and not inputs.is_sparse(rows):
        rotation = Projector.of(reduce_to, draw_signs(dim, reduce_to, 1.5, np.random.default_rng(seed)))
        return lambda batch: rotation.apply(batch)[:, :reduce_to]
    return projections.make("sparse-block" if name == AUTO else name, dim, reduce_to=reduce_to, seed=seed)._apply


def _summary(errors: list[np.ndarray]) -> Errors:
    return Errors(*np.quantile(np.concatenate(errors), [0.5, 1 - TAIL, 1]).tolist())


def _seconds_per_row(transform: Transform, rows: Any) -> float:
    """The best rate over growing batches, so that a slow construction is not given every row."""
    best = math.inf
    for count in (4, 32, *[SAMPLED_ROWS] * 3):
        batch, start = rows[:count], time.perf_counter()
        transform(batch)
        seconds = time.perf_counter() - start
        best = min(best, seconds / batch.shape[0])
        if seconds > SLOW_SECONDS:
            break
    return best
