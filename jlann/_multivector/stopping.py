"""When a query has reranked enough candidates: once few of its neighbours can be expected among the rest.

It judges from the distances so far, in the order of the list. The late hits are the last step's candidates that enter
the k nearest. How quickly distances grow along the list says how many more hits each further step would bring.
"""

import math

import numpy as np

from jlann._simd import FloatRows, Floats, Longs, inline, kernel

FEWEST = 15  # candidates: fewer are quicker, but tell too little about those that follow
GROWTH = 1.5  # of the list, at each step: less stops nearer to the need, but takes more steps
WORTHWHILE = 0.5  # more candidates than this share of the documents cost about as much as exact search
_TAIL = 4  # the best late candidates, to which a tail is fitted: more give a steadier fit, further from the tail

# For each of these, more is safer for queries unlike the sample, and slower for those like it.
_LEAST_RATIO = 0.7  # missing neighbours for each late hit, however quickly distances grow
_UNSEEN = 0.003  # late hits for each of the k, assumed even if none shows: a rare word's match comes with no warning

# A step thins out the hits by more when the k-th distance is further below the late ones. In standard deviations:
_LEAST_GAP = 0.8  # less is safer while many candidates still enter the list
_UNSEEN_GAP = 2.0  # the most for the assumed hits: less makes queries with a poor order go further


def allowed_missing(k: int | np.ndarray, recall: float) -> float | np.ndarray:
    """The last factor allows for the estimate's being too low while the true k-th distance is still far off."""
    return k * (1 - recall) * recall


def missing(distances: np.ndarray, count: int, kths: np.ndarray, ks: np.ndarray, total: int) -> np.ndarray:
    """By query and k, about how many neighbours lie beyond the first `count` of `total` candidates.

    A row of `distances` is one query's list, and a row of `kths` holds its k-th distance so far for each of `ks`.
    """
    out = np.empty(kths.shape, np.float32)
    _missing(distances, count, kths, ks, total, np.empty(_TAIL + 1, np.float32), out)
    return out


@kernel
def _missing(
    distances: FloatRows, count: int, kths: FloatRows, ks: Longs, total: int, best: Floats, out: FloatRows
) -> None:
    for query in range(len(distances)):
        late = distances[query][int(count / GROWTH) : count]
        last, deviation, slope = _trend(distances[query][:count])
        _keep_smallest(late, best)
        for j in range(len(ks)):
            gap = max((last - kths[query, j]) / deviation, _LEAST_GAP)
            seen = _late_hits(late, best, kths[query, j]) * max(_ratio(count, total, slope, gap), _LEAST_RATIO)
            out[query, j] = seen + _UNSEEN * ks[j] * _ratio(count, total, slope, min(gap, _UNSEEN_GAP))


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
    hits = scale = 0.0
    for i in range(len(late)):
        hits += late[i] < kth
    for i in range(_TAIL):
        scale += (np.float64(best[_TAIL]) - best[i]) / _TAIL
    return max(hits, _TAIL * math.exp(min(np.float64(kth) - best[_TAIL], 0.0) / scale)) if scale > 0 else hits


@inline
def _ratio(count: int, total: int, slope: float, gap: float) -> float:
    """Hits in all further steps for each late one, if distances are normal about the trend."""
    ratio, shift, start = 0.0, 0.0, float(count)
    while start < total:
        shift += slope * math.log(GROWTH)
        ratio += (min(start * GROWTH, float(total)) - start) * math.exp(-shift * (gap + shift / 2))
        start *= GROWTH
    return ratio / (count - count / GROWTH)
