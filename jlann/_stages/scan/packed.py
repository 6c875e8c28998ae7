"""Scanning a bucket of short rows of bits. Each is its own code, so the sum of its entries is its Hamming distance.

A code's offset is its row's number of bits, and it has no scale.
"""

import numpy as np

from jlann._simd import below, convert, load, lowest_bit, store, subroutine, to_float, view
from jlann._stages.common.metric import HAMMING
from jlann._stages.rerank.shortlist import PASSED_OVER, ROW, Shortlist, enter, is_new
from jlann._stages.scan.blocks import BLOCK, NIBBLES
from jlann._stages.scan.lists import Lists, codes_ahead, codes_of, next_block, rows_of
from jlann._stages.scan.marks import wanted_lanes
from jlann._stages.scan.tables import table_sums
from jlann._stages.state.prepared import PreparedQuery, is_visible


@subroutine
def scan_packed(
    lists: Lists, short: Shortlist, prepared: PreparedQuery, block: int, bucket: int, following: int, marked: int
) -> None:
    """From `block` on, offer the list every row that beats it, by its exact key."""
    query, keys = prepared.query, short.best_keys
    while block >= 0:
        codes, ahead = codes_of(lists, block), codes_ahead(lists, block, bucket, following)
        apart, counts = table_sums(codes[NIBBLES:], prepared.bit_tables, ahead[NIBBLES:]), view(codes, np.float32)
        if query.metric == HAMMING:
            hits = below(apart, int(min(keys[0], 65535.0)))
        else:
            limits = (load(counts, 0, BLOCK) + query.square) * (keys[0] * (1 + 1e-6)) + 1e-9
            hits = below(to_float(convert(apart, np.int32)), limits)
        if hits:
            hits &= wanted_lanes(prepared.predicate.wanted, block, marked)
            store(short.places, 0, convert(apart, np.int32))
        while hits:
            lane = lowest_bit(hits)
            hits &= hits - 1
            row, key = rows_of(lists, block)[lane] & ROW, np.float64(short.places[lane])
            if query.metric != HAMMING and key:
                key /= counts[lane] + query.square
            if row >= prepared.row_count or key >= keys[0]:
                continue
            if not is_visible(prepared, row):
                short.tallies[PASSED_OVER] += 1
            elif is_new(short, row, prepared.row_count):
                enter(short, key, row)
        block = next_block(lists, block, bucket)
