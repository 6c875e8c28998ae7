"""Building the stages for a store of vectors."""

import math
import threading
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jlann._base import forks, memory
from jlann._base.progress import progress_bar
from jlann._base.threads import Advance
from jlann._calibration.calibrate import Calibrator
from jlann._calibration.coverage import Coverage
from jlann._calibration.prices import WORTH_ITS_BYTES, Prices
from jlann._calibration.sample import SAMPLE, Sample, Sampler, query_count, sample_size
from jlann._calibration.stages import Stages
from jlann._calibration.table import RecallTable, Settings
from jlann._fitting import rounding
from jlann._fitting.anchoring import anchored_buckets, is_anchored
from jlann._fitting.bucketing import fitted_buckets, simhash_buckets
from jlann._fitting.budget import Budget, code_bytes
from jlann._fitting.design import SKETCH_DIM, Design, choose
from jlann._fitting.ingest import in_form_of
from jlann._fitting.linking import link_all, links_may_pay, pilot_pays
from jlann._fitting.options import Options
from jlann._fitting.ordering import reordered
from jlann._fitting.passes import Passes, chunk_rows
from jlann._simd import compile_ahead
from jlann._stages.bucket.fingerprints import Fingerprints, hash_rows
from jlann._stages.bucket.outliers import Outliers, outlier_scores
from jlann._stages.common import bitmap
from jlann._stages.common.storage import ROUNDED, SPARSE, Store
from jlann._stages.link.graph import DEGREE, NO_GRAPH
from jlann._stages.project.frame import Frame
from jlann._stages.project.rotation import Projector, draw_signs, sketch
from jlann._stages.rerank.codes4 import NO_CODES4, Codes4, code4_width
from jlann._stages.scan.blocks import BLOCK
from jlann._stages.scan.codes import NO_SIGNS, encode
from jlann._stages.scan.lists import Lists
from jlann._stages.search import search, search_with_links
from jlann._stages.state.model import Model, Space

_FORESIGHT = 2  # buckets that a query visits, against those that it would need if it knew when to stop
_USUAL_RERANKS = 30
_ADDED_CAUTION = 0.6  # misses grow as about this power of the growth, in the smallest buckets, which suffer most


class Fitted(NamedTuple):
    stages: Stages
    by_buckets: Settings
    by_links: RecallTable | None
    rows: int  # how many it was fitted to

    def aim(self, recall: float, count: int) -> float:
        """The recall to look up, now that there are `count` rows. Added ones did not shape the centres, and so lie in
        less likely buckets than those that were calibrated on."""
        return 1 - (1 - recall) / round(count / self.rows, 1) ** _ADDED_CAUTION if count > self.rows else recall

    @property
    def model(self) -> Model:
        return self.stages.model

    @property
    def lists(self) -> Lists:
        return self.stages.lists


def fit(
    vectors: Store, options: Options, queries: Store | None, is_merge: bool, threads: int | None, progress: bool
) -> tuple[Fitted, Store, np.ndarray]:
    """Designed for `queries`, or else for queries made from rows that are kept out of the training.

    It takes over the vectors, and returns them in bucket order, with the row that has come to each place.
    """
    if vectors.mapped:
        memory.require_scratch(vectors.nbytes)
    fitted, buckets = _fit(vectors, options, queries, is_merge, threads, progress)
    order = np.argsort(buckets, kind="stable").astype(np.int32)
    del buckets
    stages, vectors = fitted.stages, reordered(fitted.stages, vectors, order, threads)
    if vectors.format == ROUNDED:
        vectors = rounding.shared_with(vectors, stages.lists if stages.model.is_anchored else None, threads)
    else:
        stages = stages._replace(fingerprints=Fingerprints.of_hashes(hash_rows(vectors, 0, len(vectors))))
    return fitted._replace(stages=stages), vectors, order


def _fit(
    vectors: Store, options: Options, queries: Store | None, is_merge: bool, threads: int | None, progress: bool
) -> tuple[Fitted, np.ndarray]:
    compile_ahead([search], threads)
    rng, count = np.random.default_rng(options.seed), len(vectors)
    shuffled = rng.choice(count, min(count, max(1 << 21, count // 10)), replace=False)

    with progress_bar(progress, "sampling neighbours", query_count(vectors)) as advance:
        sketcher = _construction(options, options.reduce_to or SKETCH_DIM, rng) if vectors.format == SPARSE else None
        anchored = is_anchored(options, vectors)
        frame = vectors.codebook.frame if anchored else _frame(options, vectors, shuffled[::-1], sketcher)
        held_out, training = np.split(shuffled, [sample_size(vectors)])
        sampler = Sampler(vectors, bitmap.EMPTY, frame, rng, threads)
        samples = sampler._replace(advance=advance).samples(held_out, queries and _all_of(queries, vectors))
    budget = Budget.of(
        options, count, len(frame.mean), vectors.rows.base.shape[1] if anchored else vectors.nbytes / count
    )
    design = choose(options, vectors, frame, samples[0], budget)
    budget = budget.less(code_bytes(design.reduce_to))
    projector = vectors.codebook.rotation if anchored else _projector(options, frame.dim, design, bool(sketcher), rng)
    rows = Passes(vectors, Space(frame, projector, sketcher), threads)

    with progress_bar(progress, "bucketing", count) as advance:
        if options.buckets == "simhash":
            model, buckets = simhash_buckets(rows, design, advance)
        elif anchored:
            model, buckets = anchored_buckets(rows, design.route_dims, training, is_merge, advance)
        else:
            model, buckets = fitted_buckets(rows, design, training, held_out, samples[0], rng, advance)
        model = replace(model, is_paged=budget.is_paged)
        samples = sampler.completed(samples, buckets[:, 0], None if model.router.key_bits else model.spreads)
        coverages = [Coverage.of(model, sample, buckets[sample.rows], threads) for sample in samples]
        has_room = design.most_copies == 2 and code_bytes(design.reduce_to) <= budget.left
        if model.copies == 2 and has_room and _second_bucket_pays(coverages, model, vectors):
            budget = budget.less(code_bytes(design.reduce_to))
        elif model.copies == 2:
            model, buckets = model.with_one_copy(), np.ascontiguousarray(buckets[:, :1])
            coverages = [coverage.with_one_copy() for coverage in coverages]

    with progress_bar(progress, "encoding", count) as advance:
        ordinary = outlier_scores(model, rows.space.apply(vectors.take(held_out))[0], buckets[held_out])
        outliers = Outliers.none(model.space.code_bits, ordinary)
        stages = Stages(
            model, _encode_all(rows, model, buckets, advance), Fingerprints.none(), outliers, NO_CODES4, NO_GRAPH
        )
    with progress_bar(progress, "calibrating", len(held_out)):
        by_buckets = Calibrator(stages, vectors, rng, threads).for_buckets(coverages)
    codes4_bytes, wanted = design.allows_codes4 * code4_width(len(frame.mean)) / 2, options.links
    if 0 < codes4_bytes <= budget.left and _codes4_pay(model, vectors, by_buckets):
        stages = stages._replace(codes4=_codes4(rows, rng))
    if wanted is None:
        has_room = 4 * DEGREE + codes4_bytes <= budget.left
        wanted = has_room and links_may_pay(stages, vectors, by_buckets, design.allows_codes4)
        if wanted and options.buckets == "fitted":  # SimHash's hold so few of a query's neighbours that links win
            wanted = pilot_pays(stages, rows, coverages[0], design.allows_codes4, rng)
    if not wanted:
        return Fitted(stages, by_buckets, None, count), buckets[:, 0]

    compile_ahead([search_with_links], threads)
    with progress_bar(progress, "linking", count) as advance:
        if design.allows_codes4 and not len(stages.codes4):
            stages = stages._replace(codes4=_codes4(rows, rng))
        source = stages
        if options.buckets == "simhash":
            source, buckets = _scaffold(options, rows, training, held_out, samples[0], rng)
        graph = link_all(source._replace(codes4=stages.codes4), rows, buckets[:, 0], queries is not None, advance)
        stages = stages._replace(graph=graph)
    with progress_bar(progress, "calibrating", len(held_out)):
        by_links = Calibrator(stages, vectors, rng, threads).for_links(coverages)
    return Fitted(stages, by_buckets, by_links, count), buckets[:, 0]


def _frame(options: Options, vectors: Store, shuffled: np.ndarray, sketcher: Any) -> Frame:
    some = vectors.take(shuffled[: SAMPLE if sketcher else min(2 * SAMPLE, 16 * chunk_rows(options.dim))])
    return Frame.fit(options.metric_code, sketch(sketcher, some) if sketcher else some, centred=not sketcher)


def _scaffold(
    options: Options, rows: Passes, training: np.ndarray, held_out: np.ndarray, sample: Sample, rng: np.random.Generator
) -> tuple[Stages, np.ndarray]:
    """Fitted buckets for a SimHash index to find its links in, and each row's. They are not kept."""
    options, frame = replace(options, buckets="fitted", projection="auto", reduce_to=None), rows.space.frame
    design = choose(options, rows.vectors, frame, sample, Budget(math.inf, False))
    rows = rows._replace(space=Space(frame, _projector(options, frame.dim, design, False, rng), None))
    model, buckets = fitted_buckets(rows, design, training, held_out, sample, rng, None)
    lists, outliers = _encode_all(rows, model, buckets, None), Outliers.none(model.space.projector.bits)
    return Stages(model, lists, Fingerprints.none(), outliers, NO_CODES4, NO_GRAPH), buckets


def _all_of(queries: Store, vectors: Store) -> Any:
    return in_form_of(vectors, queries.take(np.arange(len(queries))))


def _construction(options: Options, reduce_to: int, rng: np.random.Generator) -> Any:
    with forks.postponed:
        from jlann.projections import make

    name = "sparse-block" if options.projection == "auto" else options.projection
    return make(name, options.dim, reduce_to=reduce_to, seed=int(rng.integers(2**63)))


def _projector(options: Options, dim: int, design: Design, sketched: bool, rng: np.random.Generator) -> Projector:
    size = design.reduce_to
    if options.projection == "auto":  # SimHash's bits must be nearer to independent than the fitted estimate needs
        return Projector.of(size, draw_signs(dim, size, 2 if options.buckets == "simhash" else 1.5, rng))
    no_rounds = np.zeros((0, memory.round_up(dim, 64)), np.int8)
    return Projector.of(size, no_rounds, None if sketched else _construction(options, size, rng))


def _second_bucket_pays(coverages: list[Coverage], model: Model, vectors: Store) -> bool:
    prices, blocks = Prices.of_model(model, vectors), len(vectors) / model.router.count / BLOCK

    def cost(copies: int) -> float:
        needed = [(some if copies == 2 else some.with_one_copy()).buckets_needed() for some in coverages[:2]]
        buckets = _FORESIGHT * np.concatenate(needed).mean()
        return float(prices.cost(np.array([buckets, buckets * (copies * blocks + 0.5), _USUAL_RERANKS])))

    return cost(2) < WORTH_ITS_BYTES * cost(1)


def _codes4_pay(model: Model, vectors: Store, by_buckets: RecallTable) -> bool:
    """Without links."""
    prices, setting = Prices.of_model(model, vectors).when_paged(model.is_paged), by_buckets.setting(10, 0.95)
    if not setting:
        return False
    return bool(prices.with_codes4(True).cost(setting.work) < WORTH_ITS_BYTES * prices.cost(setting.work))


def _codes4(rows: Passes, rng: np.random.Generator) -> Codes4:
    vectors, frame = rows.vectors, rows.space.frame
    codes4 = Codes4.empty(len(frame.mean), len(vectors), rng, vectors.mapped)
    rows.run_working(lambda at, working: np.copyto(codes4.codes.base[at], codes4.encode(frame, working)))
    return codes4


def _encode_all(rows: Passes, model: Model, buckets: np.ndarray, advance: Advance) -> Lists:
    lists, slots = Lists.laid_out(buckets, model.router.count, model.space.code_bits, model.is_paged)
    lock = threading.Lock()  # two codes share each byte

    def file(at: slice, working: np.ndarray, projected: np.ndarray) -> None:
        numbers = np.arange(at.start, at.stop, dtype=np.int32)
        signs = rounding.entries_of_rows(rows.vectors, numbers)[:, 1:].copy() if model.is_anchored else NO_SIGNS
        codes = encode(model, working, projected, buckets[at], signs)
        with lock:
            lists.packed.put(slots[at], codes, numbers.repeat(model.copies))

    rows.run(file, None, advance)
    return lists
