"""Marks, against sets of numbers."""

import numpy as np

from jlann._simd import Longs, kernel
from jlann._stages.scan.lists import Lists
from jlann._stages.scan.marks import ANY_VALUE, NO_VALUE, Marks, Wanted, is_ruled_out, slots_by_row, wanted_lanes


@kernel
def ask(wanted: Wanted, lanes: Longs, ruled_out: Longs) -> None:
    for block in range(len(lanes)):
        lanes[block] = wanted_lanes(wanted, block, wanted.marks.blocks)
    for bucket in range(len(ruled_out)):
        ruled_out[bucket] = is_ruled_out(wanted, bucket)


def test_lanes_and_buckets_are_those_with_a_wanted_mark():
    rng = np.random.default_rng(0)
    buckets, by_row = rng.integers(0, 40, (1000, 2), np.int32), rng.integers(0, NO_VALUE + 1, 998, np.uint8)
    lists, slots = Lists.laid_out(buckets, 40, 64)
    lists.packed.rows[slots] = np.arange(1000)[:, None]
    assert (np.sort(slots_by_row(lists, 2)) == np.sort(slots)).all()
    marks = Marks.of(lists, by_row)
    marks.forget(lists, slots[7])
    by_row = np.append(by_row, [ANY_VALUE, ANY_VALUE])
    by_row[7] = ANY_VALUE

    for chosen in [[], [0], [63], [64], [125], rng.integers(0, NO_VALUE, 30).tolist(), list(range(NO_VALUE))]:
        lanes, ruled_out = np.zeros(marks.blocks, np.int64), np.zeros(40, np.int64)
        ask(Wanted.of(marks, sum(1 << mark for mark in set(chosen))), lanes, ruled_out)
        rows = np.isin(by_row, [*chosen, ANY_VALUE])
        assert np.flatnonzero(lanes[:, None] >> np.arange(32) & 1).tolist() == sorted(slots[rows].ravel())
        assert np.flatnonzero(ruled_out == 0).tolist() == sorted(set(buckets[rows].ravel()))
