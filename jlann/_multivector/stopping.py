"""What the stopping rule is told after a round of reranking candidates. A saved rule refers to all of this.

The effort is the number of candidates so far, and the *list* is the nearest of them. The *late hits* are the last third
of the candidates that enter the list. How quickly distances grow says how many hits further candidates would bring.
"""

import math

import numpy as np

from jlann._simd import FloatRows, Floats, inline, kernel
from jlann._stages.stop.rule import FEATURES, LONGEST_TAUGHT, Stopping, efforts, is_enough

# The features, as binary logarithms. The other places hold 0.
EFFORT, LIST_SIZE, LATE_HITS, ENTRIES_IN_LAST_HALF, ENTRIES_IN_LAST_THREE_QUARTERS, MISSING = range(6)

FEWEST = 15  # candidates: fewer are quicker, but tell too little about those that follow
WORTHWHILE = 0.5  # more candidates than this share of the documents cost about as much as exact search
_EFFORTS = efforts().tolist()

# For the estimate of the share that is missing:
_GROWTH = 1.5  # of the candidates, at each of its steps
_TAIL = 4  # the best late candidates, to which a tail is fitted: more give a steadier fit, further from the tail

# For each of these, more is safer for queries unlike the sample, and slower for those like it.
_LEAST_RATIO = 0.7  # missing neighbours for each late hit, however quickly distances grow
_UNSEEN = 0.003  # late hits for each of the k, assumed even if none shows: a rare word's match comes with no warning

# A step thins out the hits by more when the k-th distance is further below the late ones. In standard deviations:
_LEAST_GAP = 0.8  # less is safer while many candidates still enter the list
_UNSEEN_GAP = 2.0  # the most for the assumed hits: less makes queries with a poor order go further


def rounds(fewest: float, most: float) -> list[tuple[int, int]]:
    """Those after which the rule is asked, each with its number of candidates."""
    return [(at, count) for at, count in enumerate(_EFFORTS) if max(fewest, FEWEST) <= count <= most]


def features_of(distances: np.ndarray, limits: np.ndarray, size: int, total: int) -> np.ndarray:
    """For each query: its candidates' distances in their order, and the last distance in its list."""
    out = np.zeros((len(distances), FEATURES), np.float32)
    _describe(distances, limits, size, total, np.empty(_TAIL + 1, np.float32), out)
    return out


@kernel
def may_stop(stopping: Stopping, features: Floats, round: int) -> int:
    return is_enough(stopping, features, round, 0.0, False)


@kernel
def _describe(distances: FloatRows, limits: Floats, size: int, total: int, best: Floats, out: FloatRows) -> None:
    count = distances.shape[1]
    for query in range(len(distances)):
        own, limit, features = distances[query], limits[query], out[query]
        late = own[int(count / _GROWTH) :]
        last, deviation, slope = _trend(own)
        _keep_smallest(late, best)
        hits, gap = _late_hits(late, best, limit) / size, max((last - limit) / deviation, _LEAST_GAP)
        seen = hits * max(_ratio(count, total, slope, gap), _LEAST_RATIO)
        features[EFFORT] = count
        features[LIST_SIZE] = min(size, LONGEST_TAUGHT)
        features[LATE_HITS] = hits + _UNSEEN
        features[ENTRIES_IN_LAST_HALF] = _count_below(own[count // 2 :], limit) / size + 1 / 32
        features[ENTRIES_IN_LAST_THREE_QUARTERS] = _count_below(own[count // 4 :], limit) / size + 1 / 32
        features[MISSING] = seen + _UNSEEN * _ratio(count, total, slope, min(gap, _UNSEEN_GAP)) + 1e-5
        for i in range(MISSING + 1):
            features[i] = math.log2(features[i])


@inline
def _count_below(values: Floats, limit: float) -> int:
    count = 0
    for i in range(len(values)):
        count += values[i] < limit
    return count


@inline
def _trend(distances: Floats) -> tuple[float, float, float]:
    """Fit a line to the distances against the logarithm of their rank.

    This gives its last value, the standard deviation about it, and its slope in such deviations less a standard error.
    """
    count = len(distances)
    sx = sy = sxx = sxy = syy = 0.0
    for i in range(count):
        x, y = math.log(i + 1.0), np.float64(distances[i]) - distances[0]
        sx, sy, sxx, sxy, syy = sx + x, sy + y, sxx + x * x, sxy + x * y, syy + y * y
    sxx, sxy, syy = sxx - sx * sx / count, sxy - sx * sy / count, syy - sy * sy / count
    slope = sxy / sxx
    deviation = math.sqrt(max((syy - slope * sxy) / (count - 2), 1e-200))
    last = distances[0] + sy / count + slope * (math.log(float(count)) - sx / count)
    return last, deviation, max(slope / deviation - 1 / math.sqrt(sxx), 0.0)


@inline
def _keep_smallest(values: Floats, best: Floats) -> None:
    best[:] = math.inf
    for i in range(len(values)):
        if values[i] < best[len(best) - 1]:
            at = len(best) - 1
            while at > 0 and values[i] < best[at - 1]:
                best[at] = best[at - 1]
                at -= 1
            best[at] = values[i]


@inline
def _late_hits(late: Floats, best: Floats, kth: float) -> float:
    """A count is too coarse where a tenth of a hit matters, so an exponential tail through the best gives fractions."""
    hits, scale = float(_count_below(late, kth)), 0.0
    for i in range(_TAIL):
        scale += (np.float64(best[_TAIL]) - best[i]) / _TAIL
    return max(hits, _TAIL * math.exp(min(np.float64(kth) - best[_TAIL], 0.0) / scale)) if scale > 0 else hits


@inline
def _ratio(count: int, total: int, slope: float, gap: float) -> float:
    """Hits in all further steps for each late one, if distances are normal about the trend."""
    ratio, shift, start = 0.0, 0.0, float(count)
    while start < total:
        shift += slope * math.log(_GROWTH)
        ratio += (min(start * _GROWTH, float(total)) - start) * math.exp(-shift * (gap + shift / 2))
        start *= _GROWTH
    return ratio / (count - count / _GROWTH)
