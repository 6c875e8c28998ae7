"""Scoring a query against all the centres, with the scan of stage 3.

Centres lie in groups of 32 that are near each other, and each is coded by its residual from its group's middle. Where
the codes are too coarse to tell a group's centres apart, they only say when the group is due to be scored exactly.
"""

import numpy as np

from jlann._base import memory
from jlann._simd import (
    ByteRows,
    Bytes,
    FloatRows,
    Floats,
    HalfRows,
    Struct,
    convert,
    inline,
    least,
    load,
    minimum,
    splat,
    store,
    subroutine,
    to_float,
    view,
)
from jlann._stages.bucket.distance import centre_distance
from jlann._stages.bucket.planes import coded, crowding_margins
from jlann._stages.scan.blocks import BLOCK
from jlann._stages.scan.tables import origin_of, table_sums

GROUP = BLOCK
NEVER = 3e38  # the score of padding, and of buckets that have been taken
_TIGHT = 0.55  # the share of its centres' squared lengths that a tight group's middle has


class Centres(Struct):
    """A centre's score is about ‖y − centre‖² + its penalty, or if `inner`, −2⟨y, centre⟩ + its penalty."""

    dims: int
    planes: int
    inner: bool
    middles: HalfRows  # of the groups
    codes: ByteRows  # for each group, its planes
    scales: Floats  # a score is scale · ⟨code, y⟩ + offset + the middle's score
    offsets: Floats
    crowded: Bytes  # flags for the groups that are scored exactly
    whole: FloatRows  # the centres themselves, if any group is crowded
    penalties: Floats

    @staticmethod
    def of(centres: np.ndarray, penalties: np.ndarray, planes: int, inner: bool) -> "Centres":
        dims, padding = centres.shape[1], (0, -len(centres) % GROUP)
        centres = np.pad(centres, (padding, (0, 0)), "symmetric")
        penalties = np.pad(penalties, padding, constant_values=np.inf).astype(np.float32)
        middles = memory.halves(_middles(centres.reshape(-1, GROUP, dims)))
        origins = middles.astype(np.float32).repeat(GROUP, axis=0) if middles.size else 0 * centres
        residuals = centres - origins
        codes, scales, errors = coded(residuals, planes)
        offsets, crowded = penalties, np.zeros(len(middles), np.uint8)
        if not inner:  # the scores are right at the middle, and a crowded group's err on the low side
            margins = crowding_margins(residuals, origins, planes)
            offsets = penalties + np.einsum("ij,ij->i", residuals, residuals) - margins.ravel()
            offsets += 2 * np.einsum("ij,ij->i", residuals - errors, origins)
            crowded[:] = margins.any(axis=1)
        whole = memory.aligned(centres if crowded.any() else centres[:0])
        return Centres(
            dims, planes, inner, middles.view(np.uint16), codes, -2 * scales, offsets, crowded, whole, penalties
        )

    @staticmethod
    def none() -> "Centres":
        halves, floats = np.zeros((0, 0), np.uint16), np.zeros((0, 0), np.float32)
        codes = halves.view(np.uint8)
        return Centres(0, 0, False, halves, codes, floats, floats, codes, floats, floats)


def _middles(groups: np.ndarray) -> np.ndarray:
    """Means that a wild centre cannot drag far; or rows of no width, if they lie so near the origin that it will do."""
    lengths = np.sqrt(np.einsum("gcd,gcd->gc", groups, groups))
    usual = np.median(lengths, axis=1)
    weights = 1 / np.maximum(lengths, 2 * usual[:, None] + 1e-9)
    middles = np.einsum("gc,gcd->gd", weights / weights.sum(axis=1, keepdims=True), groups)
    return middles if (np.square(middles).sum(axis=1) > _TIGHT * usual**2).mean() > 0.2 else middles[:, :0]


@subroutine
def score_groups(
    centres: Centres, first: int, y: Floats, entries: Bytes, step: float, scores: Floats, lowest: Floats
) -> None:
    """Write the centres' scores and the lowest of each group, from group `first` on, until `lowest` is full.

    `entries` and `step` are those of y's `sum_tables`. Short loops let the processor overlap their turns.
    """
    entries, codes, planes = entries[: 4 * centres.dims], centres.codes, centres.planes
    for i in range(len(lowest)):
        sums = splat(np.int32(0), GROUP)
        for plane in range((first + i) * planes, (first + i + 1) * planes):
            ahead = codes[min(plane + 2, len(codes) - 1)]
            sums += sums + convert(table_sums(codes[plane], entries, ahead), np.int32)
        store(view(scores, np.int32), GROUP * i, sums)
    at_origin = 0.0 if centres.inner else -centre_distance(y, y[: centres.dims], True) / 2
    for i in range(len(lowest)):
        middle = centres.middles[first + i]
        lowest[i] = centre_distance(y, middle, centres.inner) if len(middle) else at_origin
    origin = origin_of(step, centres.dims) * ((1 << planes) - 1)
    for i in range(len(lowest)):
        products, at = to_float(load(view(scores, np.int32), GROUP * i, GROUP)) * step + origin, GROUP * (first + i)
        lanes = products * load(centres.scales, at, GROUP) + load(centres.offsets, at, GROUP) + lowest[i]
        store(scores, GROUP * i, minimum(lanes, NEVER))
        lowest[i] = least(minimum(lanes, NEVER))


@inline
def score_exactly(centres: Centres, group: int, y: Floats, scores: Floats) -> None:
    for i in range(GROUP):
        scores[i] = centres.penalties[GROUP * group + i] + centre_distance(y, centres.whole[GROUP * group + i], False)
