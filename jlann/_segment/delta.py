"""Rows that are added to buckets after those were built.

They are first *coded*, with the projection and the centres that the other rows shaped, and then *filed* at the ends of
their buckets. Coding is the slow step, so the log keeps its result, and a reader only files.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jlann._base.threads import map_chunks
from jlann._calibration.stages import Stages
from jlann._fitting.budget import SMALLEST
from jlann._fitting.fit import Fitted
from jlann._fitting.linking import CHOSEN, links_for_next
from jlann._fitting.passes import chunk_rows
from jlann._segment.protocol import Coded
from jlann._simd import Bytes, FloatRows, Floats, inline, kernel
from jlann._stages.bucket.fingerprints import hash_rows
from jlann._stages.bucket.outliers import outlier_scores
from jlann._stages.common.storage import Store
from jlann._stages.scan.blocks import HEAD
from jlann._stages.scan.codes import encode

DRIFT = 0.05  # rows unlike those that were fitted, against those, at which a merge is due
_LINK_BATCH = 32  # rows: every search measures those that wait, and linking one alone would cost several times more
_CHUNK = 256  # rows that are coded, and judged as outliers, together
_RECENT = 200  # added rows, over which the share of outliers is averaged
_NEW_KIND = 0.1  # a larger share shows that a new kind of row is coming in, so that milder cases count too
# What such a case adds to that share. Where dense spots put the limits for outliers far out, a new kind has no others.
_MILD = 0.25


class Delta(NamedTuple):
    stages: Stages  # the built ones, with the added rows in their tails
    count: int  # type: ignore[assignment]  # of all the rows that those hold
    drift: float = 0.0  # by how many spreads the added rows lie further from their centres than usual, summed
    outlier_share: float = 0.0  # of the latest added rows; mild cases count in part

    def extended(self, vectors: Store, logged: Coded | None, threads: int | None) -> tuple["Delta", Coded]:
        """With the last rows of `vectors`, which it lacks. Rows that the log has no links for wait for a later call."""
        added = len(vectors) - self.count
        if logged and len(logged.codes):
            entries = logged.codes.view(_entry_type(self.stages)).reshape(added)
        else:
            entries = self._coded(vectors, threads)
        delta = self._filed(entries, vectors) if added else self
        graph = delta.stages.graph
        if logged:
            links = logged.links.view(np.int32).reshape(-1, CHOSEN)
        elif len(graph) and len(vectors) - len(graph) >= _LINK_BATCH:
            links = links_for_next(delta.stages, vectors, 2 * added + _LINK_BATCH, threads)
        else:
            return delta, Coded(entries.view(np.uint8))
        if len(links):
            if not 0 < len(graph) <= len(vectors) - len(links):
                raise ValueError("there are links for rows that have no use for them")
            delta = delta._replace(stages=delta.stages._replace(graph=graph.appended(links, len(vectors))))
        return delta, Coded(entries.view(np.uint8), links.view(np.uint8).ravel())

    def has_drifted(self, fitted: Fitted) -> bool:
        """Whether the added rows lie far from their buckets' centres, or crowd into one bucket."""
        added, enough, lists = self.count - fitted.rows, max(DRIFT * fitted.rows, SMALLEST), self.stages.lists
        if added < enough:
            return False
        usual = 4 * len(fitted.model.spreads) / fitted.rows  # a centre is a little nearer to the rows that made it
        if self.drift - usual * added > enough:
            return True
        if (longest_tail := lists.tail.sizes.max()) <= enough:
            return False
        largest_share = np.diff(lists.starts).max() / len(lists.packed.data)
        return bool(longest_tail > 2 * added * largest_share)

    def _coded(self, vectors: Store, threads: int | None) -> np.ndarray:
        """An entry for each of the rows that it lacks."""
        model, codes4 = self.stages.model, self.stages.codes4
        entries = np.zeros(len(vectors) - self.count, _entry_type(self.stages))

        def code(start: int, stop: int) -> None:
            working, projected = model.space.apply(vectors.take(self.count + np.arange(start, stop)))
            some, buckets = entries[start:stop], model.buckets_of(working, projected)
            some["buckets"], some["scores"] = buckets, outlier_scores(model, working, buckets)
            some["codes"] = encode(model, working, projected, buckets).reshape(some["codes"].shape)
            if len(codes4):
                some["codes4"] = codes4.encode(model.space.frame, working)

        step = min(chunk_rows(len(model.space.frame.mean)), _CHUNK)
        if len(entries) > step:
            map_chunks(code, len(entries), step, threads)
        elif len(entries):
            code(0, len(entries))
        scores, flags, share = (
            np.ascontiguousarray(entries["scores"]),
            np.empty(len(entries), np.uint8),
            self.outlier_share,
        )
        for at in range(0, len(entries), _CHUNK):
            share = _judge(scores[at : at + _CHUNK], self.stages.outliers.limits, share, flags[at : at + _CHUNK])
        entries["is_outlier"] = flags
        return entries

    def _filed(self, entries: np.ndarray, vectors: Store) -> "Delta":
        model, lists, fingerprints, outliers, codes4, graph = self.stages
        rows, scores = np.arange(self.count, len(vectors), dtype=np.int32), np.ascontiguousarray(entries["scores"])
        codes = np.ascontiguousarray(entries["codes"]).reshape(-1, entries["codes"].shape[2])
        lists = lists.before(self.count).appended(np.ascontiguousarray(entries["buckets"]), codes, rows)
        fingerprints = fingerprints.appended(hash_rows(vectors, self.count, len(vectors)), self.count)

        odd_lists, odd_rows = outliers.lists.before(self.count), rows[entries["is_outlier"] != 0]
        for odd in (odd_rows[at : at + _CHUNK] for at in range(0, len(odd_rows), _CHUNK)):
            origin = np.zeros((len(odd), 1), np.int32)
            codes = encode(model.at_origin, *model.space.apply(vectors.take(odd)), origin)
            odd_lists = odd_lists.appended(origin, codes, odd)
        if odd_lists is not outliers.lists:
            outliers = replace(outliers, lists=odd_lists)

        share = _judge(scores[-_RECENT:], outliers.limits, self.outlier_share, np.empty(_RECENT, np.uint8))
        stages = Stages(model, lists, fingerprints, outliers, codes4.appended(entries["codes4"]), graph)
        return Delta(stages, len(vectors), self.drift + _drift(scores), share)


@kernel
def _judge(scores: FloatRows, limits: Floats, share: float, is_outlier: Bytes) -> float:
    """Flag the outliers among the next rows, and return the share after them."""
    theirs = 0.0
    for i in range(len(scores)):
        theirs += 1.0 if _is_past(scores[i], limits[:2]) else _MILD * _is_past(scores[i], limits[2:])
    share += (theirs / len(scores) - share) * min(len(scores) / _RECENT, 1.0)
    for i in range(len(scores)):
        is_outlier[i] = _is_past(scores[i], limits[2:] if share > _NEW_KIND else limits[:2])
    return share


@inline
def _is_past(scores: Floats, limits: Floats) -> bool:
    return scores[0] > limits[0] or scores[1] > limits[1]


@kernel
def _drift(scores: FloatRows) -> float:
    """In whole 1024ths, which add up exactly however the rows were divided into calls."""
    parts = 0
    for i in range(len(scores)):
        parts += int(1024 * scores[i, 0] + 0.5) if 0 <= scores[i, 0] < 4 else 4096
    return parts / 1024 - len(scores)


def _entry_type(stages: Stages) -> Any:
    code_bytes, codes4 = HEAD + stages.model.space.code_bits // 8, stages.codes4
    return _entry_of(stages.model.copies, code_bytes, codes4.codes.base.shape[1] if len(codes4) else 0)


@lru_cache
def _entry_of(copies: int, code_bytes: int, code4_bytes: int) -> Any:
    """All that coding gives for one row, as the log has it."""
    return np.dtype(
        [
            ("buckets", "<i4", (copies,)),
            ("scores", "<f4", (2,)),
            ("is_outlier", "<u4"),
            ("codes", "u1", (copies, code_bytes)),
            ("codes4", "u1", (code4_bytes,)),
        ]
    )
