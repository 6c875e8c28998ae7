"""The sizes of an index, chosen from how far a sample's true neighbours lie."""

import math
from typing import NamedTuple

from jlann._index.options import Options
from jlann._index.sample import Sample
from jlann._stages import memory
from jlann._stages.frame import Frame
from jlann._stages.storage import Store

SKETCH_DIM = 1024  # of sparse rows


class Design(NamedTuple):
    reduce_to: int  # the JL dimension, and the bits of a code
    route_dims: int  # how many of those the buckets are made in
    buckets: int


def choose(options: Options, vectors: Store, frame: Frame, sample: Sample) -> Design:
    width = len(frame.mean)
    if options.buckets == "simhash":
        bits = options.reduce_to or 512
        return Design(bits, 32, 1 << max(5, min(bits, round(math.log2(len(vectors) / 256)))))
    bits = options.reduce_to or min(width, 512)
    return Design(bits, min(memory.round_up(bits, 32), 256), round(2.5 * math.sqrt(len(vectors))))
