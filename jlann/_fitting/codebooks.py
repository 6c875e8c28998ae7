"""Fitting the centres that small storage rounds its rows against.

A rounded row needs its centre for good. So an index that grows keeps its centres, and gains others for later rows.
"""

import math

import numpy as np

from jlann._base import memory
from jlann._fitting import rounding
from jlann._fitting.bucketing import fit_clusters, narrowed_centres
from jlann._fitting.budget import LARGEST_BUCKET, code_bytes
from jlann._fitting.options import Options
from jlann._fitting.passes import Passes
from jlann._stages.bucket.cluster import Clusters, router_order
from jlann._stages.bucket.route import NO_PARENTS
from jlann._stages.common.rounded import PLANES, Codebook
from jlann._stages.common.storage import Store
from jlann._stages.project.frame import Frame
from jlann._stages.project.rotation import Projector, draw_signs
from jlann._stages.scan.blocks import BLOCK
from jlann._stages.state.model import Space

_OVERHEAD = 9  # bytes a row, for the centres and for the half-empty block that ends each bucket
_SMALL = 20_000  # rows: fewer may take as much in all, since they keep their centres however the index grows
_FINENESS = 3, 4.5  # centres over the square root of the rows; and in an index that grows, whose first ones are poor
_TRAINING = 40, 100_000  # rows for each centre, and in all, whichever is more
_AHEAD = 1.2  # a merge fits centres for this many times its rows: the next comes at 1.4
MUCH_NEARER = 0.5  # a squared distance from a centre, against that from another


def centre_count(rows: int, dim: int, fineness: float = _FINENESS[0]) -> int:
    width = memory.round_up(dim, 64)
    bucket = 2 * width + 10 + BLOCK / 2 * code_bytes(width)
    affordable = int(max(rows, _SMALL) * _OVERHEAD / bucket)
    return min(max(round(fineness * math.sqrt(rows)), rows // LARGEST_BUCKET), affordable)


def training_rows(count: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """Which of so many rows to fit centres to, in order."""
    wanted = min(max(_TRAINING[0] * centre_count(count, dim), _TRAINING[1]), count)
    return np.sort(rng.choice(count, wanted, replace=False, shuffle=False))


def first_codebook(sample: Store, count: int, options: Options, threads: int | None) -> Codebook:
    """For `count` rows that are like the sample."""
    rng = np.random.default_rng(options.seed)
    training = rng.permutation(len(sample))
    frame = Frame.fit(options.metric_code, sample.take(training[:2000]))
    signs = draw_signs(len(frame.mean), len(frame.mean), 1.5, rng)
    rows = Passes(sample, Space(frame, Projector.of(len(frame.mean), signs), None), threads)
    clusters = fit_clusters(rows, training, centre_count(count, options.dim), len(frame.mean), False, rng)
    centres = _centres_of(clusters, rows, training)
    names = np.arange(len(centres), dtype=np.int32)
    return Codebook.of(PLANES[options.storage], frame, signs, centres, clusters.router.firsts, names)


def _centres_of(clusters: Clusters, rows: Passes, training: np.ndarray) -> np.ndarray:
    centres = rows.space.projector.undo(clusters.centres)
    centres[:, rows.space.frame.dim :] = 0
    labels, squares = _nearest(clusters, rows, np.sort(training[: 8 * len(centres)]))
    sizes = np.bincount(labels, minlength=len(centres))
    return narrowed_centres(centres, np.bincount(labels, squares, len(centres)) / np.maximum(sizes, 1), sizes > 1)


def _nearest(clusters: Clusters, rows: Passes, some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each of these rows' centre, and its squared distance."""

    def find(_: slice, __: np.ndarray, projected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        labels = clusters.assign(projected)[:, 0]
        return labels, np.square(projected - clusters.centres[labels]).sum(axis=1)

    labels, squares = map(np.concatenate, zip(*rows.run(find, some), strict=True))
    return labels, squares


def without_unused_centres(vectors: Store) -> Store:
    """Such a centre may be all that is left of a removed row."""
    used = np.zeros(len(vectors.codebook.centres), bool)
    used[rounding.centres_of_rows(vectors)] = True
    old, before = vectors.codebook, np.concatenate([[0], used.cumsum()]).astype(np.int32)
    parents = np.unique(before[old.parents]) if len(old.parents) else NO_PARENTS
    codebook = Codebook.of(
        old.planes, old.frame, old.rotation.signs, old.centres[used], parents, np.arange(before[-1], dtype=np.int32)
    )
    return rounding.renumbered(vectors, codebook, np.where(used, before[:-1], 0))


def with_more_centres(vectors: Store, sample: Store, count: int, seed: int, threads: int | None) -> Store:
    """The same rows, with a codebook that is ready for `count` and more, which will be like those of the sample.

    The sample is clustered afresh, and the clusters that bring its rows the most are added: as many as the codebook
    lacks, and all that are much nearer to their rows than the old centres are.
    """
    old, rng = vectors.codebook, np.random.default_rng(seed)
    wanted, rows = (
        centre_count(round(_AHEAD * count), vectors.dim, _FINENESS[1]),
        Passes(sample, space_of(old), threads),
    )
    training = rng.permutation(some := training_rows(len(sample), sample.dim, rng))
    fresh = fit_clusters(rows, training, min(wanted, len(training) // 8), len(old.frame.mean), False, rng)
    (labels, near), (_, far) = (_nearest(clusters, rows, some) for clusters in (fresh, rounding.clusters_of(old)))
    near, far = (np.bincount(labels, squares, len(fresh.centres)) for squares in (near, far))
    chosen = near < MUCH_NEARER * far
    chosen[np.argsort(near - far)[: max(wanted - len(old.centres), 0)]] = True
    if not (chosen := chosen & (near < far)).any():
        return vectors
    centres = np.concatenate([old.centres, _centres_of(fresh, rows, training)[chosen]])
    order, parents = router_order(old.rotation.apply(centres.astype(np.float32)), rng)
    names = np.concatenate([old.names, np.arange(len(old.names), len(centres), dtype=np.int32)])
    codebook = Codebook.of(old.planes, old.frame, old.rotation.signs, centres[order], parents, names[order])
    return rounding.renumbered(vectors, codebook, np.argsort(order).astype(np.int32))


def space_of(codebook: Codebook) -> Space:
    return Space(codebook.frame, codebook.rotation, None)
