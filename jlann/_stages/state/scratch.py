"""Each thread's working memory for searches. It grows to fit the largest search so far."""

import threading
from typing import NamedTuple

import numpy as np

from jlann._base import memory
from jlann._simd import Bytes, DoubleRows, FloatRows, Floats, Longs, Struct
from jlann._stages.bucket.route import Queue
from jlann._stages.rerank.distances import MARKS
from jlann._stages.rerank.frontier import Frontier
from jlann._stages.rerank.shortlist import Shortlist
from jlann._stages.stop.rule import ROUNDS

# The counts of work done. Rows are screened by their 4-bit codes, and inverted lists are counted in bytes.
WORK = BUCKETS, BLOCKS, VECTORS, SCREENED, LINKED, POSTED, DISK_WAITS = range(7)


class Room(NamedTuple):
    width: int = 64  # of any dense vector on the way
    buckets: int = 1
    k: int = 1
    rows: int = 0


class Scratch(Struct):
    working: Floats
    projected: Floats
    codes4: Floats
    residual: Floats
    spare: FloatRows
    tables: Bytes  # for a local bucket
    marks: Bytes
    queue: Queue
    shortlist: Shortlist
    frontier: Frontier
    history: DoubleRows  # see `stop.judge`
    work: Longs
    room: Room

    @staticmethod
    def of(room: Room) -> "Scratch":
        width = memory.round_up(room.width, 128)
        working, projected, codes4, residual = memory.zeros((4, width), np.float32)
        return Scratch(
            working,
            projected,
            codes4,
            residual,
            spare=memory.zeros((2, width), np.float32),
            tables=memory.zeros(4 * width, np.uint8),
            marks=memory.zeros(max(MARKS // 8, 4 * width), np.uint8),
            queue=Queue.of(room.buckets, width),
            shortlist=Shortlist.of(room.k, room.rows),
            frontier=Frontier.empty(),
            history=np.zeros((ROUNDS + 1, 4)),
            work=np.zeros(len(WORK), np.int64),
            room=room,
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
