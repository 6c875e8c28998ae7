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
SEARCHED_ROWS = 50_000  # among which near neighbours are looked for
SAMPLED_NUMBERS = 2**25  # fewer rows are taken if they are very wide
MAX_DRAWS = 5  # of each projection: on data with few strong directions, one draw says little
SLOW_SECONDS = 0.05  # timing stops at the first batch that takes this long
MAX_STATE_BYTES = 2**29  # a construction that would need more is left out
TAIL = 0.01  # the tables show the error that this share of the pairs exceeds
BITS = 256
AUTO = "auto"  # what an index uses if no projection is named
_NO_PAIRS = np.empty(0), np.empty(0)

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
    near_angles: np.ndarray  # of rows and their nearest neighbours, which random pairs hardly ever are
    near_hamming: np.ndarray


def measure(vectors: Any, reduce_to: int | None = None, seed: int = 0, neighbours: bool = True) -> Report:
    """Project a sample of `vectors` (dense or sparse rows) in every way. `reduce_to` is dim/4 by default, up to 256.

    Only a plot shows the near `neighbours`, for which many more rows are read.
    """
    seed = inputs.integer("seed", seed, 0)
    rng = np.random.default_rng(seed)
    rows = _sample(vectors, SAMPLED_ROWS, rng)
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
    near = _near_pairs(_sample(vectors, SEARCHED_ROWS, rng), count // 2, rng, seed) if neighbours else _NO_PAIRS
    return Report(count, dim, reduce_to, draws, results, too_large, pairs.angles(), pairs.hamming(seed), *near)


class _Pairs:
    """All pairs of some rows, and their exact distances and inner products in float64."""

    def __init__(self, rows: Any) -> None:
        rows = rows.astype(np.float64)
        self._upper = np.triu_indices(rows.shape[0], 1)
        # Relative errors do not change with a shift or a scale, but float32 would round them.
        shifted = rows if inputs.is_sparse(rows) else rows - rows.mean(axis=0)
        self.shifted = inputs.as_rows(shifted / (abs(shifted).max() or 1.0))[0]
        self.unit, is_directed = _unit(rows)
        self._distances, sizes = self._squared_distances(self.shifted)
        self._apart = self._distances > 1e-8 * sizes
        self._directed = np.outer(is_directed, is_directed)[self._upper]
        self._products = _gram(self.unit)[self._upper][self._directed]
        if not (self._apart.any() and self._directed.any()):
            raise ValueError(f"distortion needs two distinct non-zero rows, and a sample of {rows.shape[0]} has none")

    def distance_errors(self, transform: Transform) -> np.ndarray:
        distances, _ = self._squared_distances(transform(self.shifted))
        return np.abs(distances[self._apart] / self._distances[self._apart] - 1)

    def product_errors(self, transform: Transform) -> np.ndarray:
        return np.abs(_gram(transform(self.unit))[self._upper][self._directed] - self._products)

    def angles(self) -> np.ndarray:
        return np.arccos(np.clip(self._products, -1, 1))

    def hamming(self, seed: int) -> np.ndarray:
        return _hamming(self.unit, *self._upper, seed)[self._directed]

    def _squared_distances(self, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        """‖x − y‖² and ‖x‖² + ‖y‖²."""
        gram = _gram(rows)
        sizes = gram.diagonal()[self._upper[0]] + gram.diagonal()[self._upper[1]]
        return sizes - 2 * gram[self._upper], sizes


def _unit(rows: Any) -> tuple[Any, np.ndarray]:
    """The rows at unit length, and which of them are not zero."""
    rows = rows.astype(np.float64)
    norms = np.sqrt((rows * rows).sum(axis=1))
    return inputs.as_rows(rows * (1 / np.where(norms > 0, norms, 1))[:, None])[0], norms > 0


def _hamming(rows: Any, firsts: np.ndarray, seconds: np.ndarray, seed: int) -> np.ndarray:
    rows = rows[:, np.unique(rows.indices)] if inputs.is_sparse(rows) else rows
    simhash = SimHash(rows.shape[1], BITS, seed=seed)
    codes = simhash.encode(rows)
    return simhash.hamming(codes[firsts], codes[seconds])


def _near_pairs(rows: Any, count: int, rng: np.random.Generator, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The angles and Hamming distances between some of the rows and the nearest other row to each."""
    rows, is_directed = _unit(rows)
    rows = rows[np.flatnonzero(is_directed)]
    if rows.shape[0] < 2:
        return _NO_PAIRS
    picks = rng.permutation(rows.shape[0])[:count]
    at = np.arange(len(picks))
    cosines = (rows[picks] @ rows.T).toarray() if inputs.is_sparse(rows) else rows[picks] @ rows.T
    cosines[at, picks] = -np.inf
    nearest = cosines.argmax(axis=1)
    hamming = _hamming(rows[np.concatenate([picks, nearest])], at, at + len(at), seed)
    return np.arccos(cosines[at, nearest].clip(-1, 1)), hamming


def _gram(rows: Any) -> np.ndarray:
    rows = rows.astype(np.float64)
    return (rows @ rows.T).toarray() if inputs.is_sparse(rows) else rows @ rows.T


def _sample(vectors: Any, most: int, rng: np.random.Generator) -> Any:
    """Random rows, checked. Of a mapped file or an HDF5 set, only these are read."""
    if inputs.is_sparse(vectors) or not (hasattr(vectors, "dtype") and getattr(vectors, "ndim", 0) == 2):
        vectors, _ = inputs.as_rows(vectors)
    inputs.check_shape(vectors.shape, None, "vectors")
    count, dim = vectors.shape
    if count < 2:
        raise ValueError(f"distortion needs at least two rows, not {count}")
    width = 1 + vectors.nnz // count if inputs.is_sparse(vectors) and most > SAMPLED_ROWS else dim  # not projected
    picks = np.sort(rng.choice(count, min(count, most, max(SAMPLED_NUMBERS // width, 8)), replace=False))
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
