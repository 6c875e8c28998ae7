"""Scanning a fitted bucket, with RaBitQ's estimator (Gao and Long, 2024).

A point w is coded by its residual r = w − c from the bucket's centre: b is the signs of Pr, and s = ‖r‖² / ‖Pr‖₁. Its
working key to a query v is then

    ‖w − v‖² ≈ ‖r‖² − 2s⟨b, Pv − Pc⟩ + ‖v − c‖²
    −2⟨w, v⟩ ≈      − 2s⟨b, Pv⟩      − 2⟨c, v⟩        under ip

A code's scale is −2s, and its offset is ‖r‖² + 2s⟨b, Pc⟩, so that one set of tables for Pv serves all buckets. Those
tables are rounded in proportion to ‖v‖, which would drown a tight bucket far from the mean. Such a bucket is *local*:
its offsets are ‖r‖², and it gets tables of its own, for Pv − Pc.
"""

import math

import numpy as np

from jlann._simd import Bytes, Floats, inline, load, store, subroutine, to_float, view
from jlann._stages.common.metric import IP
from jlann._stages.rerank.shortlist import WAITING, Shortlist, most_waiting
from jlann._stages.rerank.waiting import collect
from jlann._stages.scan.blocks import BLOCK
from jlann._stages.scan.lists import Lists, codes_ahead, codes_of, next_block
from jlann._stages.scan.marks import wanted_lanes
from jlann._stages.scan.tables import Tables, block_sums, offsets_of, scales_of, sum_tables
from jlann._stages.state.model import Model
from jlann._stages.state.prepared import RESOLUTION, PreparedQuery


@inline
def tables_for(model: Model, projected: Floats, usual: Tables, bucket: int, residual: Floats, room: Bytes) -> Tables:
    if model.router.key_bits or not model.local[bucket]:
        return usual
    for i in range(0, len(projected), 32):
        store(residual, i, load(projected, i, 32) - load(model.projected_centres[bucket], i, 32))
    return sum_tables(residual[: len(projected)], room)


@subroutine
def scan_fitted(
    model: Model,
    lists: Lists,
    short: Shortlist,
    prepared: PreparedQuery,
    tables: Tables,
    to_centre: float,
    block: int,
    bucket: int,
    following: int,
    z: float,
    limit: float,
    marked: int,
) -> int:
    """Collect from `block` on those that have a point within z standard errors of the limit.

    Returns −1 at the bucket's end, or the block to go on from if the shortlist is full.
    """
    square = prepared.square if prepared.query.metric == IP else to_centre
    rounding = tables.step**2 * len(tables.entries) / (16 * 12) + RESOLUTION**2 * prepared.square
    margin = z * math.sqrt(model.sign_error**2 * square + rounding)  # those are variances of ⟨b, Pv⟩
    waiting = end = short.tallies[WAITING]
    sums = view(short.estimates, np.int32)
    while block >= 0 and end < most_waiting(prepared):  # two short loops, whose turns the processor can overlap
        ahead = codes_ahead(lists, block, bucket, following)
        store(sums, BLOCK * end, block_sums(codes_of(lists, block), tables.entries, ahead))
        short.blocks[end], block, end = block, next_block(lists, block, bucket), end + 1
    for at in range(waiting, end):
        scanned = short.blocks[at]
        codes, lanes = codes_of(lists, scanned), wanted_lanes(prepared.predicate.wanted, scanned, marked)
        products = to_float(load(sums, BLOCK * at, BLOCK)) * tables.step + tables.origin
        likely = scales_of(codes) * products + (offsets_of(codes) + to_centre)
        waiting = collect(short, lists, waiting, scanned, likely, scales_of(codes) * margin + likely, limit, lanes)
    short.tallies[WAITING] = waiting
    return block
