"""The calibration of format 1 files, which serves until their first refit or `calibrate`.

It has *operating points*: rows of k, the recall reached, probes, weight, z, and the work done (buckets, blocks and rows
measured). A query visited its n-th bucket if n · exp(weight · rise) ≤ probes, where the rise is by how much that
bucket's score exceeds the first one's, against the k-th working key, or under ip against 1. The stopping rule can say
the same, and here errs towards going further.
"""

import math
from typing import NamedTuple

import numpy as np

from jlann._calibration.stages import Effort
from jlann._calibration.table import Setting
from jlann._stages.stop.rule import ENTRIES_LATELY, FEATURES, NO_ENTRIES, RISE, SCALE, Rule, efforts

COLUMNS = 8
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
        table[0], table[1], table[2, RISE], table[2, SCALE] = -128, 128, -1, self.inner
        if share < 0.8:  # more than removed rows alone can hide
            table[2, ENTRIES_LATELY] = _PATIENCE * 10
            thresholds += _PATIENCE * 10 * NO_ENTRIES
        return Setting(Effort(z + _MORE_Z, Rule.of(table), thresholds.astype(np.float32), k), np.array(work) * beyond)
