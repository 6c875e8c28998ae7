"""The sizes of an index, chosen from how crowded a sample's neighbourhoods are.

Near a query, the number of points within a working key grows as a high power. An estimate with standard error σ
therefore lets about k · (1 + growth · σ / 2.4)⁷ points through to the rerank at high recall, and more bits trade those
against a longer scan. The costs are flat near their least, so rough figures do.
"""

import math
from typing import NamedTuple

import numpy as np

from jlann._base import memory
from jlann._calibration.prices import Prices
from jlann._calibration.sample import Sample
from jlann._fitting.options import Options
from jlann._stages.common.metric import IP
from jlann._stages.common.storage import SPARSE, Store
from jlann._stages.project.frame import Frame
from jlann._stages.scan.blocks import BLOCK

SKETCH_DIM = 1024  # of sparse rows
_GIVEN_RANKS = 10, 100  # the neighbours between which the crowd is measured
_ROW_RANKS = 40, 200  # the same for rows as queries, whose nearest may be chunks of their own documents, or near-copies
_SIZES = (64, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)
_FEWEST_BITS = 128  # fewer save little, and misplace whole clusters for a query that is far from all of them
_SPARE_BITS = 256  # up to which a code may have more bits than there are dimensions
_ROUTING_BLUR = 0.5  # how much error the projection may add to routing, in e-foldings of the crowd
_FINENESS = 2, 4.5  # the fewest and most buckets, over the square root of the rows
_SMALLEST_BUCKET = 48  # rows, on average: a scan reads whole blocks
_SIMHASH_BUCKET = 256  # rows
_KEY_ANGLE = 7.5  # key bits times the angle to a neighbour: a longer key mostly adds buckets to visit
_SIMHASH_SCANNED = 0.3  # of the rows


class Design(NamedTuple):
    reduce_to: int  # the JL dimension, and the bits of a code
    route_dims: int  # how many of those the buckets are made in
    buckets: int


class _Crowd(NamedTuple):
    """A typical query's surroundings, in the working space."""

    growth: float  # of the logarithm of the number of points, for a unit of working key
    reach: float  # the usual product of the lengths of a point's residual and the query's
    angle: float  # to the tenth neighbour, seen from the mean

    @staticmethod
    def of(frame: Frame, queries: np.ndarray, inner: np.ndarray, outer: np.ndarray, ratio: float) -> "_Crowd":
        v, near, far = frame.apply(queries, as_queries=True), frame.apply(inner), frame.apply(outer)
        v, near, far = v.astype(np.float64), near.astype(np.float64), far.astype(np.float64)
        lengths = np.linalg.norm(v, axis=1) * np.linalg.norm(near, axis=1) + 1e-30
        if frame.metric == IP:
            rise, reach = 2 * (v * (near - far)).sum(axis=1), 0.8 * lengths
        else:
            furthest = np.square(far - v).sum(axis=1)
            rise, reach = furthest - np.square(near - v).sum(axis=1), 0.75 * furthest
        angle = np.median(np.arccos(np.clip((v * near).sum(axis=1) / lengths, -1, 1)))
        return _Crowd(math.log(ratio) / max(float(np.median(rise)), 1e-9), float(np.median(reach)), float(angle))


def choose(options: Options, vectors: Store, frame: Frame, sample: Sample) -> Design:
    count, width = len(vectors), len(frame.mean)
    if vectors.format == SPARSE:  # its projection was drawn before there was a sample
        crowd, sizes = _Crowd(20, 1, 1), [frame.dim]
    else:
        ranks = _GIVEN_RANKS if sample.kind == "given" else _ROW_RANKS
        inner, outer = (vectors.take(sample.rows[:200, :rank][:, -1]) for rank in ranks)
        crowd = _Crowd.of(frame, sample.queries[:200], inner, outer, ranks[1] / ranks[0])
        sizes = [options.reduce_to] if options.reduce_to else list(_SIZES)

    def cheapest(sizes: list[int], scanned: float, errors: list[float]) -> int:
        prices = [Prices.of(width, size, vectors) for size in sizes]
        reranked = [10 * (1 + crowd.growth * error / 2.4) ** 7 for error in errors]
        costs = [p.query + scanned / BLOCK * p.block + n * p.rerank for p, n in zip(prices, reranked, strict=True)]
        return next(size for size, cost in zip(sizes, costs, strict=True) if cost <= 1.03 * min(costs))

    if options.buckets == "simhash":
        sizes = [size for size in sizes if size >= 256] or sizes  # fewer bits let the whole bulk of the data through
        error = 2.8 * math.sin(crowd.angle) * math.sqrt(crowd.angle * (math.pi - crowd.angle))
        bits = cheapest(sizes, _SIMHASH_SCANNED * count, [error / math.sqrt(size) for size in sizes])
        key_bits = min(bits, 20, round(math.log2(count / _SIMHASH_BUCKET)), int(_KEY_ANGLE / max(crowd.angle, 0.1)))
        return Design(bits, 32, 1 << max(5, key_bits))

    sizes = [size for size in sizes if min(width, _FEWEST_BITS) <= size <= max(width, _SPARE_BITS)] or sizes
    errors = [2.5 * crowd.reach * math.sqrt(max(1 / size - 2 / math.pi / max(width, size), 0)) for size in sizes]
    bits, steepness = cheapest(sizes, 8 * math.sqrt(count), errors), crowd.growth * crowd.reach
    blurs = {
        size: steepness * math.sqrt(2 * max(1 / size - 1 / width, 0)) for size in _SIZES if _FEWEST_BITS <= size <= 512
    }
    dims = min(next((size for size, blur in blurs.items() if blur <= _ROUTING_BLUR), 512), memory.round_up(bits, 64))
    # A slight reduction saves less than it blurs, and a construction's first coordinates need not be a projection.
    if dims > 0.7 * width or options.projection != "auto":
        dims = memory.round_up(bits, 64)
    # The further a query's neighbours are from it, the more of the rows it scans, and the more finer buckets spare it.
    fineness = float(np.clip(9 * math.sin(min(crowd.angle, math.pi / 2)) ** 3, *_FINENESS))
    return Design(bits, dims, min(round(fineness * math.sqrt(count)), count // _SMALLEST_BUCKET))
