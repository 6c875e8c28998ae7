"""Scanning a SimHash bucket (Charikar, 2002).

A point w is coded by the signs of Pw. A bit differs from that of a query v with probability θ/π, where θ is the angle
between them, so a Hamming distance h gives

    ⟨w, v⟩ ≈ ‖w‖ · ‖v‖ · cos(π · h / bits)

A code's scale is −2‖w‖, and its offset is ‖w‖², or 0 under ip. `cosines` makes the tables of cosines by h: of the
likeliest, and of the largest that is plausible.
"""

import math

import numpy as np

from jlann._simd import Bytes, Floats, below, gather, join, load, maximum, minimum, most, splat, subroutine, to_float
from jlann._stages.common.metric import IP
from jlann._stages.rerank.shortlist import WAITING, Shortlist, most_waiting
from jlann._stages.rerank.waiting import collect
from jlann._stages.scan.lists import Lists, codes_ahead, codes_of, next_block
from jlann._stages.scan.marks import wanted_lanes
from jlann._stages.scan.tables import Tables, block_sums, estimates, fill_tables
from jlann._stages.state.prepared import PreparedQuery


@subroutine
def hamming_tables(y: Floats, signs: Floats, room: Bytes) -> Tables:
    """Tables by which a code is worth its Hamming distance from the signs of y."""
    for i in range(len(y)):
        signs[i] = 1 if y[i] > 0 else -1
    fill_tables(signs[: len(y)], -0.5, 2, room)
    return Tables(room[: 4 * len(y)], 1.0, 0.0)


@subroutine
def line_above(cosines: Floats, half: int, near: float) -> tuple[float, float]:
    """(top, slope) of a line that is at or above `cosines` for Hamming distances up to `half`, a right angle, and that
    touches them where they are about `near`."""
    slope = -math.pi / 2 / half * math.sqrt(1 - min(max(near, 0.0), 1.0) ** 2)
    two = join(splat(np.float32(0), 1), splat(np.float32(1), 1))
    four = join(two, two + 2)
    distances, tops = join(four, four + 4), splat(np.float32(cosines[half] - slope * half), 8)
    for at in range(0, half, 8):
        tops = maximum(tops, load(cosines, at, 8) - (distances + at) * slope)
    return most(tops) + 1e-6, slope


@subroutine
def scan_simhash(
    lists: Lists,
    short: Shortlist,
    prepared: PreparedQuery,
    cosines: Floats,
    likely_only: bool,
    block: int,
    bucket: int,
    following: int,
    limit: float,
    marked: int,
) -> int:
    """Collect from `block` on those that have a point whose largest plausible cosine beats the limit.

    Returns −1 at the bucket's end, or the block to go on from if the shortlist is full.
    """
    largest, likeliest = cosines[: len(cosines) // 2], cosines[len(cosines) // 2 :]
    largest = likeliest if likely_only else largest
    length, right_angle, inner = math.sqrt(prepared.square), len(prepared.projected) // 2, prepared.query.metric == IP
    square = 0.0 if inner else prepared.square
    needed = -limit / 2 if inner else 1 - limit / (2 * prepared.square + 1e-30)  # about the cosine that a point needs
    top, slope = line_above(largest, right_angle, needed)
    waiting = short.tallies[WAITING]
    while block >= 0 and waiting < most_waiting(prepared):
        codes = codes_of(lists, block)
        hamming = block_sums(codes, prepared.tables.entries, codes_ahead(lists, block, bucket, following))
        ceilings = to_float(minimum(hamming, right_angle)) * (slope * length) + top * length
        lanes = wanted_lanes(prepared.predicate.wanted, block, marked)
        if below(estimates(codes, ceilings) + square, limit) & lanes:  # which spares most blocks the slow look-up
            lower = estimates(codes, gather(largest, hamming) * length) + square
            if below(lower, limit):
                likely = estimates(codes, gather(likeliest, hamming) * length) + square
                waiting = collect(short, lists, waiting, block, likely, lower, limit, lanes)
        block = next_block(lists, block, bucket)
    short.tallies[WAITING] = waiting
    return block
