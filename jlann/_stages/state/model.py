"""All that an index has learnt from its data: the frame, the projection and the buckets."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jlann._base.lazy import lazy
from jlann._simd import HalfRows, Struct
from jlann._stages.bucket.bands import ONE_BAND, Bands, Filer
from jlann._stages.bucket.cluster import Clusters
from jlann._stages.bucket.route import Router
from jlann._stages.common.metric import IP
from jlann._stages.project.frame import Frame
from jlann._stages.project.rotation import Projector, sketch

if TYPE_CHECKING:
    from jlann.projections import Projection

WIDE_PENALTY = 0.35  # the share of a bucket's spread that counts against it in routing
IP_BONUS = 0.12  # under ip, how much of a bucket's radius its best point is expected to have along the query


class Space(Struct):
    """From a stored vector or a query to its working and projected forms."""

    frame: Frame
    projector: Projector
    sketcher: "Projection | None"  # for sparse rows

    def dense(self, rows: Any) -> np.ndarray:
        return sketch(self.sketcher, rows) if self.sketcher else rows

    def apply(self, rows: Any, as_queries: bool = False) -> tuple[np.ndarray, np.ndarray]:
        working = self.frame.apply(self.dense(rows), as_queries)
        return working, self.projector.apply(working)


class Model(Struct):
    space: Space
    router: Router
    centres: HalfRows  # in the working space. SimHash buckets share one centre, the origin.
    noise: float
    spreads: np.ndarray  # each centre's mean squared distance from its points
    copies: int  # the number of buckets that a point is filed in
    bands: Bands

    @staticmethod
    def fitted(space: Space, centres: np.ndarray, spreads: np.ndarray, dims: int, copies: int, bands: Bands) -> "Model":
        """Routing looks at the first `dims` projected coordinates, stretched to make up for the others."""
        low = space.projector.apply(centres.astype(np.float32))[:, :dims]
        stretch = max(1.0, space.projector.reduce_to / dims)
        if space.frame.metric == IP:
            router = Router.fitted(stretch * low, -2 * IP_BONUS * np.sqrt(spreads), planes=2, near=False)
        else:
            bias = stretch * np.einsum("ij,ij->i", low, low) + WIDE_PENALTY * spreads
            router = Router.fitted(stretch * low, bias, planes=2)
        return Model(space, router, centres.view(np.uint16), space.projector.noise, spreads, copies, bands)

    @staticmethod
    def simhash(space: Space, key_bits: int, spreads: np.ndarray) -> "Model":
        origin = np.zeros((1, len(space.frame.mean)), np.uint16)
        return Model(space, Router.simhash(key_bits), origin, 0.0, spreads, 1, ONE_BAND)

    def with_one_copy(self) -> "Model":
        return replace(self, copies=1)

    @lazy
    def projected_centres(self) -> np.ndarray:
        return self.space.projector.apply(self.centres.view(np.float16).astype(np.float32))

    @lazy
    def _filer(self) -> Filer:
        centres = np.split(self.projected_centres[:, : self.router.centres.dims], self.bands.firsts)
        return Filer(self.bands.edges, [Clusters.of(some, self.space.frame.metric == IP) for some in centres])

    def buckets_of(self, working: np.ndarray, projected: np.ndarray) -> np.ndarray:
        """The `copies` buckets of each point."""
        if self.router.key_bits:
            return simhash_keys(projected, self.router.key_bits)
        return self._filer.file(self.space.frame, working, projected, self.copies)


def simhash_keys(projected: np.ndarray, key_bits: int) -> np.ndarray:
    signs = np.packbits(projected[:, :32] > 0, axis=1, bitorder="little")
    return signs.view(np.int32) & ((1 << key_bits) - 1)
