"""Reading back what `RecallTable.flatten` wrote."""

import numpy as np

from jlann._calibration.table import KS, MISSES, RecallTable
from jlann._file.container import Contents
from jlann._stages.stop.rule import FEATURES, ROUNDS, Rule


def restore_table(file: Contents, way: str) -> RecallTable:
    thresholds = file.array(f"{way}.thresholds", np.float64, (3, len(KS), len(MISSES)))
    limits = file.array(f"{way}.limits", np.float64, (len(KS), 2))
    work = file.array(f"{way}.work", np.float64, (len(KS), len(MISSES), 3))
    in_range = 0 <= work.min() <= work.max() < 1e12 and thresholds.max() < 1e30 and np.abs(limits).max() < 1e39
    file.require(in_range, "its calibration makes no sense")
    table = file.array(f"{way}.rule", np.float32, (3 + FEATURES, FEATURES))
    return RecallTable(
        Rule.of(table, file.fact(f"{way}.bias", float, -1e30, 1e30)),
        thresholds,
        limits,
        file.array(f"{way}.allowances", np.float32, (3, ROUNDS)),
        work,
        file.fact(f"{way}.error_scale", float, 0.1, 1000),
        file.fact(f"{way}.bucket_pace", float, *((1e-9, 1000) if way == "links" else (0, 0))),
    )
