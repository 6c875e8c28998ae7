"""Building the stages for a store of vectors."""

import threading
from typing import Any, NamedTuple

import numpy as np

from jlann import _progress
from jlann._index.calibrate import SAMPLE, Sample, calibrate
from jlann._index.coverage import Walks
from jlann._index.design import SKETCH_DIM, Design, choose
from jlann._index.effort import Prices, Tuning
from jlann._index.ingest import chunk_rows, in_form_of
from jlann._index.options import Options
from jlann._stages import bitmap, memory
from jlann._stages.bucket.cluster import add_by_label, cluster
from jlann._stages.codes import BLOCK, encode
from jlann._stages.frame import Frame
from jlann._stages.lists import Lists
from jlann._stages.metric import IP
from jlann._stages.model import Model, Space, simhash_keys
from jlann._stages.project import Projector, draw_signs, sketch
from jlann._stages.storage import SPARSE, Store
from jlann._threads import map_chunks

SMALLEST = 1000  # fewer rows are searched exactly
_ROUNDS = 3  # of Lloyd's algorithm, before the one over all rows
_TRAINING_PER_BUCKET = 48
_TRAINING_NUMBERS = 1 << 25
_WORTH_A_COPY = 0.85  # a second bucket doubles the codes, so it must bring a query's cost below this share


class Fitted(NamedTuple):
    model: Model
    lists: Lists
    tuning: Tuning
    rows: int  # how many it was fitted to
    surprise: float = 0.0  # see `encode`: summed over the rows added since


def fit(vectors: Store, options: Options, queries: Store | None, threads: int | None, progress: bool) -> Fitted:
    """Calibrated to `queries`, or else to rows that are kept out of the training."""
    rng, count = np.random.default_rng(options.seed), len(vectors)
    shuffled = rng.choice(count, min(count, 1 << 21), replace=False)
    held, training = np.split(shuffled, [min(SAMPLE, count // 3)])

    with _progress.bar(progress, "sampling neighbours", len(held)):
        sketcher = _construction(options, options.reduce_to or SKETCH_DIM, rng) if vectors.format == SPARSE else None
        some = vectors.take(training[: 16 * chunk_rows(options.dim) if sketcher is None else SAMPLE][:2000])
        frame = Frame.fit(options.metric_code, sketch(sketcher, some) if sketcher else some, centred=not sketcher)
        asked = (
            (in_form_of(vectors, queries.take(np.arange(len(queries)))), None)
            if queries
            else (vectors.take(held), held)
        )
        sample = Sample.of(*asked, vectors, bitmap.EMPTY, frame, threads)
    design = choose(options, vectors, frame, sample)
    space = Space(frame, _projector(options, frame.dim, design, bool(sketcher), rng), sketcher)

    with _progress.bar(progress, "bucketing", count) as advance:
        rows = _Passes(vectors, space, threads)
        if options.buckets == "simhash":
            model, buckets = _simhash_buckets(rows, design, advance)
        else:
            model, buckets = _fitted_buckets(rows, design, training, rng, advance)
        walks = Walks(model, sample.queries, sample.distances, buckets[sample.rows], _blocks(buckets, model), threads)
        if model.copies == 2 and not _second_bucket_pays(walks, Prices.of_model(model, vectors)):
            model, buckets = model.with_one_copy(), np.ascontiguousarray(buckets[:, :1])

    with _progress.bar(progress, "encoding", count) as advance:
        lists = _encode_all(rows, model, buckets, advance)
    with _progress.bar(progress, "calibrating", len(sample.skip)):
        return Fitted(model, lists, calibrate(model, lists, vectors, bitmap.EMPTY, sample, walks, threads), count)


def recalibrated(fitted: Fitted, vectors: Store, dead: np.ndarray, queries: Any, threads: int | None) -> Fitted:
    model, lists = fitted.model, fitted.lists
    sample = Sample.of(queries, None, vectors, dead, model.space.frame, threads)
    wanted, places = np.unique(sample.rows, return_inverse=True)
    homes = map_chunks(
        lambda a, b: model.buckets_of(model.space.apply(vectors.take(wanted[a:b]))[1]), len(wanted), 256, 1
    )
    sizes = np.tile(np.diff(lists.starts) + lists.tail.sizes / BLOCK, (model.copies, 1))
    walks = Walks(
        model, queries, sample.distances, np.concatenate(homes)[places.reshape(sample.rows.shape)], sizes, threads
    )
    return fitted._replace(tuning=calibrate(model, lists, vectors, dead, sample, walks, threads))


def _construction(options: Options, reduce_to: int, rng: np.random.Generator) -> Any:
    from jlann.projections import make

    name = "sparse-block" if options.projection == "auto" else options.projection
    return make(name, options.dim, reduce_to=reduce_to, seed=int(rng.integers(2**63)))


def _projector(options: Options, dim: int, design: Design, sketched: bool, rng: np.random.Generator) -> Projector:
    if options.projection == "auto":  # SimHash's bits must be nearer to independent than the fitted estimate needs
        return Projector.of(
            design.reduce_to, draw_signs(dim, design.reduce_to, 2 if options.buckets == "simhash" else 1.5, rng)
        )
    no_rounds = np.zeros((0, memory.round_up(dim, 64)), np.int8)
    return Projector.of(
        design.reduce_to, no_rounds, None if sketched else _construction(options, design.reduce_to, rng)
    )


class _Passes(NamedTuple):
    """Runs through a store's rows in their working and projected forms, a chunk at a time on each thread."""

    vectors: Store
    space: Space
    threads: int | None

    def run(self, work: Any, rows: np.ndarray | None = None, advance: Any = None) -> list[Any]:
        """Call `work(slice of rows, working, projected)` for each chunk of these rows, or of all."""

        def chunk(start: int, stop: int) -> Any:
            taken = self.vectors.take(np.arange(start, stop) if rows is None else rows[start:stop])
            return work(slice(start, stop), *self.space.apply(taken))

        size = chunk_rows(max(len(self.space.frame.mean), self.space.projector.bits))
        return map_chunks(chunk, len(self.vectors if rows is None else rows), size, self.threads, advance)


def _simhash_buckets(rows: _Passes, design: Design, advance: Any) -> tuple[Model, np.ndarray]:
    key_bits = design.buckets.bit_length() - 1
    found = rows.run(
        lambda _, w, y: (simhash_keys(y, key_bits), np.einsum("ij,ij->", w, w, dtype=np.float64)), None, advance
    )
    spread = np.array([sum(square for _, square in found) / len(rows.vectors)], np.float32)
    return Model.simhash(rows.space, key_bits, spread), np.concatenate([keys for keys, _ in found])


def _fitted_buckets(
    rows: _Passes, design: Design, training: np.ndarray, rng: np.random.Generator, advance: Any
) -> tuple[Model, np.ndarray]:
    """Cluster a sample in the JL space, file every row twice, and centre each bucket on its training rows."""
    dims, trains = design.route_dims, np.zeros(len(rows.vectors), bool)
    trains[training] = True
    size = min(_TRAINING_PER_BUCKET * design.buckets, max(_TRAINING_NUMBERS // dims, 12 * design.buckets))
    points = np.empty((min(size, len(training)), dims), np.float32)
    rows.run(lambda at, _, y: points.__setitem__(at, y[:, :dims]), training[:size])
    clusters = cluster(points, design.buckets, _ROUNDS, rng, rows.threads)
    points = points[:0].copy()

    count, buckets = len(clusters.centres), np.empty((len(rows.vectors), 2), np.int32)
    sums, squares = np.zeros((count + 1, len(rows.space.frame.mean))), np.zeros(count + 1)
    turn = _Turns()

    def file(at: slice, working: np.ndarray, projected: np.ndarray) -> None:
        buckets[at] = clusters.assign(projected, 2)
        labels, lengths = np.where(trains[at], buckets[at, 0], np.int32(count)), np.einsum("ij,ij->i", working, working)
        turn.run(at, lambda: (add_by_label(working, labels, sums), np.add.at(squares, labels, lengths)))

    rows.run(file, None, advance)
    sizes = np.maximum(np.bincount(buckets[trains, 0], minlength=count), 1)
    centres = sums[:count] / sizes[:, None]
    spreads = np.maximum(squares[:count] / sizes - np.einsum("ij,ij->i", centres, centres), 0).astype(np.float32)
    halves = memory.aligned(centres.clip(-65504, 65504), np.float16)
    return Model.fitted(rows.space, halves, spreads, dims, clusters.router.optimism, 2), buckets


class _Turns:
    """Runs chunks' steps in the order of the chunks, so that sums round alike on any number of threads."""

    def __init__(self) -> None:
        self._lock, self._waiting, self._next = threading.Lock(), dict[int, tuple[int, Any]](), 0

    def run(self, at: slice, step: Any) -> None:
        with self._lock:
            self._waiting[at.start] = at.stop, step
            while self._next in self._waiting:
                self._next, due = self._waiting.pop(self._next)
                due()


def _blocks(buckets: np.ndarray, model: Model) -> np.ndarray:
    """The blocks of each bucket with one copy of each row, and with two."""
    sizes = np.cumsum([np.bincount(column, minlength=model.router.count) for column in buckets.T], axis=0)
    return -(-sizes // BLOCK)


def _second_bucket_pays(walks: Walks, prices: Prices) -> bool:
    def cost(copies: int) -> float:
        path = walks.cheapest(10, [0.92, 0.96, 0.99], copies, (copies - 1, prices.bucket, prices.block))
        return float(np.log([prices.query + 30 * prices.rerank + cost for _, _, cost in path]).mean())

    return cost(2) < cost(1) + np.log(_WORTH_A_COPY)


def _encode_all(rows: _Passes, model: Model, buckets: np.ndarray, advance: Any) -> Lists:
    lists, slots = Lists.laid_out(buckets, model.router.count, model.space.projector.bits)
    lock = threading.Lock()  # two codes share each byte

    def file(at: slice, working: np.ndarray, projected: np.ndarray) -> None:
        codes, _ = encode(model, working, projected, buckets[at])
        with lock:
            lists.packed.put(slots[at], codes, np.arange(at.start, at.stop, dtype=np.int32).repeat(model.copies))

    rows.run(file, None, advance)
    return lists
