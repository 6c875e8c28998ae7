"""Scanning a bucket of packed rows. They are as short as codes would be, so the rows themselves are read."""

from jlann._simd import lowest_bit, subroutine
from jlann._stages.common.storage import Store, row_of
from jlann._stages.rerank.popcounts import bits_key, ruled_out_from, sweep_listed
from jlann._stages.rerank.shortlist import PASSED_OVER, Shortlist, enter, is_new
from jlann._stages.scan.blocks import BLOCK
from jlann._stages.scan.lists import Lists, next_block, rows_of
from jlann._stages.scan.marks import wanted_lanes
from jlann._stages.state.prepared import PreparedQuery, is_visible


@subroutine
def scan_packed(
    lists: Lists, vectors: Store, short: Shortlist, prepared: PreparedQuery, block: int, bucket: int, marked: int
) -> None:
    """From `block` on, offer the list every row that beats it, by its exact key."""
    query = prepared.query
    while block >= 0:
        rows, bound = rows_of(lists, block)[:BLOCK], ruled_out_from(query.metric, query.square, short.best_keys[0])
        hits = sweep_listed(vectors.rows, rows, query.marks, query.metric, bound)
        hits &= wanted_lanes(prepared.predicate.wanted, block, marked)
        while hits:
            row = rows[lowest_bit(hits)]
            hits &= hits - 1
            key = bits_key(row_of(vectors.rows, row), query.marks, query.metric, query.square)
            if key >= short.best_keys[0]:
                continue
            if not is_visible(prepared, row):
                short.tallies[PASSED_OVER] += 1
            elif is_new(short, row, prepared.row_count):
                enter(short, key, row)
        block = next_block(lists, block, bucket)
