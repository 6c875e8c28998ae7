"""Making a model's buckets, and finding every row's."""

import numpy as np

from jlann._base import memory
from jlann._base.threads import Advance
from jlann._calibration.sample import Sample
from jlann._fitting.design import Design
from jlann._fitting.passes import InOrder, Passes
from jlann._fitting.trimming import trim
from jlann._stages.bucket.bands import BandedClusters, lengths
from jlann._stages.bucket.cluster import Clusters, Means, add_by_label, add_squares_by_label, router_order
from jlann._stages.common.metric import IP
from jlann._stages.project.frame import Frame
from jlann._stages.scan.blocks import BLOCK
from jlann._stages.state.model import Model, simhash_keys

_SEEDS, _BATCH = 4, 10  # rows for each bucket: to place the first hyperplanes, and in each round of Lloyd's algorithm
_ROUNDS = 3, 10  # the fewest and the most; between them, as many as see each row once
_TRAINING_SHORTLIST = 3
# Spreads, against their centres' squared lengths, below which rounding would be a bucket's largest error:
_LOCAL = 0.01  # that of the query's tables; tables of its own cost a visit about two blocks' time
_FINE = 1e-5  # that of float16 centres; float32 ones are twice as much to read
_BAND_EDGES = (0.55, 0.8, 0.92, 0.975)  # as shares of the rows


def simhash_buckets(rows: Passes, design: Design, advance: Advance) -> tuple[Model, np.ndarray]:
    key_bits = design.buckets.bit_length() - 1
    found = rows.run(
        lambda _, w, y: (simhash_keys(y, key_bits), np.einsum("ij,ij->", w, w, dtype=np.float64)), None, advance
    )
    spread = np.array([sum(square for _, square in found) / len(rows.vectors)], np.float32)
    return Model.simhash(rows.space, key_bits, spread), np.concatenate([keys for keys, _ in found])


def fitted_buckets(
    rows: Passes,
    design: Design,
    training: np.ndarray,
    held_out: np.ndarray,
    sample: Sample,
    rng: np.random.Generator,
    advance: Advance,
) -> tuple[Model, np.ndarray]:
    """Cluster training rows in the JL space, file every row twice, and centre each bucket on its rows."""
    edges, bands = _bands(rows, design, training, sample)
    frame, dims = rows.space.frame, design.route_dims
    banded = BandedClusters(edges, [fit_clusters(rows, *band, dims, frame.metric == IP, rng) for band in bands])
    count = sum(len(band.centres) for band in banded.clusters)
    buckets, held = np.empty((len(rows.vectors), 2), np.int32), np.zeros(len(rows.vectors), bool)
    held[held_out] = True
    # Held-out rows are summed in a spare bucket, so that they move no centre.
    sums, squares, in_order = np.zeros((count + 1, len(frame.mean))), np.zeros(count + 1), InOrder()

    def file(at: slice, working: np.ndarray, projected: np.ndarray) -> None:
        buckets[at] = banded.assign(frame, working, projected, 2)
        labels = np.where(held[at], np.int32(count), buckets[at, 0])

        def count_in() -> None:
            add_by_label(working, labels, sums)
            add_squares_by_label(working, labels, squares)

        in_order.run(at, count_in)

    rows.run(file, None, advance)
    sizes = np.maximum(np.bincount(buckets[~held, 0], minlength=count), 1)
    centres = sums[:count] / sizes[:, None]
    spreads = np.maximum(squares[:count] / sizes - _squares(centres), 0).astype(np.float32)
    if frame.metric != IP:
        trim(rows, training, buckets[:, 0], centres, spreads)
    local, centres = local_flags(frame, centres, spreads), narrowed_centres(centres, spreads, sizes > BLOCK)
    model = Model.fitted(rows.space, centres, banded.firsts, spreads, local, design.route_dims, 2, banded.bands)
    return model.with_anti_sparse_codes(), buckets


def local_flags(frame: Frame, centres: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    return ((spreads < _LOCAL * _squares(centres)) & (frame.metric != IP)).astype(np.uint8)


def narrowed_centres(centres: np.ndarray, spreads: np.ndarray, matter: np.ndarray) -> np.ndarray:
    """As float16, unless that is too coarse for one of those that matter."""
    squares = _squares(centres)
    is_coarse = (spreads < _FINE * squares) | (squares > 65504**2)
    return centres.astype(np.float32) if (is_coarse & matter).any() else memory.halves(centres)


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows, dtype=np.float64)


def _bands(
    rows: Passes, design: Design, training: np.ndarray, sample: Sample
) -> tuple[np.ndarray, list[tuple[np.ndarray, int]]]:
    """The bands' edges, and for each its training rows and number of buckets: more where more answers lie."""
    one = np.zeros(0), [(training, design.buckets)]
    if rows.space.frame.metric != IP:
        return one
    own, answers = (
        np.concatenate(rows.run_working(lambda _, working: lengths(rows.space.frame, working), some))
        for some in (training, sample.rows[:, :10].ravel())
    )
    edges = np.quantile(own.astype(np.float64), _BAND_EDGES)
    bands = edges.searchsorted(own)
    sizes = np.bincount(bands, minlength=len(edges) + 1)
    if np.median(answers) <= edges[1] or sizes.min() < 8:
        return one
    wanted = np.bincount(edges.searchsorted(answers), minlength=len(sizes)) / len(answers) + 0.02
    weights = np.sqrt(sizes * wanted)
    counts = np.clip(design.buckets * weights / weights.sum(), 1, sizes // 24 + 1).astype(int)
    return edges, [(training[bands == band], count) for band, count in enumerate(counts.tolist())]


def fit_clusters(
    rows: Passes, training: np.ndarray, count: int, dims: int, by_direction: bool, rng: np.random.Generator
) -> Clusters:
    """About `count`, in the first `dims` projected coordinates. The training rows are in random order."""
    some = training[: _SEEDS * count]
    seeds = memory.zeros((len(some), dims), np.float32)
    rows.run(lambda at, _, projected: np.copyto(seeds[at], projected[:, :dims]), some)
    means = Means(seeds, count, rng)
    size = min(_BATCH * count, len(training))
    for turn in range(rounds := np.clip(round(len(training) / size), *_ROUNDS)):
        if 0 < turn < rounds - 1:
            means.balance(rng)
        batch = training.take(len(some) + turn * size + np.arange(size), mode="wrap")
        _train(means, Clusters.of(*means.grouped(rng), by_direction), rows, np.sort(batch))
    order, firsts = router_order(centres := means.survivors(), rng)
    return Clusters.of(centres[order], firsts, by_direction)


def _train(means: Means, clusters: Clusters, rows: Passes, batch: np.ndarray) -> None:
    """One round of Lloyd's algorithm."""
    in_order = InOrder()

    def count_in(at: slice, _: np.ndarray, projected: np.ndarray) -> None:
        labels = clusters.assign(projected, shortlist=_TRAINING_SHORTLIST)[:, 0]
        in_order.run(at, lambda: means.add(projected, labels))

    means.fade()
    rows.run(count_in, batch)
