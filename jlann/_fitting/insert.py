"""Putting added rows into stages that are already fitted."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jlann._base.threads import map_chunks
from jlann._calibration.stages import Stages
from jlann._fitting.fit import SMALLEST, Fitted
from jlann._fitting.ingest import chunk_rows
from jlann._fitting.linking import link_next
from jlann._stages.bucket.fingerprints import hash_rows
from jlann._stages.bucket.outliers import outlier_scores
from jlann._stages.common.storage import Store
from jlann._stages.scan.codes import encode
from jlann._stages.state.model import Model

_DRIFT = 0.05  # rows unlike those that were fitted, against those, at which a refit is due
_UNLINKED = 0.1  # likewise, rows that were never linked
_LINK_BATCH = 32  # rows: every search measures those that wait, and linking one alone would cost several times more
_RECENT = 200  # added rows, over which the share of outliers is averaged
_NEW_KIND = 0.1  # a larger share shows that a new kind of row is coming in, so that milder cases count too
# What such a case adds to that share. Where dense spots put the limits for outliers far out, a new kind has no others.
_MILD = 0.25


class _Coded(NamedTuple):
    """A chunk of added rows, ready to be filed."""

    rows: np.ndarray
    working: np.ndarray
    projected: np.ndarray
    buckets: np.ndarray
    codes: np.ndarray
    scores: np.ndarray

    @staticmethod
    def of(model: Model, vectors: Any, first_row: int, start: int, stop: int) -> "_Coded":
        working, projected = model.space.apply(vectors[start:stop])
        buckets, rows = model.buckets_of(working, projected), first_row + np.arange(start, stop, dtype=np.int32)
        codes = encode(model, working, projected, buckets)
        return _Coded(rows, working, projected, buckets, codes, outlier_scores(model, working, buckets))


def inserted(fitted: Fitted, vectors: Store, rows: Any, threads: int | None, quick: bool = False) -> Fitted:
    """With the last rows of `vectors` too, which are given as float32 `rows`. `fitted` can still be searched.

    `quick` leaves their links to later calls. Until then searches find them all the same, but more slowly.
    """
    model, count = fitted.model, rows.shape[0]
    first, step = len(vectors) - count, min(chunk_rows(len(model.space.frame.mean)), 256)
    for start in range(0, count, 64 * step):
        some = rows[start : start + 64 * step]
        code = partial(_Coded.of, model, some, first + start)
        for chunk in map_chunks(code, some.shape[0], step, threads) if count > step else [code(0, count)]:
            fitted = _filed(fitted, chunk)
    stages = fitted.stages
    stages = stages._replace(fingerprints=stages.fingerprints.appended(hash_rows(vectors, first, len(vectors)), first))
    unlinked = len(stages.graph) - stages.graph.linked
    if unlinked >= _LINK_BATCH and not quick:
        stages = stages._replace(graph=link_next(stages, vectors, 2 * count + _LINK_BATCH, threads))
    return fitted._replace(stages=stages, drifted=fitted.drifted or (quick and unlinked > _UNLINKED * fitted.rows))


def _filed(fitted: Fitted, chunk: _Coded) -> Fitted:
    (model, lists, fingerprints, outliers, narrow, graph), count = fitted.stages, len(chunk.rows)
    lists, longest_tail = lists.appended(chunk.buckets, chunk.codes, chunk.rows)
    narrow, graph = narrow.appended(model.space.frame, chunk.working), graph.appended(count) if len(graph) else graph

    if outliers.lists.was_interrupted:
        outliers = replace(outliers, lists=outliers.lists.without_tail(chunk.rows[0]))
    odd, mild = ((chunk.scores > limits).any(axis=1) for limits in (outliers.limits[:2], outliers.limits[2:]))
    share = float(np.maximum(odd, _MILD * mild).mean())
    outlier_share = fitted.outlier_share + (share - fitted.outlier_share) * min(count / _RECENT, 1)
    if outlier_share > _NEW_KIND:
        odd = mild
    if odd.any():
        origin = np.zeros((np.count_nonzero(odd), 1), np.int32)
        codes = encode(model.at_origin, chunk.working[odd], chunk.projected[odd], origin)
        outliers = replace(outliers, lists=outliers.lists.appended(origin, codes, chunk.rows[odd])[0])

    drift = fitted.drift + float(np.minimum(chunk.scores[:, 0], 4).sum()) - count
    fitted = fitted._replace(
        stages=Stages(model, lists, fingerprints, outliers, narrow, graph), drift=drift, outlier_share=outlier_share
    )
    if not fitted.drifted and _has_drifted(fitted, int(chunk.rows[-1]) + 1 - fitted.rows, longest_tail):
        return fitted._replace(drifted=True)
    return fitted


def _has_drifted(fitted: Fitted, added: int, longest_tail: int) -> bool:
    """Whether the added rows lie far from their buckets' centres, or crowd into one bucket."""
    enough = max(_DRIFT * fitted.rows, SMALLEST)
    if added < enough:
        return False
    usual = 4 * len(fitted.model.spreads) / fitted.rows  # a centre is a little nearer to the rows that made it
    if fitted.drift - usual * added > enough:
        return True
    if longest_tail <= enough:
        return False
    largest_share = np.diff(fitted.lists.starts).max() / len(fitted.lists.packed.data)
    return bool(longest_tail > max(enough, 2 * added * largest_share))
