"""Linking rows: each is searched for among those that came before it, and linked both ways to some of what is found.

Rows come in random order, so the early ones get the long links that lead a query out of the wrong region. They come in
batches that only read the graph until all are searched, so any number of threads makes the same links.
"""

import math
from dataclasses import replace

import numpy as np

from jlann._base.threads import map_chunks
from jlann._calibration.prices import LAST_RERANKS, Prices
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
from jlann._stages.project.frame import Frame

_FEWEST_ROWS = 50_000  # below this, searches are quick without links
_WORTH_LINKS = 30_000  # what the buckets must cost a query, in the units of `Prices`, to repay the time to build links
_CANDIDATES = 48  # for a row's links
# The search for them. Buckets find the candidates in other clusters, which make the links that matter most. More of
# either effort or buckets builds more slowly, and searches faster.
_EFFORT, _BUCKET_PACE, _FASTEST_PACE = 6, 3.0, 30.0
_BATCH = 0.08  # of the rows that are linked already: a batch's rows reach each other only through their buckets
_REPACK = 1.4  # a build scans a copy of the codes of the rows so far, made anew when they have grown by this factor
_TRUSTED = 0.7  # of the sample's tenth neighbours, for narrow rows to be worth their memory


def links_may_pay(stages: Stages, vectors: Store, sample: Sample, by_buckets: RecallTable) -> bool:
    """Whether the buckets alone cost so much that links are likely to repay their building."""
    frame, fitted = stages.model.space.frame, not stages.model.router.key_bits
    if vectors.format == SPARSE or len(vectors) < _FEWEST_ROWS:
        return False
    # Links beat fitted buckets only with narrow rows to make their steps cheap; and not under ip, where a query's best
    # rows need not be near each other.
    if fitted and (frame.metric == IP or not _narrow_rows_pay(vectors, frame, sample)):
        return False
    prices, setting = Prices.of_model(stages.model, vectors), by_buckets.setting(10, 0.97)
    return setting is None or prices.cost(setting.work - [0, 0, LAST_RERANKS]) - prices.query > _WORTH_LINKS


def links_pay(stages: Stages, vectors: Store, by_buckets: RecallTable, by_links: RecallTable) -> bool:
    """Whether the links, now that they are built, make searches enough cheaper to be worth their memory."""
    prices = Prices.of_model(stages.model, vectors)
    plain, linked = (table.setting(10, 0.97) for table in (by_buckets, by_links))
    if not (plain and linked):
        return bool(linked)
    return bool(prices.with_links(stages.graph).cost(linked.work) < prices.cost(plain.work))


def linked(
    stages: Stages, rows: Passes, sample: Sample, buckets: np.ndarray, rng: np.random.Generator, advance: Advance
) -> Stages:
    """With a graph of all the rows. `buckets` has a bucket for each."""
    vectors, count = rows.vectors, len(rows.vectors)
    stages = so_far = stages._replace(graph=Graph.unlinked(count, _narrow_rows(rows, sample, rng), vectors.mapped))
    order, waiting, done, packed = rng.permutation(count), np.ones(count, bool), 0, 0
    while done < count:
        batch = order[done : done + max(int(_BATCH * done), 2 * _CANDIDATES)]
        waiting[batch], done = False, done + len(batch)
        if done > packed:
            packed, soon = int(_REPACK * done) + 1000, np.zeros(count, bool)
            soon[order[:packed]] = True
            so_far = stages._replace(lists=stages.lists.repacked(soon)) if packed < count else stages
        batch = batch[np.argsort(buckets[batch], kind="stable")]  # neighbours in turn find each other's rows cached
        _link(so_far, vectors, bitmap.pack(waiting), batch, done / count, rows.threads, advance)
    return stages


def _narrow_rows_pay(vectors: Store, frame: Frame, sample: Sample) -> bool:
    """Not if the stored vectors are hardly wider, or if most neighbours are too near for four bits to tell apart."""
    width, near = narrow_width(len(frame.mean)), frame.apply(vectors.take(sample.rows[:, 9]))
    apart = near - frame.apply(sample.queries, as_queries=True)
    trusted = np.square(apart).sum(axis=1) > (2 * ERROR / TOLERANCE) ** 2 / width * np.square(near).sum(axis=1)
    return vectors.nbytes / len(vectors) >= 1.5 * width and trusted.mean() >= _TRUSTED


def _narrow_rows(rows: Passes, sample: Sample, rng: np.random.Generator) -> NarrowRows:
    vectors, frame = rows.vectors, rows.space.frame
    if not _narrow_rows_pay(vectors, frame, sample):
        return NarrowRows.none()
    narrow = NarrowRows.empty(len(frame.mean), len(vectors), rng, vectors.mapped)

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
        _link(stages, vectors, bitmap.EMPTY, batch, 1.0, threads)
        done += len(batch)
    return replace(graph, linked=stop)


def _link(
    stages: Stages,
    vectors: Store,
    hidden: np.ndarray,
    rows: np.ndarray,
    share: float,
    threads: int | None,
    advance: Advance = None,
) -> None:
    """Link these rows among the `share` of all that is not hidden."""
    graph, frame, rows = stages.graph, stages.model.space.frame, rows.astype(np.int64)
    pace = min(_BUCKET_PACE / math.sqrt(share), _FASTEST_PACE) / (3 if stages.model.router.key_bits else 1)
    effort = Effort(None, most=_EFFORT * (3 if stages.model.router.key_bits else 1), first_buckets=1, bucket_pace=pace)
    plan, found = stages.plan(vectors, hidden, _CANDIDATES, effort), np.empty((len(rows), _CANDIDATES), np.int64)

    def search(start: int, stop: int) -> None:
        some, distances = rows[start:stop], np.empty((stop - start, _CANDIDATES), np.float32)
        plan.run(vectors.take(some), found[start:stop], distances, some.astype(np.int32)[:, None])

    def forwards(start: int, stop: int) -> None:
        link_forwards(Pruner.of(graph, vectors, frame), rows[start:stop], found[start:stop])

    map_chunks(search, len(rows), 128, threads, advance)
    map_chunks(forwards, len(rows), 256, threads)

    links = graph.links.take(rows).view(np.int32)
    targets, sources = links[links >= 0], rows[np.nonzero(links >= 0)[0]]
    pairs = np.sort(targets.astype(np.int64) << 32 | sources)
    targets, sources = (pairs >> 32).astype(np.int32), pairs.astype(np.int32)
    starts = np.flatnonzero(np.diff(targets, prepend=-1, append=-1))
    targets = targets[starts[:-1]]

    def reverse(start: int, stop: int) -> None:
        link_backwards(Pruner.of(graph, vectors, frame), targets[start:stop], starts[start : stop + 1], sources)

    map_chunks(reverse, len(targets), 2048, threads)
