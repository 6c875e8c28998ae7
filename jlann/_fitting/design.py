"""The sizes of an index, chosen from how fast the number of rows grows with the distance from a sample's queries.

Near a query that number grows as a high power of the working key. Estimates with standard error σ therefore let about
k · (1 + growth · σ / 2.4)⁷ rows through to the rerank at high recall, and more bits trade those against a longer scan.
The costs are flat near their least, so approximate figures do.
"""

import math
from typing import NamedTuple

import numpy as np

from jlann._base import memory
from jlann._calibration.prices import Prices
from jlann._calibration.sample import Sample
from jlann._fitting.budget import LARGEST_BUCKET, SHORTEST_CODE, Budget, code_bytes
from jlann._fitting.options import Options
from jlann._stages.common.metric import IP
from jlann._stages.common.storage import BITS, SPARSE, Store
from jlann._stages.project.frame import Frame, is_own_code
from jlann._stages.rerank.codes4 import code4_width, least_trusted
from jlann._stages.scan.anti_sparse import variance_share
from jlann._stages.scan.blocks import BLOCK, NIBBLES

SKETCH_DIM = 1024  # of sparse rows
_GIVEN_RANKS = 10, 100  # the neighbours between which growth is measured
_ROW_RANKS = 40, 200  # the same for rows as queries, whose nearest may be chunks of their own documents, or near-copies
_SIZES = (64, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)
_NEARLY_AS_CHEAP = 1.03  # the shortest code within this factor of the least cost is taken, for its smaller file

_TRUSTED = 0.7  # of the sample's tenth neighbours, for 4-bit codes to be of use

_SPARE_BITS = 256  # up to which a code may have more bits than there are dimensions
FITTED_SCANNED = 8  # codes that a query scans, over the square root of the rows
_ROUTING_ERROR = 0.5  # that the projection may add, in e-foldings of the number of rows: less takes more coordinates
_MOST_ROUTE_DIMS = 512
_SLIGHT_REDUCTION = 0.7  # of the dimensions: routing on more than this saves less time than its error costs
_FINENESS = 2, 4.5  # the fewest and most buckets, over the square root of the rows: more scan less, and build slower
_SMALLEST_BUCKET = 48  # rows, on average: a scan reads whole blocks

_LARGEST_FILE = 2.45  # against the packed rows, whose user chose bits to save room
_BOOKKEEPING = 12  # bytes a row, for an id and the hash table

_FEWEST_SIMHASH_BITS = 256  # fewer let the whole bulk of the data through
_SIMHASH_SCANNED = 0.3  # of the rows
_SIMHASH_BUCKET = 256  # rows
_KEY_BITS = 5, 20
_KEY_ANGLE = 7.5  # key bits times the angle to a neighbour: a longer key mostly adds buckets to visit


class Design(NamedTuple):
    reduce_to: int  # the JL dimension, and the bits of a code
    route_dims: int  # how many of those the buckets are made in
    buckets: int
    allows_codes4: bool  # whether 4-bit codes can stand in for the stored vectors
    most_copies: int = 2  # of a row's code, in different buckets


class _Neighbourhood(NamedTuple):
    """That of a typical query, in the working space."""

    growth: float  # of the logarithm of the number of rows, for a unit of working key
    residuals: float  # the product of the lengths of a row's residual and the query's
    angle: float  # to a near row, seen from the mean

    @staticmethod
    def of(frame: Frame, vectors: Store, sample: Sample) -> "_Neighbourhood":
        sample, ranks = sample.part(slice(200)), _GIVEN_RANKS if sample.kind == "given" else _ROW_RANKS
        v = frame.apply(sample.queries, as_queries=True).astype(np.float64)
        near, far = (frame.apply(vectors.take(sample.rows[:, :rank][:, -1])).astype(np.float64) for rank in ranks)
        lengths = np.linalg.norm(v, axis=1) * np.linalg.norm(near, axis=1) + 1e-30
        if frame.metric == IP:  # a residual is most of a row
            rise, residuals = 2 * (v * (near - far)).sum(axis=1), 0.8 * lengths
        else:  # a centre is a little nearer than the far row, to both the query and its own rows
            furthest = np.square(far - v).sum(axis=1)
            rise, residuals = furthest - np.square(near - v).sum(axis=1), 0.75 * furthest
        growth = math.log(ranks[1] / ranks[0]) / max(float(np.median(rise)), 1e-9)
        angle = np.median(np.arccos(np.clip((v * near).sum(axis=1) / lengths, -1, 1)))
        return _Neighbourhood(growth, float(np.median(residuals)), float(angle))

    def reranked(self, error: float) -> float:
        """For ten neighbours, behind estimates with this standard error."""
        return 10 * (1 + self.growth * error / 2.4) ** 7

    def fitted_error(self, bits: int, dim: int) -> float:
        """A full rotation leaves only the error of the signs; a reduction adds its own."""
        variance = (1 / bits - 2 / math.pi / max(memory.round_up(dim, 64), bits)) * variance_share(dim, bits)
        return math.sqrt(2 * math.pi * variance) * self.residuals

    def simhash_error(self, bits: int) -> float:
        """A binomial count of bits gives the angle, and the key moves by about 2.8 times its sine for each radian."""
        angle_error = math.sqrt(self.angle * (math.pi - self.angle) / bits)
        return 2.8 * math.sin(self.angle) * angle_error

    def routing_error(self, dims: int, width: int) -> float:
        return self.growth * self.residuals * math.sqrt(2 * max(1 / dims - 1 / width, 0))

    def fineness(self) -> float:
        """The further a query's neighbours are, the more of the rows it scans, and the more finer buckets spare it."""
        return float(np.clip(9 * math.sin(min(self.angle, math.pi / 2)) ** 3, *_FINENESS))


def choose(options: Options, vectors: Store, frame: Frame, sample: Sample, budget: Budget) -> Design:
    count, width = len(vectors), len(frame.mean)
    if vectors.format == SPARSE:  # its projection was drawn before there was a sample
        around, sizes = _Neighbourhood(20, 1, 1), [frame.dim]
    else:
        around, sizes = (
            _Neighbourhood.of(frame, vectors, sample),
            [options.reduce_to] if options.reduce_to else [*_SIZES],
        )

    allows_codes4 = _allows_codes4(vectors, frame, sample)
    sizes = [size for size in sizes if code_bytes(size) <= budget.left or size <= SHORTEST_CODE] or sizes

    def cheapest(errors: dict[int, float], scanned: float, centres: int) -> int:
        costs = {}
        for bits, error in errors.items():
            dims = max(_route_dims(options, around, width, bits), width)  # fewer than those route worse
            prices = Prices.of(width, bits, vectors).with_centres(centres, dims).when_paged(budget.is_paged)
            costs[bits] = prices.cost(np.array([0, scanned / BLOCK, around.reranked(error)]))
        return next(bits for bits, cost in costs.items() if cost <= _NEARLY_AS_CHEAP * min(costs.values()))

    if options.buckets == "simhash":
        sizes = [size for size in sizes if size >= _FEWEST_SIMHASH_BITS] or sizes[-1:]
        bits = cheapest({size: around.simhash_error(size) for size in sizes}, _SIMHASH_SCANNED * count, 0)
        by_size, by_angle = round(math.log2(count / _SIMHASH_BUCKET)), int(_KEY_ANGLE / max(around.angle, 0.1))
        return Design(bits, 32, 1 << int(np.clip(min(bits, by_size, by_angle), *_KEY_BITS)), allows_codes4)

    buckets = min(max(round(around.fineness() * math.sqrt(count)), count // LARGEST_BUCKET), count // _SMALLEST_BUCKET)
    if options.is_small and options.has_default_codes:  # its codebook has settled the rest
        return Design(width, _route_dims(options, around, width, width), len(vectors.codebook.centres), False, 1)
    if is_own_code(frame):  # so rows are projected only to be routed
        dims = _route_dims(options, around, width, memory.round_up(options.reduce_to or width, 64))
        return Design(options.reduce_to or dims, dims, buckets, False)

    sizes = [size for size in sizes if min(width, SHORTEST_CODE) <= size <= max(width, _SPARE_BITS)] or sizes
    is_limited = vectors.format == BITS and not options.reduce_to
    if is_limited:
        sizes = sorted({min(size, max(_affordable_bits(vectors, buckets, 1), SHORTEST_CODE)) for size in sizes})
    errors = {size: around.fitted_error(size, frame.dim) for size in sizes}
    bits = cheapest(errors, FITTED_SCANNED * math.sqrt(count), buckets)
    dims = _route_dims(options, around, width, memory.round_up(bits, 64))
    has_room = not is_limited or bits <= _affordable_bits(vectors, buckets, 2)  # a full code gains more than a second
    return Design(bits, dims, buckets, allows_codes4, 2 if has_room else 1)


def _affordable_bits(vectors: Store, buckets: int, copies: int) -> int:
    """The longest code that leaves the file of packed rows within its limit. A bucket's last block is half empty."""
    count, row = len(vectors), vectors.nbytes / len(vectors)
    room = count * (_LARGEST_FILE * vectors.dim / 8 - row - _BOOKKEEPING) - buckets * 16 * row  # float16 centres
    slot = room / (copies * count + buckets * BLOCK / 2)
    return int(slot - (NIBBLES / BLOCK + 4)) // 8 * 64


def _allows_codes4(vectors: Store, frame: Frame, sample: Sample) -> bool:
    """Not if the stored vectors are hardly wider, or if most neighbours are too near for four bits to tell apart."""
    width = code4_width(len(frame.mean))
    if vectors.format in (SPARSE, BITS) or vectors.nbytes / len(vectors) < 1.5 * width:
        return False
    near = frame.apply(vectors.take(sample.rows[:, 9]))
    apart = near - frame.apply(sample.queries, as_queries=True)
    trusted = np.square(apart).sum(axis=1) > least_trusted(width) * np.square(near).sum(axis=1)
    return frame.metric == IP or bool(trusted.mean() >= _TRUSTED)


def _route_dims(options: Options, around: _Neighbourhood, width: int, bits: int) -> int:
    if options.projection != "auto":  # a construction's first coordinates need not be a projection
        return bits
    enough = (size for size in _SIZES if size >= SHORTEST_CODE and around.routing_error(size, width) <= _ROUTING_ERROR)
    dims = min(next(enough, bits), _MOST_ROUTE_DIMS, bits)
    return bits if dims > _SLIGHT_REDUCTION * width else dims
