"""A record of sample queries' searches, round by round."""

import numpy as np

from jlann._simd import Bytes, FloatRows, Floats, IntRows, Struct, inline, view
from jlann._stages.common.bitmap import has
from jlann._stages.stop.rule import FEATURES, ROUNDS

NEVER_MET = ROUNDS
_LAST_ROUNDS = 12  # that a trace goes on for once it has met every neighbour: fewer teach the rule too few easy rounds


class Trace(Struct):
    """Each array has a row for each query. All are empty in an ordinary search."""

    features: FloatRows  # of each round; NaN where the rule could not be asked
    floors: FloatRows  # by bucket, a key that none of its rows is below, so that most need no scan; may be empty
    neighbours: IntRows  # true ones
    met: IntRows  # the round that reaches each of those: known beforehand, or else recorded when it is measured
    limits: FloatRows  # the working key of the list's last row, by the end of each round
    work: FloatRows  # by the end of each round: buckets, blocks, and rows measured

    @staticmethod
    def of(neighbours: np.ndarray, floors: np.ndarray, met: np.ndarray | int = NEVER_MET) -> "Trace":
        features, limits, work = (
            np.full((len(neighbours), ROUNDS * width), blank, np.float32)
            for width, blank in ((FEATURES, np.nan), (1, np.inf), (3, 0))
        )
        return Trace(
            features, floors, neighbours.astype(np.int32), np.full(neighbours.shape, met, np.int32), limits, work
        )


NO_TRACE = Trace.of(np.zeros((0, 0), np.int32), np.zeros((0, 0), np.float32))


@inline
def floors_of(trace: Trace, query: int) -> Floats:
    return trace.floors[query] if len(trace.floors) else view(trace.floors, np.float32)


@inline
def record_round(
    trace: Trace, query: int, round: int, seen: Bytes, limit: float, buckets: int, blocks: int, measured: int
) -> None:
    for j in range(trace.met.shape[1]):
        if trace.met[query, j] == NEVER_MET and has(seen, trace.neighbours[query, j]):
            trace.met[query, j] = round
    trace.limits[query, round] = limit
    work = trace.work[query][3 * round :]
    work[0], work[1], work[2] = buckets, blocks, measured


@inline
def record_features(trace: Trace, query: int, round: int, features: Floats) -> None:
    trace.features[query][round * FEATURES : (round + 1) * FEATURES] = features


@inline
def is_complete(trace: Trace, query: int, round: int) -> bool:
    last = 0
    for j in range(trace.met.shape[1]):
        last = max(last, trace.met[query, j])
    return round >= last + _LAST_ROUNDS
