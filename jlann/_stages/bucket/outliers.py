"""Added rows that are unlike any bucket's own.

The centres say nothing of where such a row's neighbours are filed, so no calibration holds for it. Until the next
merge it is also coded in one more list, which is scanned in full by the queries that could be near it.
"""

from dataclasses import replace

import numpy as np

from jlann._simd import FloatRows, Floats, IntRows, Struct, inline, kernel, subroutine
from jlann._stages.rerank.distances import dot64
from jlann._stages.scan.blocks import Blocks
from jlann._stages.scan.lists import Lists, blocks_in
from jlann._stages.state.model import Model, to_centre

# Quantiles of ordinary rows' scores, past which a row is an outlier, and a query looks at the outliers.
# Lower ones catch subtler kinds of row, and make more ordinary queries scan more ordinary rows.
_QUANTILES = 0.99, 0.9
_FEW_BLOCKS = 8  # every query scans so few


class Outliers(Struct):
    lists: Lists  # of one bucket, centred on the origin
    limits: Floats  # both scores for rows, then both for queries

    @staticmethod
    def none(bits: int, ordinary: np.ndarray | None = None) -> "Outliers":
        """`ordinary` has the scores of rows that the buckets were not fitted to. Without it, no row is an outlier."""
        limits = np.full(4, 3e38) if ordinary is None else np.quantile(ordinary, _QUANTILES, axis=0).ravel()
        return Outliers(Lists.of(Blocks.empty(0, bits), np.zeros(2, np.int32)), limits.astype(np.float32))

    def for_every_query(self) -> "Outliers":
        return replace(self, limits=np.array([*self.limits[:2].tolist(), -1, -1], np.float32))


def outlier_scores(model: Model, working: np.ndarray, buckets: np.ndarray) -> np.ndarray:
    found = np.empty((len(working), 2), np.float32)
    _score_rows(model, working, buckets, found)
    return found


@subroutine
def outlier_score(model: Model, w: Floats, square: float, bucket: int) -> tuple[float, float]:
    """A point's squared distance from a centre, against the bucket's spread; and the same at the usual length."""
    bucket = 0 if model.router.key_bits else bucket
    residual, spread = to_centre(model, w, bucket, False), model.spreads[bucket] + 1e-30
    centre = max(residual - square - to_centre(model, w, bucket, True), 0.0)  # its squared length
    return min(residual / spread, 1e30), min(residual / spread * (centre + spread) / (square + 1e-30), 1e30)


@inline
def may_be_near(outliers: Outliers, model: Model, w: Floats, square: float, bucket: int) -> bool:
    """Whether a query whose first bucket is `bucket` should scan the outliers."""
    blocks = blocks_in(outliers.lists, 0)
    if blocks <= _FEW_BLOCKS:
        return blocks > 0
    distance, angle = outlier_score(model, w, square, bucket)
    return not (distance <= outliers.limits[2] and angle <= outliers.limits[3])


@kernel
def _score_rows(model: Model, working: FloatRows, buckets: IntRows, out: FloatRows) -> None:
    for i in range(len(working)):
        out[i, 0], out[i, 1] = outlier_score(model, working[i], dot64(working[i], working[i]), buckets[i, 0])
