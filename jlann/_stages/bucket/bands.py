"""Bands of length. The largest inner products often come from the few longest vectors, so under ip those get buckets
of their own, which a query can scan without the many short vectors that point the same way."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jlann._stages.bucket.centres import GROUP
from jlann._stages.bucket.cluster import Clusters
from jlann._stages.bucket.route import NO_PARENTS
from jlann._stages.project.frame import Frame


class Bands(NamedTuple):
    edges: np.ndarray  # the lengths at which the second and later bands begin
    firsts: np.ndarray  # their first buckets


ONE_BAND = Bands(np.zeros(0), np.zeros(0, np.int64))


def lengths(frame: Frame, working: np.ndarray) -> np.ndarray:
    """Of the vectors behind these working vectors, in the working scale."""
    moved = working + (frame.mean * frame.scale).astype(np.float32)
    return np.sqrt(np.einsum("ij,ij->i", moved, moved))


class BandedClusters(NamedTuple):
    """Finds points' buckets among the clusters of their own bands."""

    edges: np.ndarray
    clusters: list[Clusters]

    @property
    def bands(self) -> Bands:
        return Bands(self.edges, np.cumsum([len(band.centres) for band in self.clusters], dtype=np.int64)[:-1])

    @property
    def firsts(self) -> np.ndarray:
        """Those of a router for all the bands. If any has parents, the groups of the others count as parents too."""
        if not any(len(band.router.firsts) for band in self.clusters):
            return NO_PARENTS
        starts = np.cumsum([0] + [len(band.centres) for band in self.clusters])
        own = [
            band.router.firsts[:-1] if len(band.router.firsts) else np.arange(0, len(band.centres), GROUP)
            for band in self.clusters
        ]
        return np.concatenate([*map(np.add, own, starts), starts[-1:]]).astype(np.int32)

    @staticmethod
    def of(centres: np.ndarray, firsts: np.ndarray, bands: Bands, by_direction: bool) -> "BandedClusters":
        clusters = [
            Clusters.of(centres[start:stop], firsts[(start <= firsts) & (firsts <= stop)] - start, by_direction)
            for start, stop in pairwise([0, *bands.firsts.tolist(), len(centres)])
        ]
        return BandedClusters(bands.edges, clusters)

    def assign(self, frame: Frame, working: np.ndarray, projected: np.ndarray, copies: int) -> np.ndarray:
        if not len(self.edges):
            return self.clusters[0].assign(projected, copies)
        buckets, first = np.empty((len(working), copies), np.int32), 0
        bands = self.edges.searchsorted(lengths(frame, working))
        for band, clusters in enumerate(self.clusters):
            buckets[bands == band] = first + clusters.assign(projected[bands == band], copies)
            first += len(clusters.centres)
        return buckets
