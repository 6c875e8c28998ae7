"""A record of sample queries' searches, round by round."""

import numpy as np

from jlann._simd import Bytes, FloatRows, Floats, IntRows, Struct, inline, view
from jlann._stages.common.bitmap import has
from jlann._stages.stop.rule import FEATURES, ROUNDS

NEVER_MET = ROUNDS


class Trace(Struct):
    """Each array has a row for each query. All are empty in an ordinary search."""

    features: FloatRows  # of each round; NaN where the rule could not be asked
    floors: FloatRows  # by bucket, a key that none of its rows is below, so that most need no scan; may be empty
    neighbours: IntRows  # true ones
    met: IntRows  # the round in which each of those was measured
    work: FloatRows  # by the end of each round: buckets, blocks, and rows measured

    @staticmethod
    def of(neighbours: np.ndarray, floors: np.ndarray) -> "Trace":
        features = np.full((len(neighbours), ROUNDS * FEATURES), np.nan, np.float32)
        met, work = np.full(neighbours.shape, NEVER_MET, np.int32), np.zeros((len(neighbours), ROUNDS * 3), np.float32)
        return Trace(features, floors, neighbours.astype(np.int32), met, work)


NO_TRACE = Trace.of(np.zeros((0, 0), np.int32), np.zeros((0, 0), np.float32))


@inline
def floors_of(trace: Trace, query: int) -> Floats:
    return trace.floors[query] if len(trace.floors) else view(trace.floors, np.float32)


@inline
def record_round(trace: Trace, query: int, round: int, seen: Bytes, buckets: int, blocks: int, measured: int) -> None:
    for j in range(trace.met.shape[1]):
        if trace.met[query, j] == NEVER_MET and has(seen, trace.neighbours[query, j]):
            trace.met[query, j] = round
    work = trace.work[query][3 * round :]
    work[0], work[1], work[2] = buckets, blocks, measured


@inline
def record_features(trace: Trace, query: int, round: int, features: Floats) -> None:
    trace.features[query][round * FEATURES : (round + 1) * FEATURES] = features
