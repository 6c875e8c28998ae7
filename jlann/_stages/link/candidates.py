"""The rows that a row might link to: its nearest, and the best of each bucket around it.

The nearest rows all resemble it in the same way, such as by being chunks of one document. The best rows of other
buckets resemble it in other ways, and so give the links that lead a query to it from elsewhere.
"""

import math

import numpy as np

from jlann._base import memory
from jlann._simd import (
    ByteRows,
    DoubleRows,
    FloatRows,
    Floats,
    IntRows,
    Ints,
    Longs,
    Struct,
    equal,
    inline,
    kernel,
    least,
    lowest_bit,
    to_float,
)
from jlann._stages.bucket.route import take
from jlann._stages.common.predicate import NO_PREDICATE, Predicate
from jlann._stages.project.query import project_query
from jlann._stages.rerank.frontier import begin_frontier, measure
from jlann._stages.rerank.queries import Extras
from jlann._stages.rerank.shortlist import begin, is_new
from jlann._stages.rerank.waiting import take_likely, take_waiting
from jlann._stages.scan.fitted import tables_for
from jlann._stages.scan.lists import Lists, codes_ahead, codes_of, first_block, next_block, rows_of
from jlann._stages.scan.tables import Tables, block_sums, estimates
from jlann._stages.scan.visit import route, scan_buckets
from jlann._stages.state.plan import Plan, fits
from jlann._stages.state.scratch import Scratch, scratch_with

NEAREST = 20  # the k of the plan that finds them
_NEAR_BUCKETS, _EACH = 5, 3  # the nearest rows are looked for in these, and each gives this many of its best as well
_Z = 0.5  # rows this many standard errors from the nearest are measured too: in a dense spot, the codes tell none apart
# So that linking a row takes little longer in a larger index, no more blocks than these are scanned:
_NEAR_BLOCKS, _MOST_BLOCKS = 64, 12  # before the last near bucket, and in each far one


class _Searches(Struct):
    """One for each of a chunk of rows. The far buckets are scanned afterwards, each for all the rows that ask."""

    rows: Ints
    near: IntRows  # candidates
    far: IntRows  # buckets, and then the best row of each
    projected: FloatRows
    entries: ByteRows  # of their `Tables`
    scales: DoubleRows  # the steps and origins of those

    @staticmethod
    def of(rows: np.ndarray, bits: int, far_buckets: int) -> "_Searches":
        count = len(rows)
        near, far = (
            np.full((count, size), -1, np.int32) for size in (2 * NEAREST + _NEAR_BUCKETS * _EACH, far_buckets)
        )
        projected, entries = memory.zeros((count, bits), np.float32), memory.zeros((count, 4 * bits), np.uint8)
        return _Searches(rows, near, far, projected, entries, np.empty((count, 2)))


def link_candidates(plan: Plan, rows: np.ndarray, far_buckets: int) -> np.ndarray:
    """For each of these int32 rows. One may come twice, and −1 is none. SimHash buckets give near ones only."""
    vectors, scratch = plan.vectors.take(rows), scratch_with(plan.room)
    searches = _Searches.of(rows, plan.model.space.projector.bits, far_buckets)
    _search_near(plan, scratch, vectors, plan.extras(vectors), NO_PREDICATE, searches)
    i, rank = np.nonzero(searches.far >= 0)
    _scan_far(plan, scratch, searches, np.sort(searches.far[i, rank].astype(np.int64) << 32 | i << 8 | rank))
    return np.hstack([searches.near, searches.far])


@kernel
def _search_near(
    plan: Plan, scratch: Scratch, vectors: Floats, extras: Extras, predicate: Predicate, searches: _Searches
) -> None:
    short, frontier, router = scratch.shortlist, scratch.frontier, plan.model.router
    for i in range(len(searches.rows) if fits(plan, scratch) else 0):
        prepared, near = project_query(plan, scratch, vectors, extras, predicate, i), searches.near[i]
        begin(short, NEAREST)
        is_new(short, searches.rows[i], prepared.row_count)
        begin_frontier(frontier, prepared)
        visits, count = route(plan, scratch, prepared), 0
        for rank in range(_NEAR_BUCKETS):  # the list stays empty meanwhile, so that it rules nothing out
            if visits.blocks >= _NEAR_BLOCKS:
                break
            visits = scan_buckets(plan, scratch, prepared, visits, rank + 1, _Z, vectors[:0])
            wanted = _EACH if rank else NEAREST
            best = take_likely(short, prepared, plan.lists, wanted)[:wanted]
            near[count : count + len(best)] = best
            count += len(best)
        measure(plan.graph, plan.vectors, frontier, short, prepared, near[:count])
        measure(plan.graph, plan.vectors, frontier, short, prepared, take_waiting(short, prepared, plan.lists, 0.0))
        near[count : count + NEAREST] = short.best

        for rank in range(0 if router.key_bits else searches.far.shape[1]):
            searches.far[i, rank] = take(router, prepared.projected, scratch.queue)[0] if rank else visits.bucket
        searches.projected[i][:] = prepared.projected
        searches.entries[i][:] = prepared.tables.entries
        searches.scales[i, 0], searches.scales[i, 1] = prepared.tables.step, prepared.tables.origin


@kernel
def _scan_far(plan: Plan, scratch: Scratch, searches: _Searches, visits: Longs) -> None:
    """A visit is a bucket in the upper 32 bits, then a search in 24, and the bucket's rank for it in 8."""
    for j in range(len(visits)):
        bucket, following = visits[j] >> 32, visits[min(j + 1, len(visits) - 1)] >> 32
        i, rank = visits[j] >> 8 & 0xFFFFFF, visits[j] & 0xFF
        tables = Tables(searches.entries[i], searches.scales[i, 0], searches.scales[i, 1])
        tables = tables_for(plan.model, searches.projected[i], tables, bucket, scratch.residual, scratch.tables)
        best = _best_of(plan.lists, tables, bucket, following, searches.rows[0])
        searches.far[i, rank] = best if best != searches.rows[i] and best < plan.vectors.rows.count else -1


@inline
def _best_of(lists: Lists, tables: Tables, bucket: int, following: int, seed: int) -> int:
    """The row with the lowest estimate, or −1. In a large bucket, `seed` says which part is scanned."""
    spare_blocks = max(lists.starts[bucket + 1] - lists.starts[bucket] - _MOST_BLOCKS, 0)
    block, lowest, best, lane = first_block(lists, bucket) + seed % (spare_blocks + 1), math.inf, -1, 0
    for _ in range(_MOST_BLOCKS):
        if block < 0:
            break
        codes = codes_of(lists, block)
        sums = block_sums(codes, tables.entries, codes_ahead(lists, block, bucket, following))
        keys = estimates(codes, to_float(sums) * tables.step + tables.origin)
        key = least(keys)
        better = key < lowest
        lowest, best, lane = (key, block, lowest_bit(equal(keys, key))) if better else (lowest, best, lane)
        block = next_block(lists, block, bucket)
    return rows_of(lists, best)[lane] if best >= 0 else -1
