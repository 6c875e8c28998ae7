"""Recall tables as the facts and arrays of a file, and back."""

from typing import Any

import numpy as np

from jlann._calibration.format1 import COLUMNS, OperatingPoints
from jlann._calibration.table import KS, MISSES, RecallTable
from jlann._file.container import Contents
from jlann._stages.stop.rule import FEATURES, Rule

_UNREACHED = -1e30  # stands for a threshold of −∞, since a file holds finite numbers only
_FORMAT_1 = "rungs"  # the name of the array of operating points

Tables = tuple[RecallTable | OperatingPoints, RecallTable | None]


def flatten_tables(
    by_buckets: RecallTable | OperatingPoints,
    by_links: RecallTable | None,
    facts: dict[str, Any],
    arrays: dict[str, Any],
) -> None:
    for way, table in (("buckets", by_buckets), ("links", by_links)):
        if isinstance(table, OperatingPoints):
            arrays[_FORMAT_1] = table.points
        elif table:
            arrays[f"{way}.rule"], arrays[f"{way}.work"] = table.rule.table, table.work
            facts[f"{way}.bias"] = table.rule.bias
            arrays[f"{way}.thresholds"] = np.maximum(table.thresholds, _UNREACHED)
            facts[f"{way}.error_scale"], facts[f"{way}.bucket_pace"] = table.error_scale, table.bucket_pace


def restore_tables(file: Contents, inner: bool, linked: bool) -> Tables:
    if _FORMAT_1 not in file.names():
        return _table(file, "buckets"), _table(file, "links") if linked else None
    points = file.array(_FORMAT_1, np.float64, (None, COLUMNS))
    lowest, highest = [1, 0, 1, 0, -10, 0, 0, 0], [1e9, 1 - 1e-9, 1e300, 1e30, 100, 1e12, 1e12, 1e12]
    file.require(((points >= lowest) & (points <= highest)).all(), "its calibration makes no sense")
    return OperatingPoints(points, inner), None


def _table(file: Contents, way: str) -> RecallTable:
    thresholds = file.array(f"{way}.thresholds", np.float64, (len(KS), len(MISSES)))
    work = file.array(f"{way}.work", np.float64, (*thresholds.shape, 3))
    file.require(0 <= work.min() <= work.max() < 1e12 and thresholds.max() < 1e30, "its calibration makes no sense")
    return RecallTable(
        Rule.of(
            file.array(f"{way}.rule", np.float32, (3 + FEATURES, FEATURES)),
            file.fact(f"{way}.bias", float, -1e30, 1e30),
        ),
        np.where(thresholds > _UNREACHED, thresholds, -np.inf),
        work,
        file.fact(f"{way}.error_scale", float, 0.1, 1000),
        file.fact(f"{way}.bucket_pace", float, *((1e-9, 1000) if way == "links" else (0, 0))),
    )
