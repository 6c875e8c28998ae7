"""Linking rows: each chooses among the candidates that the buckets offer it, and is linked both ways to its choice.

Rows come in batches whose choices are all made before any is linked, so any number of threads makes the same links.
"""

from dataclasses import replace

import numpy as np

from jlann._base.threads import Advance, map_chunks
from jlann._calibration.calibrate import Calibrator
from jlann._calibration.coverage import Coverage
from jlann._calibration.prices import LAST_RERANKS, WORTH_ITS_BYTES, Prices
from jlann._calibration.stages import Effort, Stages
from jlann._calibration.table import RecallTable
from jlann._fitting.passes import Passes
from jlann._stages.common import bitmap
from jlann._stages.common.storage import BITS, SPARSE, Store
from jlann._stages.link.candidates import NEAREST, link_candidates
from jlann._stages.link.graph import Graph
from jlann._stages.link.prune import Pruner, add_links, choose_links

_FEWEST_ROWS = 50_000  # below this, searches are quick without links
_WORTH_LINKS = 30_000  # what the buckets must cost a query, in the units of `Prices`, to repay the time to build links
_PILOT_QUERIES, _PILOT_ROWS = 150, 60  # a pilot links so many of the nearest rows of each
# Each of these gives a row one candidate. More build more slowly, and help only the queries that are unlike the rows.
_FAR_BUCKETS, _FAR_BUCKETS_FOR_OTHERS = 32, 64
CHOSEN = 18  # links that a row chooses; the places left over are for the rows that choose it
_BATCHES, _SMALLEST_BATCH = 64, 4096  # a batch takes a kilobyte a row, and a small one keeps few threads busy
# SimHash buckets hold few of a row's neighbours, so an added row also looks for some along the links.
_WALK, _WALKED = Effort(None, most=18, bucket_pace=1.0), 32


def links_may_pay(stages: Stages, vectors: Store, by_buckets: RecallTable, codes4: bool) -> bool:
    """Whether the buckets alone cost so much that links, with or without 4-bit codes, may repay their building."""
    fitted = not stages.model.router.key_bits
    if vectors.format in (SPARSE, BITS) or len(vectors) < _FEWEST_ROWS:
        return False
    if fitted and not codes4:  # links beat fitted buckets only with 4-bit codes to make their steps cheap
        return False
    prices, setting = Prices.of_model(stages.model, vectors), by_buckets.setting(10, 0.97)
    return setting is None or prices.cost(setting.work - [0, 0, LAST_RERANKS]) - prices.query > _WORTH_LINKS


def pilot_pays(stages: Stages, rows: Passes, usual: Coverage, has_codes4: bool, rng: np.random.Generator) -> bool:
    """Whether links promise to be worth their memory. A search follows the links of the rows nearest to its
    query, so only those of a few sample queries need be made to find out."""
    usual, vectors = usual.part(slice(_PILOT_QUERIES)), rows.vectors
    stages = stages._replace(graph=Graph.unlinked(len(vectors), vectors.mapped))
    far = _FAR_BUCKETS_FOR_OTHERS if usual.sample.kind == "given" else _FAR_BUCKETS
    _link(stages, vectors, np.unique(usual.sample.rows[:, :_PILOT_ROWS]), far, rows.threads, None)
    return Calibrator(stages, vectors, rng, rows.threads).share_with_links(usual, has_codes4) < WORTH_ITS_BYTES


def link_all(stages: Stages, rows: Passes, buckets: np.ndarray, for_others: bool, advance: Advance) -> Graph:
    """`stages` has fitted buckets, and `buckets` has each row's first. `for_others`: the queries are not rows."""
    stages = stages._replace(graph=Graph.unlinked(len(buckets), rows.vectors.mapped))
    order = np.argsort(buckets, kind="stable")  # neighbours in turn find each other's rows cached
    _link(stages, rows.vectors, order, _FAR_BUCKETS_FOR_OTHERS if for_others else _FAR_BUCKETS, rows.threads, advance)
    return stages.graph


def links_for_next(stages: Stages, vectors: Store, count: int, threads: int | None) -> np.ndarray:
    """The choices of up to `count` of the rows that have no links yet."""
    rows = np.arange(len(stages.graph), min(len(stages.graph) + count, len(vectors)), dtype=np.int32)
    as_if_linked = stages._replace(graph=replace(stages.graph, linked=len(vectors)))
    return _choices(as_if_linked, vectors, rows, _FAR_BUCKETS, threads, None)


def _link(stages: Stages, vectors: Store, rows: np.ndarray, far: int, threads: int | None, advance: Advance) -> None:
    size = max(len(rows) // _BATCHES, _SMALLEST_BATCH)
    for start in range(0, len(rows), size):
        batch = rows[start : start + size].astype(np.int32)
        _link_both_ways(stages, vectors, batch, _choices(stages, vectors, batch, far, threads, advance), threads)


def _choices(
    stages: Stages, vectors: Store, rows: np.ndarray, far: int, threads: int | None, advance: Advance
) -> np.ndarray:
    plan, chosen = stages.plan(vectors, bitmap.EMPTY, NEAREST, _WALK), np.empty((len(rows), CHOSEN), np.int32)

    def choose(start: int, stop: int) -> None:
        some = rows[start:stop]
        candidates = link_candidates(plan, some, far)
        if stages.model.router.key_bits:
            candidates = np.hstack([candidates, _walked(stages, vectors, some)])
        choose_links(_pruner(stages, vectors), some, candidates, chosen[start:stop])

    map_chunks(choose, len(rows), 512, threads, advance)
    return chosen


def _pruner(stages: Stages, vectors: Store) -> Pruner:
    return Pruner.of(stages.graph, stages.codes4, vectors, stages.model.space.frame)


def _walked(stages: Stages, vectors: Store, rows: np.ndarray) -> np.ndarray:
    found, distances = np.empty((len(rows), _WALKED), np.int64), np.empty((len(rows), _WALKED), np.float32)
    stages.plan(vectors, bitmap.EMPTY, _WALKED, _WALK).run(vectors.take(rows), found, distances, rows[:, None])
    return found.astype(np.int32)


def _link_both_ways(stages: Stages, vectors: Store, rows: np.ndarray, chosen: np.ndarray, threads: int | None) -> None:
    a, b = rows[np.nonzero(chosen >= 0)[0]].astype(np.int64), chosen[chosen >= 0].astype(np.int64)
    pairs = np.sort(np.concatenate([a << 32 | b, b << 32 | a]))
    pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    sources, targets = (pairs >> 32).astype(np.int32), pairs.astype(np.int32)
    starts = np.flatnonzero(np.diff(sources, prepend=-1, append=-1))
    sources = sources[starts[:-1]]

    def add(start: int, stop: int) -> None:
        add_links(_pruner(stages, vectors), sources[start:stop], starts[start : stop + 1], targets)

    map_chunks(add, len(sources), 2048, threads)
