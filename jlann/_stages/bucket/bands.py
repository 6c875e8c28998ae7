"""Bands of length. The largest inner products often come from the few longest vectors, so under ip those get buckets
of their own, which a query can scan without the many short vectors that point the same way."""

from typing import NamedTuple

import numpy as np

from jlann._stages.bucket.cluster import Clusters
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

    def assign(self, frame: Frame, working: np.ndarray, projected: np.ndarray, copies: int) -> np.ndarray:
        if not len(self.edges):
            return self.clusters[0].assign(projected, copies)
        buckets, first = np.empty((len(working), copies), np.int32), 0
        bands = self.edges.searchsorted(lengths(frame, working))
        for band, clusters in enumerate(self.clusters):
            buckets[bands == band] = first + clusters.assign(projected[bands == band], copies)
            first += len(clusters.centres)
        return buckets
