"""Scanning a query's buckets in the router's order."""

import math
from typing import NamedTuple

from jlann._simd import Floats, inline, subroutine
from jlann._stages.bucket.outliers import may_be_near
from jlann._stages.bucket.route import BREADTH, start, take
from jlann._stages.common.metric import IP
from jlann._stages.rerank.frontier import measure
from jlann._stages.rerank.offering import offer_likely, offer_unscanned, offer_waiting
from jlann._stages.rerank.waiting import drop_waiting, take_likely
from jlann._stages.scan.fitted import scan_fitted, tables_for
from jlann._stages.scan.lists import Lists, blocks_in, fetch_bucket, first_block, first_tail_block, tail_blocks_in
from jlann._stages.scan.marks import MOST_UNSCANNED, is_worth_scanning, note_wanted
from jlann._stages.scan.packed import scan_packed
from jlann._stages.scan.simhash import scan_simhash
from jlann._stages.scan.tables import Tables
from jlann._stages.state.model import Model, fetch_centre, to_centre
from jlann._stages.state.plan import Plan
from jlann._stages.state.prepared import PreparedQuery, limit_for
from jlann._stages.state.scratch import Scratch


class Visits(NamedTuple):
    """How far a query has come through its buckets. A centre's key is its exact working key, and 0 for SimHash."""

    first: int  # bucket
    first_score: float
    bucket: int  # the next one, or −1
    score: float
    key: float  # of its centre
    nearest: float  # the lowest key of a visited centre
    buckets: int  # visited
    blocks: int


@inline
def _centre_key(plan: Plan, prepared: PreparedQuery, bucket: int) -> float:
    if bucket < 0 or plan.model.router.key_bits:
        return 0.0
    return to_centre(plan.model, prepared.working, bucket, prepared.query.metric == IP)


@inline
def cosine_parts(model: Model, prepared: PreparedQuery, key: float, spread: float, limit: float) -> tuple[float, float]:
    """The numerator and denominator of the cosine, seen from a centre, between the query and a typical row of the
    bucket that would just beat the limit. Unlike the centre's `key`, this means the same however wide the bucket is."""
    if prepared.query.metric == IP:
        return key - limit, 2 * math.sqrt(spread) + 1e-15
    key = prepared.square if model.router.key_bits else key
    return key + spread - limit, 2 * math.sqrt(max(key, 0.0) * spread) + 1e-15


@subroutine
def route(plan: Plan, scratch: Scratch, prepared: PreparedQuery) -> Visits:
    start(plan.model.router, prepared.projected, prepared.tables, scratch.queue, BREADTH)
    bucket, score = take(plan.model.router, prepared.projected, scratch.queue)
    fetch_bucket(plan.lists, max(bucket, 0), 0)
    key = _centre_key(plan, prepared, bucket)
    return Visits(max(bucket, 0), score, bucket, score, key, key, 0, 0)


@subroutine
def scan_buckets(
    plan: Plan, scratch: Scratch, prepared: PreparedQuery, visits: Visits, wanted: int, z: float, floors: Floats
) -> Visits:
    """Go on until `wanted` buckets are visited. See `Trace` for `floors`.

    Under a filter with marks, a bucket with few wanted rows, or none, has those measured in place of a scan. It counts
    as visited, so that the stopping rule sees what it would see of a scan.
    """
    model, lists, short, marks = plan.model, plan.lists, scratch.shortlist, prepared.predicate.wanted
    first, first_score, bucket, score, key, nearest, buckets, blocks = visits
    is_whole, unscanned = is_worth_scanning(marks, lists, max(bucket, 0), plan.few_lanes), 0
    limit, linked = limit_for(prepared, short.best_keys[0]), plan.graph.links.count > 0
    while bucket >= 0 and buckets < wanted:
        following, score = take(model.router, prepared.projected, scratch.queue)
        ahead, buckets = max(following, 0), buckets + 1
        next_is_whole = is_worth_scanning(marks, lists, ahead, plan.few_lanes)
        is_due = _size(lists, ahead, next_is_whole) > 0 if len(floors) == 0 else floors[ahead] <= short.best_keys[0]
        size, needed = _size(lists, bucket, is_whole), is_due or buckets == wanted
        if needed:
            fetch_centre(model, ahead)
        if len(floors) == 0 or floors[bucket] <= short.best_keys[0]:
            if next_is_whole:
                fetch_bucket(lists, ahead, size)
            if size:
                tables = tables_for(
                    model, prepared.projected, prepared.tables, bucket, scratch.residual, scratch.tables
                )
                block = first_block(lists, bucket) if is_whole else first_tail_block(lists, bucket)
                fetched, marked = ahead if next_is_whole else bucket, marks.marks.blocks
                limit = _scan(
                    plan, scratch, prepared, lists, tables, key, block, bucket, fetched, z, limit, marked, linked
                )
        if not is_whole:
            unscanned = note_wanted(marks, lists, bucket, short.unscanned, unscanned)
        if unscanned > (MOST_UNSCANNED if following >= 0 and buckets < wanted else 0):
            offer_unscanned(plan, scratch, prepared, unscanned)
            unscanned = 0
        nearest, blocks, bucket, is_whole = min(nearest, key), blocks + size, following, next_is_whole
        key = _centre_key(plan, prepared, bucket) if needed else key
    return Visits(first, first_score, bucket, score, key, nearest, buckets, blocks)


@inline
def _size(lists: Lists, bucket: int, is_whole: bool) -> int:
    return blocks_in(lists, bucket) if is_whole else tail_blocks_in(lists, bucket)


@inline
def scan_outliers(plan: Plan, scratch: Scratch, prepared: PreparedQuery, visits: Visits) -> int:
    """Scan and rerank them if the query may be near any, and return the blocks read."""
    lists = plan.outliers.lists
    if not may_be_near(plan.outliers, plan.model, prepared.working, prepared.square, visits.first):
        return 0
    key = 0.0 if prepared.query.metric == IP else prepared.square
    limit = limit_for(prepared, scratch.shortlist.best_keys[0])
    _scan(plan, scratch, prepared, lists, prepared.tables, key, first_block(lists, 0), 0, 0, plan.z, limit, 0, False)
    offer_likely(plan, scratch, prepared, lists)
    offer_waiting(plan, scratch, prepared, lists, 0.0)
    return blocks_in(lists, 0)


@subroutine
def _scan(
    plan: Plan,
    scratch: Scratch,
    prepared: PreparedQuery,
    lists: Lists,
    tables: Tables,
    key: float,
    block: int,
    bucket: int,
    following: int,
    z: float,
    limit: float,
    marked: int,
    with_links: bool,
) -> float:
    """Returns the limit, which falls if rows have to be measured on the way."""
    short = scratch.shortlist
    if len(prepared.bit_tables):
        scan_packed(lists, short, prepared, block, bucket, following, marked)
        return limit
    while True:
        if plan.model.router.key_bits:
            block = scan_simhash(
                lists, short, prepared, plan.cosines, with_links, block, bucket, following, limit, marked
            )
        else:
            block = scan_fitted(
                plan.model, lists, short, prepared, tables, key, block, bucket, following, z, limit, marked
            )
        if block < 0:
            return limit
        if with_links:  # the shortlist is full, but links will lead to what is dropped
            likely = take_likely(short, prepared, lists, plan.size)
            measure(plan.graph, plan.vectors, scratch.frontier, short, prepared, likely)
            drop_waiting(short)
        else:
            offer_likely(plan, scratch, prepared, lists)
            offer_waiting(plan, scratch, prepared, lists, 0.0)
        limit = limit_for(prepared, short.best_keys[0])
