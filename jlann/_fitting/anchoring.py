"""The buckets of rounded rows. Those are their codebook's centres, so that a row's first plane is its code."""

from dataclasses import replace

import numpy as np

from jlann._base.threads import Advance
from jlann._fitting import rounding
from jlann._fitting.bucketing import local_flags
from jlann._fitting.codebooks import MUCH_NEARER
from jlann._fitting.options import Options
from jlann._fitting.passes import Passes
from jlann._stages.bucket.bands import ONE_BAND
from jlann._stages.common.storage import ROUNDED, Store
from jlann._stages.state.model import Model


def is_anchored(options: Options, vectors: Store) -> bool:
    """Other options call for codes of their own, which are made from the rounded rows as from any others."""
    return vectors.format == ROUNDED and options.has_default_codes


def anchored_buckets(
    rows: Passes, dims: int, training: np.ndarray, is_merge: bool, advance: Advance
) -> tuple[Model, np.ndarray]:
    """In a merge, a row that was rounded before its kind had a centre moves to the bucket of a much nearer one."""
    codebook, buckets = rows.vectors.codebook, rounding.centres_of_rows(rows.vectors)
    clusters = rounding.clusters_of(codebook)

    def squares(projected: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return np.square(projected - clusters.centres[labels[:, 0]]).sum(axis=1)

    def move(at: slice, _: np.ndarray, projected: np.ndarray) -> None:
        nearest = clusters.assign(projected)
        moves = squares(projected, nearest) < MUCH_NEARER * squares(projected, buckets[at])
        buckets[at][moves] = nearest[moves]

    if is_merge:
        rows.run(move, None, advance)
    labels = buckets[some := np.sort(training)]
    found = np.concatenate(rows.run(lambda at, _, projected: squares(projected, labels[at]), some))
    sizes, sums = (np.bincount(labels[:, 0], weights, len(codebook.centres)) for weights in (None, found))
    spreads = np.where(sizes, sums / np.maximum(sizes, 1), np.median(found)).astype(np.float32)
    local = local_flags(rows.space.frame, codebook.centres, spreads)
    model = Model.fitted(rows.space, codebook.centres, codebook.parents, spreads, local, dims, 1, ONE_BAND)
    return replace(model, is_anchored=True), buckets
