"""k-means in a JL space, with the index's own clustering."""

import math
from typing import Any

import numpy as np

from jlann._base import inputs, memory
from jlann._base.threads import map_chunks
from jlann._fitting.options import MAX_REDUCE_TO
from jlann._fitting.passes import chunk_rows
from jlann._stages.bucket.cluster import Clusters, Means, add_by_label
from jlann._stages.common.metric import L2
from jlann._stages.project.frame import Frame
from jlann._stages.project.rotation import Projector, draw_signs, sketch
from jlann._stages.state.model import Space

_MOST_ROUNDS = 50
_SHORTLIST = 3  # centres that each point is measured against exactly
_CONVERGED = 0.003  # the share of points that may still change cluster in the last round


def kmeans(x: Any, k: int, *, reduce_to: int | None = None, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Cluster rows, dense or scipy.sparse, and return `(centres, labels)`.

    Lloyd's algorithm runs on a JL projection of the rows to `reduce_to` dimensions (by default 32 · log₂ k, within 128
    to 512), seeded by SimHash splits. A projection that keeps distances within 1 ± ε keeps every clustering's cost
    within about that too. Each centre is the mean of its rows in the original space, and none is empty.
    Rows are labelled in the projection, so one near a border may not have the label of its nearest centre.
    """
    rows, _ = inputs.as_rows(x)
    count, dim = rows.shape
    k, rng = inputs.integer("k", k, 1, max(count, 1)), np.random.default_rng(inputs.integer("seed", seed, 0))
    if not count:
        raise ValueError("there are no rows to cluster")
    if reduce_to is None:
        reduce_to = min(memory.round_up(dim, 64), max(128, min(512, 32 * math.ceil(math.log2(k)))))
    order = rng.permutation(count)
    points = _projected(rows, order, inputs.integer("reduce_to", reduce_to, 1, MAX_REDUCE_TO), rng)
    labels = np.empty(count, np.int32)
    labels[order] = _lloyd(points, k, rng)
    return _centres(rows, labels, k), labels.astype(np.int64)


def _projected(rows: Any, order: np.ndarray, reduce_to: int, rng: np.random.Generator) -> np.ndarray:
    sketcher, some = None, rows[order[: min(2000, 16 * chunk_rows(rows.shape[1]))]]
    if inputs.is_sparse(rows):
        from jlann.projections import make

        sketcher = make("sparse-block", rows.shape[1], reduce_to=reduce_to, seed=int(rng.integers(2**63)))
        some = sketch(sketcher, some)
    frame = Frame.fit(L2, some)
    space = Space(frame, Projector.of(reduce_to, draw_signs(frame.dim, reduce_to, 1.5, rng)), sketcher)
    points = np.empty((len(order), space.projector.bits), np.float32)

    def project(start: int, stop: int) -> None:
        points[start:stop] = space.apply(rows[order[start:stop]])[1]

    map_chunks(project, len(order), chunk_rows(frame.dim))
    return points


def _lloyd(points: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    centres, labels = Means(points, k, rng).centres(), np.full(len(points), -1, np.int32)
    for _ in range(_MOST_ROUNDS):
        before, labels = labels, _nearest(Clusters.of(centres), points)
        _fill_empty(points, centres, labels, k)
        if np.count_nonzero(labels != before) <= _CONVERGED * len(points):
            break
        centres = _centres(points, labels, k)
    return labels


def _nearest(clusters: Clusters, points: np.ndarray) -> np.ndarray:
    return np.concatenate(map_chunks(lambda a, b: clusters.assign(points[a:b], 1, _SHORTLIST)[:, 0], len(points), 2048))


def _fill_empty(points: np.ndarray, centres: np.ndarray, labels: np.ndarray, k: int) -> None:
    """Give each empty cluster one of the points that lie furthest from their centres."""
    sizes = np.bincount(labels, minlength=k)
    if sizes.all():
        return
    furthest = iter(np.argsort(-np.square(points - centres[labels]).sum(axis=1), kind="stable"))
    for label in np.flatnonzero(sizes == 0):
        point = next(point for point in furthest if sizes[labels[point]] > 1)
        sizes[labels[point]] -= 1
        labels[point] = label


def _centres(rows: Any, labels: np.ndarray, k: int) -> np.ndarray:
    sums = np.zeros((k, rows.shape[1]))
    if inputs.is_sparse(rows):
        np.add.at(sums, (np.repeat(labels, np.diff(rows.indptr)), rows.indices), rows.data)
    else:
        add_by_label(rows, labels, sums)
    return (sums / np.bincount(labels, minlength=k)[:, None]).astype(np.float32)
