"""Each thread's working memory for searches. It grows to fit the largest search so far."""

import threading
from typing import NamedTuple

import numpy as np

from jlann._base import memory
from jlann._simd import Bytes, FloatRows, Floats, Longs, Struct
from jlann._stages.bucket.route import Queue
from jlann._stages.rerank.distances import MARKS
from jlann._stages.rerank.shortlist import Shortlist

BUCKETS, BLOCKS, VECTORS = range(3)  # the counts of work done


class Room(NamedTuple):
    width: int = 64  # of any dense vector on the way
    buckets: int = 1
    k: int = 1
    rows: int = 0


class Scratch(Struct):
    working: Floats
    projected: Floats
    spare: FloatRows
    tables: Bytes
    marks: Bytes
    queue: Queue
    shortlist: Shortlist
    work: Longs
    room: Room

    @staticmethod
    def of(room: Room) -> "Scratch":
        width = memory.round_up(room.width, 64)
        vectors = memory.zeros((4, width), np.float32)
        return Scratch(
            *(vectors[0], vectors[1], vectors[2:], memory.zeros(4 * width, np.uint8), np.zeros(MARKS // 8, np.uint8)),
            *(Queue.of(room.buckets), Shortlist.of(room.k, room.rows), np.zeros(3, np.int64), room),
        )


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.scratch = Scratch.of(Room())


this_thread = _PerThread()


def scratch_with(room: Room) -> Scratch:
    has = this_thread.scratch.room
    if has.k > max(4 * room.k, 1 << 16):  # give back what one huge search took
        has = has._replace(k=0)
    if any(wanted > present for wanted, present in zip(room, has, strict=True)):
        this_thread.scratch = Scratch.of(Room(*map(max, room._replace(rows=room.rows + room.rows // 4), has)))
    return this_thread.scratch
