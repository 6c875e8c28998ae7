"""Scanning a query's buckets in the router's order."""

import math
from typing import NamedTuple

from jlann._simd import Floats, inline, subroutine
from jlann._stages.bucket.outliers import may_be_near
from jlann._stages.bucket.route import start, take
from jlann._stages.common.metric import IP
from jlann._stages.common.storage import BITS
from jlann._stages.link.follow import measure
from jlann._stages.rerank.exact import rerank_likely, rerank_waiting
from jlann._stages.rerank.waiting import drop_waiting, take_likely
from jlann._stages.scan.fitted import scan_fitted, tables_for
from jlann._stages.scan.lists import Lists, blocks_in, fetch_bucket, first_block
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
    start(plan.model.router, prepared.projected, prepared.tables, scratch.queue)
    bucket, score = take(plan.model.router, prepared.projected, scratch.queue)
    fetch_bucket(plan.lists, max(bucket, 0), 0)
    key = _centre_key(plan, prepared, bucket)
    return Visits(max(bucket, 0), score, bucket, score, key, key, 0, 0)


@subroutine
def scan_buckets(
    plan: Plan, scratch: Scratch, prepared: PreparedQuery, visits: Visits, wanted: int, z: float, floors: Floats
) -> Visits:
    """Go on until `wanted` buckets are visited. See `Trace` for `floors`."""
    model, lists, best_keys = plan.model, plan.lists, scratch.shortlist.best_keys
    first, first_score, bucket, score, key, nearest, buckets, blocks = visits
    while bucket >= 0 and buckets < wanted:
        following, score = take(model.router, prepared.projected, scratch.queue)
        ahead, buckets = max(following, 0), buckets + 1
        needed = len(floors) == 0 or buckets == wanted or floors[ahead] <= best_keys[0]
        if needed:
            fetch_centre(model, ahead)
        if len(floors) == 0 or floors[bucket] <= best_keys[0]:
            fetch_bucket(lists, ahead, blocks_in(lists, bucket))
            tables = tables_for(model, prepared.projected, prepared.tables, bucket, scratch.residual, scratch.tables)
            _scan(plan, scratch, prepared, lists, tables, key, bucket, ahead, z, plan.graph.links.count > 0)
        nearest, blocks, bucket = min(nearest, key), blocks + blocks_in(lists, bucket), following
        key = _centre_key(plan, prepared, bucket) if needed else key
    return Visits(first, first_score, bucket, score, key, nearest, buckets, blocks)


@inline
def scan_outliers(plan: Plan, scratch: Scratch, prepared: PreparedQuery, visits: Visits) -> int:
    """Scan and rerank them if the query may be near any, and return the blocks read."""
    lists = plan.outliers.lists
    if not may_be_near(plan.outliers, plan.model, prepared.working, prepared.square, visits.first):
        return 0
    _scan(
        plan,
        scratch,
        prepared,
        lists,
        prepared.tables,
        0.0 if prepared.query.metric == IP else prepared.square,
        0,
        0,
        plan.z,
        False,
    )
    rerank_likely(scratch.shortlist, prepared, lists, plan.vectors)
    rerank_waiting(scratch.shortlist, prepared, lists, plan.vectors, 0.0)
    return blocks_in(lists, 0)


@subroutine
def _scan(
    plan: Plan,
    scratch: Scratch,
    prepared: PreparedQuery,
    lists: Lists,
    tables: Tables,
    key: float,
    bucket: int,
    following: int,
    z: float,
    with_links: bool,
) -> None:
    short, block = scratch.shortlist, first_block(lists, bucket)
    if plan.vectors.format == BITS:
        scan_packed(lists, plan.vectors, short, prepared, bucket)
        return
    while block >= 0:
        limit = limit_for(prepared, short.best_keys[0])
        if plan.model.router.key_bits:
            block = scan_simhash(lists, short, prepared, plan.cosines, with_links, block, bucket, following, limit)
        else:
            block = scan_fitted(plan.model, lists, short, prepared, tables, key, block, bucket, following, z, limit)
        if block < 0:
            return
        if with_links:  # the shortlist is full, but links will lead to what is dropped
            likely = take_likely(short, prepared, lists, plan.size)
            measure(plan.graph, plan.vectors, scratch.frontier, short, prepared, likely)
            drop_waiting(short)
        else:
            rerank_likely(short, prepared, lists, plan.vectors)
            rerank_waiting(short, prepared, lists, plan.vectors, 0.0)
