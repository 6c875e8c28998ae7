"""Building the stages for a store of vectors."""

import threading
from typing import Any, NamedTuple

import numpy as np

from jlann._base import memory
from jlann._base.progress import progress_bar
from jlann._calibration.calibrate import Calibration
from jlann._calibration.coverage import Walks
from jlann._calibration.effort import Ladders, Prices
from jlann._calibration.sample import SAMPLE, Sample, sample_size
from jlann._fitting.bucketing import fitted_buckets, simhash_buckets
from jlann._fitting.design import SKETCH_DIM, Design, choose
from jlann._fitting.ingest import chunk_rows, in_form_of
from jlann._fitting.options import Options
from jlann._fitting.passes import Advance, Passes
from jlann._stages.common import bitmap
from jlann._stages.common.storage import SPARSE, Store
from jlann._stages.project.frame import Frame
from jlann._stages.project.rotation import Projector, draw_signs, sketch
from jlann._stages.scan.blocks import BLOCK
from jlann._stages.scan.codes import encode
from jlann._stages.scan.lists import Lists
from jlann._stages.state.model import Model, Space

SMALLEST = 1000  # fewer rows are searched exactly
_WORTH_A_COPY = 0.85  # a second bucket doubles the codes, so it must bring a query's cost below this share


class Fitted(NamedTuple):
    model: Model
    lists: Lists
    ladders: Ladders
    rows: int  # how many it was fitted to
    surprise: float = 0.0  # see `encode`: summed over the rows added since
    drifted: bool = False  # whether those rows call for a refit


def fit(vectors: Store, options: Options, queries: Store | None, threads: int | None, progress: bool) -> Fitted:
    """Calibrated to `queries`, or else to rows that are kept out of the training."""
    rng, count = np.random.default_rng(options.seed), len(vectors)
    shuffled = rng.choice(count, min(count, 1 << 21), replace=False)

    with progress_bar(progress, "sampling neighbours", sample_size(vectors)):
        sketcher = _construction(options, options.reduce_to or SKETCH_DIM, rng) if vectors.format == SPARSE else None
        some = vectors.take(shuffled[::-1][: SAMPLE if sketcher else min(2 * SAMPLE, 16 * chunk_rows(options.dim))])
        frame = Frame.fit(options.metric_code, sketch(sketcher, some) if sketcher else some, centred=not sketcher)
        if queries:
            asked = in_form_of(vectors, queries.take(np.arange(len(queries))))
            sample = Sample.of_queries(asked, vectors, bitmap.EMPTY, frame, threads)
        else:
            sample = Sample.of_rows(shuffled[: sample_size(vectors)], vectors, frame, rng, threads)
    training = shuffled[~sample.held_out(count)[shuffled]]
    design = choose(options, vectors, frame, sample)
    space = Space(frame, _projector(options, frame.dim, design, bool(sketcher), rng), sketcher)

    with progress_bar(progress, "bucketing", count) as advance:
        rows = Passes(vectors, space, threads)
        if options.buckets == "simhash":
            model, buckets = simhash_buckets(rows, design, advance)
        else:
            model, buckets = fitted_buckets(rows, design, training, sample, rng, advance)
        walks = Walks(model, sample.queries, sample.distances, buckets[sample.rows], _blocks(buckets, model), threads)
        if model.copies == 2 and not _second_bucket_pays(walks, Prices.of_model(model, vectors)):
            model, buckets = model.with_one_copy(), np.ascontiguousarray(buckets[:, :1])

    with progress_bar(progress, "encoding", count) as advance:
        lists = _encode_all(rows, model, buckets, advance)
    with progress_bar(progress, "calibrating", len(sample.skip)):
        ladders = Calibration(model, lists, vectors, bitmap.EMPTY, sample, walks, threads).ladders()
    return Fitted(model, lists, ladders, count)


def recalibrated(
    fitted: Fitted, vectors: Store, options: Options, dead: np.ndarray, queries: Any, threads: int | None
) -> Fitted:
    model, lists = fitted.model, fitted.lists
    sample = Sample.of_queries(queries, vectors, dead, model.space.frame, threads)
    wanted, places = np.unique(sample.rows, return_inverse=True)
    homes = np.concatenate(Passes(vectors, model.space, threads).run(lambda _, w, y: model.buckets_of(w, y), wanted))
    sizes = np.tile(lists.sizes() / BLOCK + 0.5, (model.copies, 1))
    walks = Walks(model, sample.queries, sample.distances, homes[places.reshape(sample.rows.shape)], sizes, threads)
    return fitted._replace(ladders=Calibration(model, lists, vectors, dead, sample, walks, threads).ladders())


def _construction(options: Options, reduce_to: int, rng: np.random.Generator) -> Any:
    from jlann.projections import make

    name = "sparse-block" if options.projection == "auto" else options.projection
    return make(name, options.dim, reduce_to=reduce_to, seed=int(rng.integers(2**63)))


def _projector(options: Options, dim: int, design: Design, sketched: bool, rng: np.random.Generator) -> Projector:
    size = design.reduce_to
    if options.projection == "auto":  # SimHash's bits must be nearer to independent than the fitted estimate needs
        return Projector.of(size, draw_signs(dim, size, 2 if options.buckets == "simhash" else 1.5, rng))
    no_rounds = np.zeros((0, memory.round_up(dim, 64)), np.int8)
    return Projector.of(size, no_rounds, None if sketched else _construction(options, size, rng))


def _blocks(buckets: np.ndarray, model: Model) -> np.ndarray:
    """The blocks of each bucket with one copy of each row, and with two."""
    sizes = np.cumsum([np.bincount(column, minlength=model.router.count) for column in buckets.T], axis=0)
    return -(-sizes // BLOCK)


def _second_bucket_pays(walks: Walks, prices: Prices) -> bool:
    one, two = (
        walks.typical_cost(copies, walks.haste(copies, prices), prices) + 30 * prices.rerank for copies in (1, 2)
    )
    return two < _WORTH_A_COPY * one


def _encode_all(rows: Passes, model: Model, buckets: np.ndarray, advance: Advance) -> Lists:
    lists, slots = Lists.laid_out(buckets, model.router.count, model.space.projector.bits)
    lock = threading.Lock()  # two codes share each byte

    def file(at: slice, working: np.ndarray, projected: np.ndarray) -> None:
        codes, _ = encode(model, working, projected, buckets[at])
        with lock:
            lists.packed.put(slots[at], codes, np.arange(at.start, at.stop, dtype=np.int32).repeat(model.copies))

    rows.run(file, None, advance)
    return lists
