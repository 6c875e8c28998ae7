"""Putting added rows into stages that are already fitted."""

from typing import Any

import numpy as np

from jlann._fitting.fit import SMALLEST, Fitted
from jlann._fitting.ingest import chunk_rows
from jlann._stages.common.storage import Store
from jlann._stages.scan.codes import encode

_DRIFT = 0.05  # rows unlike those that were fitted, against those


def inserted(fitted: Fitted, vectors: Store, rows: Any, threads: int | None) -> Fitted:
    """With the last rows of `vectors` too, which are given as float32 `rows`. `fitted` can still be searched."""
    model, lists, surprise, longest = fitted.model, fitted.lists, fitted.surprise, 0
    first, step = len(vectors) - rows.shape[0], chunk_rows(len(model.space.frame.mean))
    for start in range(0, rows.shape[0], step):
        working, projected = model.space.apply(rows[start : start + step])
        buckets = model.buckets_of(working, projected)
        codes, unusual = encode(model, working, projected, buckets)
        lists, size = lists.appended(buckets, codes, first + start)
        surprise, longest = surprise + unusual, max(longest, size)
    fitted = fitted._replace(lists=lists, surprise=surprise)
    return fitted._replace(drifted=fitted.drifted or _has_drifted(fitted, len(vectors) - fitted.rows, longest))


def _has_drifted(fitted: Fitted, added: int, longest_tail: int) -> bool:
    """Whether the added rows lie far from their buckets' centres, or crowd into one bucket."""
    enough = max(_DRIFT * fitted.rows, SMALLEST)
    if added < enough:
        return False
    usual = 4 * len(fitted.model.centres) / fitted.rows  # a centre is a little nearer to the rows that made it
    if fitted.surprise - usual * added > enough:
        return True
    largest_share = np.diff(fitted.lists.starts).max() / len(fitted.lists.packed.data)
    return bool(longest_tail > max(enough, 2 * added * largest_share))
