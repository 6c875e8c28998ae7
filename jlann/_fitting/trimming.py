"""Centres and spreads that a few far rows cannot spoil.

A bucket at the edge of a dense spot may also hold a few rows from far outside. They would drag its centre out of the
spot and widen its spread, so that queries in the spot came to it late.
"""

import numpy as np

from jlann._fitting.passes import Passes

_LOOKS = 24  # rows for each bucket, by which the spoilt ones are told
_SPOILT = 4  # a bucket's mean squared radius, against its typical one
_FAR = 9  # a row's squared radius, against the median
_MOST_ROWS = 1000  # that are read again for one bucket


def trim(rows: Passes, training: np.ndarray, buckets: np.ndarray, centres: np.ndarray, spreads: np.ndarray) -> None:
    """Mend `centres` and `spreads` in place. `buckets` has the first bucket of every row."""
    some = np.sort(training[: _LOOKS * len(centres)])
    labels, narrow = buckets[some], centres.astype(np.float32)
    squares = np.concatenate(rows.run_working(lambda at, working: _squares(working - narrow[labels[at]]), some))
    counts = np.bincount(labels, minlength=len(centres))
    typical = np.exp(
        np.bincount(labels, np.log(squares.astype(np.float64) + 1e-60), len(centres)) / np.maximum(counts, 1)
    )
    spoilt = (spreads > _SPOILT * typical) & (counts > 0)
    members = training[spoilt[buckets[training]]]
    members = members[np.argsort(buckets[members], kind="stable")]
    for group in np.split(members, np.flatnonzero(np.diff(buckets[members])) + 1) if len(members) else ():
        points = rows.space.frame.apply(rows.space.dense(rows.vectors.take(group[:_MOST_ROWS]))).astype(np.float64)
        squares = _squares(points - np.median(points[:64], axis=0))
        core, bucket = points[squares <= _FAR * np.median(squares)], buckets[group[0]]
        centres[bucket] = core.mean(axis=0)
        spreads[bucket] = _squares(core - centres[bucket]).mean()


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
