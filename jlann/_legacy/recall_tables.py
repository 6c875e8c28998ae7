"""The calibration of format 2 files, which has one threshold for all queries."""

import numpy as np

from jlann._calibration.table import KS, MISSES
from jlann._file.container import Contents
from jlann._stages.stop.rule import HIDDEN_ROWS, efforts

_CAUTION = 1.0  # in log-odds: that threshold falls short where all the rows around a query are hidden


def upgrade_table(file: Contents, way: str) -> None:
    """A search from which no rows are hidden stops where it did in the release that wrote the file."""
    thresholds = np.tile(file.array(f"{way}.thresholds", np.float64, (len(KS), len(MISSES))), (3, 1, 1))
    thresholds[HIDDEN_ROWS] -= _CAUTION
    file.supply(f"{way}.thresholds", thresholds)
    file.supply(f"{way}.limits", np.zeros((len(KS), 2)))
    file.supply(f"{way}.allowances", (np.log(np.minimum(efforts(), 60) + 10) / 2).astype(np.float32))
