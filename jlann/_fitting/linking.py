"""Linking rows: each is searched for among those that came before it, and linked both ways to some of what is found.

Rows come in random order, so the early ones get the long links that lead a query out of the wrong region. They come in
batches that only read the graph until all are searched, so any number of threads makes the same links.
"""

from dataclasses import replace

import numpy as np

from jlann._base.threads import map_chunks
from jlann._calibration.prices import Prices
from jlann._calibration.sample import Sample
from jlann._calibration.stages import Effort, Stages
from jlann._calibration.table import RecallTable
from jlann._fitting.passes import Advance, Passes
from jlann._stages.common import bitmap
from jlann._stages.common.metric import IP
from jlann._stages.common.storage import SPARSE, Store
from jlann._stages.link.follow import TOLERANCE
from jlann._stages.link.graph import Graph
from jlann._stages.link.narrow import ERROR, NarrowRows, narrow_width
from jlann._stages.link.prune import Pruner, link_backwards, link_forwards

_FEWEST_ROWS = 50_000
_WORTH_LINKS = 25_000
_CANDIDATES = 64  # for a row's links
_EFFORT = Effort(None, most=22, first_buckets=2, bucket_pace=0.1)  # of the search for them: build time, for recall
_BATCH = 0.08  # of the rows that are linked already: a batch's rows reach each other only through their buckets


def links_may_pay(stages: Stages, vectors: Store, by_buckets: RecallTable) -> bool:
    """Whether the buckets alone cost so much that links are likely to repay their building."""
    if vectors.format == SPARSE or stages.model.space.frame.metric == IP or len(vectors) < _FEWEST_ROWS:
        return False
    prices, setting = Prices.of_model(stages.model, vectors), by_buckets.setting(10, 0.97)
    return setting is None or prices.cost(setting.work * [1, 1, 0]) - prices.query > _WORTH_LINKS


def linked(
    stages: Stages, rows: Passes, sample: Sample, buckets: np.ndarray, rng: np.random.Generator, advance: Advance
) -> Stages:
    """With a graph of all the rows. `buckets` has a bucket for each."""
    vectors, threads = rows.vectors, rows.threads
    stages = stages._replace(graph=Graph.unlinked(len(vectors), _narrow_rows(rows, sample, rng)))
    order, waiting, done = rng.permutation(len(vectors)), np.ones(len(vectors), bool), 0
    while done < len(order):
        batch = order[done : done + max(int(_BATCH * done), 2 * _CANDIDATES)]
        waiting[batch], done = False, done + len(batch)
        batch = batch[np.argsort(buckets[batch], kind="stable")]  # neighbours in turn find each other's rows cached
        _link(stages, vectors, bitmap.pack(waiting), batch, threads, advance)
    return stages


def _narrow_rows(rows: Passes, sample: Sample, rng: np.random.Generator) -> NarrowRows:
    """There are none if the stored vectors are hardly wider, or if most neighbours are too near for four bits."""
    vectors, frame = rows.vectors, rows.space.frame
    width = narrow_width(len(frame.mean))
    near = frame.apply(vectors.take(sample.rows[:, 9]))
    apart = near - frame.apply(sample.queries, as_queries=True)
    trusted = np.square(apart).sum(axis=1) > (2 * ERROR / TOLERANCE) ** 2 / width * np.square(near).sum(axis=1)
    if vectors.nbytes / len(vectors) < 1.5 * width or trusted.mean() < 0.7:
        return NarrowRows.none()
    narrow = NarrowRows.empty(width, len(vectors), rng)

    def encode(at: slice, working: np.ndarray, _: np.ndarray) -> None:
        narrow.codes.base[at], narrow.factors.base[at] = narrow.encode(frame, working)

    rows.run(encode)
    return narrow


def link_next(stages: Stages, vectors: Store, count: int, threads: int | None) -> Graph:
    """The graph with up to `count` more of its unlinked rows linked."""
    graph, stop = stages.graph.writable(), min(stages.graph.linked + count, len(vectors))
    stages, done = stages._replace(graph=replace(graph, linked=len(vectors))), 0
    order = graph.linked + np.random.default_rng(graph.linked).permutation(stop - graph.linked)
    while done < len(order):  # batches start small again, since the new rows may all be neighbours of each other
        batch = order[done : done + max(int(2 * _BATCH * done), _CANDIDATES)]
        _link(stages, vectors, bitmap.EMPTY, batch, threads, None)
        done += len(batch)
    return replace(graph, linked=stop)


def _link(
    stages: Stages, vectors: Store, hidden: np.ndarray, rows: np.ndarray, threads: int | None, advance: Advance
) -> None:
    graph, frame = stages.graph, stages.model.space.frame
    plan, found = stages.plan(vectors, hidden, _CANDIDATES, _EFFORT), np.empty((len(rows), _CANDIDATES), np.int64)

    def search(start: int, stop: int) -> None:
        some, distances = rows[start:stop], np.empty((stop - start, _CANDIDATES), np.float32)
        plan.run(vectors.take(some), found[start:stop], distances, some.astype(np.int32)[:, None])

    map_chunks(search, len(rows), 128, threads, advance)
    map_chunks(
        lambda a, b: link_forwards(Pruner.of(graph, vectors, frame), rows[a:b], found[a:b]), len(rows), 256, threads
    )

    links = graph.links.take(rows).view(np.int32)
    targets, sources = links[links >= 0], rows[np.nonzero(links >= 0)[0]]
    pairs = np.sort(targets.astype(np.int64) << 32 | sources)
    targets, sources = (pairs >> 32).astype(np.int32), pairs.astype(np.int32)
    starts = np.flatnonzero(np.diff(targets, prepend=-1, append=-1))
    targets = targets[starts[:-1]]

    def reverse(start: int, stop: int) -> None:
        link_backwards(Pruner.of(graph, vectors, frame), targets[start:stop], starts[start : stop + 1], sources)

    map_chunks(reverse, len(targets), 2048, threads)
