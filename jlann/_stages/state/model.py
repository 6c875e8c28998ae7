"""All that an index has learnt from its data: the frame, the projection and the buckets."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jlann._base import memory
from jlann._base.lazy import lazy
from jlann._simd import Bytes, FloatRows, Floats, HalfRows, Struct, inline, prefetch
from jlann._stages.bucket.bands import ONE_BAND, BandedClusters, Bands
from jlann._stages.bucket.distance import centre_distance
from jlann._stages.bucket.route import Router
from jlann._stages.common.metric import IP
from jlann._stages.project.frame import Frame, is_own_code
from jlann._stages.project.rotation import Projector, sketch
from jlann._stages.scan.anti_sparse import variance_share

if TYPE_CHECKING:
    from jlann.projections import Projection

WIDE_PENALTY = 0.35  # the share of a bucket's spread that counts against it in routing
IP_BONUS = 0.12  # under ip, how much of a bucket's radius its best point is expected to have along the query


class Space(Struct):
    """From a stored vector or a query to its working and projected forms."""

    frame: Frame
    projector: Projector
    sketcher: "Projection | None"  # for sparse rows

    @property
    def code_bits(self) -> int:
        return len(self.frame.mean) if is_own_code(self.frame) else self.projector.bits

    def dense(self, rows: Any) -> np.ndarray:
        return sketch(self.sketcher, rows) if self.sketcher else rows

    def apply(self, rows: Any, as_queries: bool = False) -> tuple[np.ndarray, np.ndarray]:
        working = self.frame.apply(self.dense(rows), as_queries)
        return working, self.projector.apply(working)


class Model(Struct):
    space: Space
    router: Router
    centres: HalfRows  # in the working space. SimHash buckets share one centre, the origin.
    fine_centres: FloatRows  # the same in float32, in place of those, if some bucket is too tight for float16
    projected_centres: FloatRows
    local: Bytes  # flags for the buckets that are scanned with tables of their own: see `scan.fitted`
    sign_error: float  # the projector's, or less with anti-sparse codes
    spreads: Floats  # each centre's mean squared distance from its points
    copies: int  # the number of buckets that a point is filed in
    bands: Bands
    is_anchored: bool = False  # whether the centres are those of rounded rows, which go to the nearest even under ip
    is_anti_sparse: bool = False  # whether the codes are: see `scan.anti_sparse`
    is_paged: bool = False  # whether the vectors are expected to be on disk, so that a search reads them seldom

    @staticmethod
    def fitted(
        space: Space,
        centres: np.ndarray,
        firsts: np.ndarray,
        spreads: np.ndarray,
        local: np.ndarray,
        dims: int,
        copies: int,
        bands: Bands,
    ) -> "Model":
        """`centres` are float16 or float32. Routing looks at the first `dims` projected coordinates."""
        projected = memory.aligned(space.projector.apply(centres.astype(np.float32)))
        local = np.zeros_like(local) if is_own_code(space.frame) else local
        stretch = max(1.0, space.projector.reduce_to / dims)  # makes up for the other coordinates
        inner = space.frame.metric == IP
        penalties = -2 * IP_BONUS * np.sqrt(spreads) if inner else WIDE_PENALTY * spreads
        router = Router.of(projected[:, :dims], firsts, penalties / stretch, 2, inner, stretch)
        halves, floats = (centres, centres[:0]) if centres.dtype == np.float16 else (centres[:0], centres)
        halves, floats = memory.aligned(halves, np.float16).view(np.uint16), memory.aligned(floats, np.float32)
        return Model(
            space, router, halves, floats, projected, local, space.projector.sign_error, spreads, copies, bands
        )

    @staticmethod
    def simhash(space: Space, key_bits: int, spreads: np.ndarray) -> "Model":
        origin, projected = np.zeros((1, len(space.frame.mean)), np.uint16), np.zeros((1, space.projector.bits), "f4")
        router, local = Router.simhash(key_bits), np.zeros(1, np.uint8)
        return Model(space, router, origin, projected[:0], projected, local, 0.0, spreads, 1, ONE_BAND)

    @property
    def stored_centres(self) -> np.ndarray:
        return self.fine_centres if len(self.fine_centres) else self.centres.view(np.float16)

    def with_one_copy(self) -> "Model":
        return replace(self, copies=1)

    def with_anti_sparse_codes(self) -> "Model":
        """If its projection has room to spare, and can be undone."""
        projector, dim = self.space.projector, self.space.frame.dim
        if projector.construction or not dim < projector.reduce_to == projector.signs.shape[1]:
            return self
        share = variance_share(dim, projector.bits)
        return replace(self, is_anti_sparse=True, sign_error=projector.sign_error * math.sqrt(share))

    @lazy
    def at_origin(self) -> "Model":
        """For making codes alone: with one centre, the origin."""
        return replace(
            Model.simhash(self.space, 0, self.spreads), router=self.router, is_anti_sparse=self.is_anti_sparse
        )

    @lazy
    def _assigner(self) -> BandedClusters:
        centres = self.projected_centres[:, : self.router.centres.dims]
        by_direction = self.space.frame.metric == IP and not self.is_anchored
        return BandedClusters.of(centres, self.router.firsts, self.bands, by_direction)

    def buckets_of(self, working: np.ndarray, projected: np.ndarray) -> np.ndarray:
        """The `copies` buckets of each point."""
        if self.router.key_bits:
            return simhash_keys(projected, self.router.key_bits)
        return self._assigner.assign(self.space.frame, working, projected, self.copies)


@inline
def to_centre(model: Model, w: Floats, bucket: int, inner: bool) -> float:
    """‖w − centre‖², or −2⟨w, centre⟩ if `inner`."""
    if len(model.fine_centres):
        return centre_distance(w, model.fine_centres[bucket], inner)
    return centre_distance(w, model.centres[bucket], inner)


@inline
def fetch_centre(model: Model, bucket: int) -> None:
    if bucket < len(model.centres):
        for at in range(0, model.centres.shape[1], 32):
            prefetch(model.centres[bucket], at)


def simhash_keys(projected: np.ndarray, key_bits: int) -> np.ndarray:
    signs = np.packbits(projected[:, :32] > 0, axis=1, bitorder="little")
    return signs.view(np.int32) & ((1 << key_bits) - 1)
