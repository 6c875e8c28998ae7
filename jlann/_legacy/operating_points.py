"""The calibration of format 1 files. It serves until their first merge or `calibrate`, and is saved again until then.

It has *operating points*: rows of k, the recall reached, probes, weight, z, and the work done (buckets, blocks and rows
measured). A query visited its n-th bucket if n · exp(weight · rise) ≤ probes, where the rise is by how much that
bucket's score exceeds the first one's, against the k-th working key, or under ip against 1. The stopping rule can say
the same, and here errs towards going further.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jlann._calibration.stages import Effort
from jlann._calibration.table import Setting
from jlann._file.container import Contents
from jlann._stages.stop.features import ENTRIES_IN_LAST_THREE_QUARTERS, RISE_FROM_FIRST_BUCKET, SCALE
from jlann._stages.stop.rule import FEATURES, Rule, Stopping, efforts

_ARRAY, _COLUMNS = "rungs", 8
_NO_ENTRIES = -5.0  # that feature, when nothing has entered the list
_KS = (1, 10, 32, 100)
_PROBES_BY_K = 1.7  # past the largest k, probes grow as this power of it
_MORE_Z = 0.6  # standard errors: the rerank now raises its bounds by the list's slack
_MARGIN = 0.25  # in binary logarithms of the rise: more than the features' own rounding
_PATIENCE = 100.0  # under a filter, the weight that keeps a search going for as long as its list improves


class OperatingPoints(NamedTuple):
    points: np.ndarray
    inner: bool  # whether the metric is ip

    def setting(self, k: int, recall: float, share: float = 1.0) -> Setting | None:
        """That of the next measured k and recall. The k nearest of a share are about the k / share nearest of all."""
        wanted = k / share
        enough = self.points[(self.points[:, 1] >= recall)]
        nearby = {max(size for size in _KS if size <= wanted), next((size for size in _KS if size >= wanted), _KS[-1])}
        if not nearby <= set(enough[:, 0].tolist()):
            return None
        probes, weight, z, *work = np.max([enough[enough[:, 0] == size][0, 2:] for size in nearby], axis=0)
        beyond = max(wanted / _KS[-1], 1)
        rises = (math.log(probes) + _PROBES_BY_K * math.log(beyond) - np.log(efforts() + 1.0)) / max(weight, 1e-30)
        thresholds = np.where(rises > 0, -np.log2(np.maximum(rises, 0) + 0.01) - _MARGIN, _PATIENCE / 10)

        table = np.zeros((3 + FEATURES, FEATURES), np.float32)
        table[0], table[1], table[2, RISE_FROM_FIRST_BUCKET], table[2, SCALE] = -128, 128, -1, self.inner
        if share < 0.8:  # more than removed rows alone can hide
            table[2, ENTRIES_IN_LAST_THREE_QUARTERS] = _PATIENCE * 10
            thresholds += _PATIENCE * 10 * _NO_ENTRIES
        stopping = Stopping(Rule.of(table), np.tile(thresholds.astype(np.float32), (3, 1)), 0.0, 0.0)
        return Setting(Effort(z + _MORE_Z, stopping, k), np.array(work) * beyond)

    def flatten(self, way: str, facts: dict[str, Any], arrays: dict[str, Any]) -> None:
        arrays[_ARRAY] = self.points


def restore_points(file: Contents, inner: bool) -> OperatingPoints:
    points = file.array(_ARRAY, np.float64, (None, _COLUMNS))
    lowest, highest = [1, 0, 1, 0, -10, 0, 0, 0], [1e9, 1 - 1e-9, 1e300, 1e30, 100, 1e12, 1e12, 1e12]
    file.require(((points >= lowest) & (points <= highest)).all(), "its calibration makes no sense")
    return OperatingPoints(points, inner)
