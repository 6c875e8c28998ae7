"""Sample queries and their true neighbours: what an index is designed and calibrated by.

A row makes too easy a query: its document's other chunks, or its near-copies, are in the index and lie in its own
bucket. So rows are also made into harder queries, and the index is taught on all the kinds together.
"""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from jlann._stages.common import bitmap
from jlann._stages.common.metric import COSINE, IP, L2
from jlann._stages.common.storage import SPARSE, Store
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.exact.sieve import search_many
from jlann._stages.project.frame import Frame

SAMPLE = 1000
NEIGHBOURS = 100  # the largest k that is measured
_KNOWN = 2 * NEIGHBOURS  # true neighbours kept for each query: those past k spare its trace most scans
_MOST_HIDDEN = 200  # nearest rows
_FILTER_SHARE, _NARROW_SHARE = 0.6, 0.1
_UNCHANGED = 0.5  # the share of the sample's rows that are asked as they are
_REGIONS = (0.0, 0.35), (0.7, 0.9)  # as quantiles of the rows, by their buckets' numbers
_OCTAVES = 6  # of squared distance, in one level of scale
_RARE_SAMPLE, _MOST_RARE = 100, 6  # queries for a level that the sample hardly has, and how many such levels get them
_EXTRA = 200  # queries of a kind that only some indexes need
_DENSE_RADIUS = 0.05  # of a dense spot's buckets, against the rows' usual distance from the mean
_ALL = np.zeros(0, np.int32)  # as an exact search's list of rows


class Sample(NamedTuple):
    """Queries of one kind."""

    kind: str
    queries: Any
    skip: np.ndarray  # for each query, the rows that count as absent, padded with −1
    hidden: np.ndarray  # a bitmap of the rows that no query may return
    rows: np.ndarray
    distances: np.ndarray

    def part(self, which: slice | np.ndarray) -> "Sample":
        queries, skip, rows, distances = (x[which] for x in (self.queries, self.skip, self.rows, self.distances))
        return Sample(self.kind, queries, skip, self.hidden, rows, distances)

    def keys(self, metric: int) -> np.ndarray:
        return self.distances.astype(np.float64) ** (2 if metric == L2 else 1)


class Sampler(NamedTuple):
    """Makes samples for the rows of a store that are not `dead`."""

    vectors: Store
    dead: np.ndarray
    frame: Frame
    rng: np.random.Generator
    threads: int | None

    def samples(self, own: np.ndarray, given: Any) -> list[Sample]:
        """Samples of each kind, the usual queries first: those `given`, or for None the rows `own` as they are.

        Each of those rows counts as absent for the queries that are made from it.
        """
        unchanged, own = int(_UNCHANGED * len(own)), own.astype(np.int32)[:, None]
        if given is None:
            return self._made_from(own, unchanged)
        no_rows = np.full((given.shape[0], 1), -1, np.int32)
        return self._with_rows_hidden("given", given, no_rows) + self._made_from(own[: len(own) // 2], unchanged // 2)

    def at_rare_scales(self, scales: np.ndarray, sampled: np.ndarray) -> list[Sample]:
        """Rows from places far denser or sparser than any that the `sampled` rows cover well, a sample for each.

        `scales` has, for every row, the typical squared distance around it.
        """
        levels = (np.log2(np.maximum(scales, 1e-30) / max(np.median(scales[sampled]), 1e-30)) / _OCTAVES).round()
        found, sizes = np.unique(levels, return_counts=True)
        rare = [level for level in found[sizes >= _RARE_SAMPLE] if (levels[sampled] == level).sum() < _RARE_SAMPLE]
        rare = sorted((level for level in rare if level), key=abs)[-_MOST_RARE:]
        picks = [self.rng.choice(np.flatnonzero(levels == level), _RARE_SAMPLE, replace=False) for level in rare]
        if not picks:
            return []
        own = np.concatenate(picks).astype(np.int32)
        whole = self._solved("rare", self.vectors.take(own), own[:, None], _KNOWN)
        return [whole.part(slice(at, at + _RARE_SAMPLE)) for at in range(0, len(own), _RARE_SAMPLE)]

    def beside_dense_spots(self, scales: np.ndarray) -> list[Sample]:
        """Rows of dense spots, moved a little way out of them. The usual noise would take them much further."""
        dense = np.flatnonzero((scales > 0) & (scales < _DENSE_RADIUS**2))
        if self.frame.metric == IP or self.vectors.format == SPARSE or len(dense) < max(len(scales) / 100, _EXTRA):
            return []
        own = self.rng.choice(dense, _EXTRA, replace=False).astype(np.int32)
        lengths = np.sqrt(scales[own, None]) * 10 ** self.rng.uniform(0, 1.5, (_EXTRA, 1))
        return [self._solved("beside a spot", self._moved(self.vectors.take(own), lengths), own[:, None], _KNOWN)]

    def in_any_direction(self) -> list[Sample]:
        """Under ip, queries that owe nothing to the rows; and half of them under a narrow random filter.

        Most of such a query may lie outside the rows' span, which makes all its products small, and puts the buckets
        in a worse order than for any query that is made from rows.
        """
        if self.frame.metric != IP or self.vectors.format == SPARSE:
            return []
        queries = self.rng.standard_normal((_EXTRA, self.vectors.dim), np.float32)
        sample = self._solved("any direction", queries, np.full((_EXTRA, 1), -1, np.int32), _KNOWN)
        kept = self.rng.random(len(self.vectors), np.float32) < _NARROW_SHARE
        return [sample, *self._among("narrow", sample.part(slice(_EXTRA // 2)), kept)]

    def of_regions(self, sample: Sample, buckets: np.ndarray) -> list[Sample]:
        """Some of a sample's queries under filters that keep one region each, which most of the queries lie outside.

        `buckets` has a bucket for every row. Those with near numbers are near each other.
        """
        samples = []
        for number, (low, high) in enumerate(np.quantile(buckets[:: 1 + len(buckets) // 10_000], _REGIONS)):
            some = sample.part(np.arange(number, len(sample.rows), 5))
            samples += self._among("region", some, (low <= buckets) & (buckets <= high))
        return samples

    def _among(self, kind: str, sample: Sample, kept: np.ndarray) -> list[Sample]:
        """The sample's queries under a filter, unless that keeps too few rows."""
        kept = kept & ~bitmap.unpack(self.dead, len(kept))
        if np.count_nonzero(kept) <= _KNOWN:
            return []
        among = self._replace(dead=bitmap.pack(~kept))
        return [among._solved(kind, sample.queries, sample.skip, _KNOWN, np.flatnonzero(kept))]

    def _made_from(self, own: np.ndarray, unchanged: int) -> list[Sample]:
        samples = self._with_rows_hidden("rows", self.vectors.take(own[:unchanged, 0]), own[:unchanged])
        if self.frame.metric != IP:
            samples.append(_with_own_rows(samples[0].part(slice(unchanged // 2, None))))
        count = (len(own) - unchanged) // 5
        plain, own = samples[0].part(slice(count)), own[unchanged:][: 4 * count]
        a, b, c, d = (self.vectors.take(some) for some in np.split(own[:, 0], 4))
        neighbours = self.vectors.take(plain.rows[np.arange(count), self.rng.integers(0, plain.rows.shape[1], count)])
        kinds = {
            "masked": self._masked(a),
            "noisy": self._noisy(b, -0.7, 1),
            "central": self._noisy(self._mixed((0.2, a), (-0.1, c)), -1.5, -0.7),
            "between": self.between(c, d),
            "random": self._mixed((0.5, d), (-0.5, a), (0.5, b), (-0.5, c)),
            "difference": self._mixed((1, self.vectors.take(plain.skip[:, 0])), (-1, neighbours)),
        }
        made = self._solved(
            "",
            _stacked(list(kinds.values())),
            np.vstack([own[: 2 * count], own[:count], own[2 * count :], plain.skip]),
            _KNOWN,
        )
        parts = (made.part(slice(at, at + count)) for at in range(0, len(made.rows), count))
        return samples + [part._replace(kind=kind) for part, kind in zip(parts, kinds, strict=True)]

    def _solved(self, kind: str, queries: Any, skip: np.ndarray, depth: int, listed: np.ndarray = _ALL) -> Sample:
        metric, depth = self.frame.metric, min(depth, len(self.vectors) - int(np.unpackbits(self.dead).sum()) - 1)
        queries, plan = (
            _in_range(queries, metric),
            ExactPlan(self.vectors, metric, listed.astype(np.int32), self.dead, depth),
        )
        rows, distances = search_many(plan, self.frame, queries, self.threads, skip)
        return Sample(kind, queries, skip, self.dead, rows.astype(np.int32), distances)

    def _with_rows_hidden(self, kind: str, queries: Any, skip: np.ndarray) -> list[Sample]:
        """The queries; the same without their nearest rows; and some of them under a random filter."""
        deep = self._solved(kind, queries, skip, _KNOWN + _MOST_HIDDEN)
        count, depth = deep.rows.shape
        known = min(_KNOWN, depth)
        places = np.arange(depth)
        absent = np.exp(self.rng.uniform(0, np.log(depth - known + 1), (count, 1))).astype(int).clip(0, depth - known)
        nearest = np.where(places < absent, deep.rows, -1)[:, : depth - known].astype(np.int32)
        filtered = self.rng.random(len(self.vectors), np.float32) > _FILTER_SHARE
        hidden = bitmap.pack(filtered | bitmap.unpack(self.dead, len(filtered)))

        def keeping(kept: np.ndarray, **changes: Any) -> Sample:
            at = np.argsort(~kept, axis=1, kind="stable")[:, :known]
            at = np.maximum.accumulate(at, axis=1)  # if too few are kept, the last is repeated
            rows, distances = (np.take_along_axis(x, at, axis=1) for x in (deep.rows, deep.distances))
            return deep._replace(rows=rows, distances=distances, **changes)

        return [
            keeping(np.ones((count, depth), bool)),
            keeping(places >= absent, kind="without nearest", skip=np.hstack([skip, nearest])),
            keeping(~filtered[deep.rows], kind="filtered", hidden=hidden).part(slice(count // 2)),
        ]

    def between(self, rows: Any, others: Any) -> Any:
        return self._mixed((0.5, rows), (0.5, others))

    def _masked(self, rows: Any) -> Any:
        """Each row with a random half or so of its numbers left out."""
        if self.vectors.format == SPARSE:
            rows = rows.copy()
            rows.data *= self.rng.random(len(rows.data)) < 0.5
            return rows
        mean = self.frame.mean[: self.frame.dim]
        centred = self.frame.metric != COSINE and np.linalg.norm(mean) * self.frame.scale > 3  # zero would be absurd
        kept = self.rng.random(rows.shape) < self.rng.uniform(0.2, 0.8, (len(rows), 1))
        return np.where(kept, rows, mean if centred else 0).astype(np.float32)

    def _noisy(self, rows: Any, low: float, high: float) -> Any:
        """Each row, moved at random by 10^low to 10^high times the rows' usual distance from the mean."""
        if self.vectors.format == SPARSE:
            return self._mixed((1, rows), (0.3, rows[self.rng.permutation(rows.shape[0])]))
        return self._moved(rows, 10 ** self.rng.uniform(low, high, (len(rows), 1)))

    def _moved(self, rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Each row, moved in a random direction by about its length, which is in the working scale."""
        steps = lengths / self.frame.scale * self.rng.standard_normal(rows.shape) / rows.shape[1] ** 0.5
        return _as_floats(self._mixed((1, rows)) + steps)

    def _mixed(self, *parts: tuple[float, Any]) -> Any:
        """The mean of all rows, plus a weighted sum of these rows' offsets from it."""
        if self.vectors.format == SPARSE:
            return reduce(add, (np.float32(weight) * rows for weight, rows in parts))
        mixed = mean = self.frame.mean[: self.frame.dim]
        for weight, rows in parts:
            rows = rows.astype(np.float64)
            if self.frame.metric == COSINE:
                rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
            mixed = mixed + weight * (rows - mean)
        return _as_floats(mixed)


def sample_size(vectors: Store) -> int:
    """About SAMPLE rows are made into queries: more where their true neighbours are cheap to find."""
    numbers = vectors.nbytes * 8 if vectors.format == SPARSE else len(vectors) * vectors.dim
    return min(int(np.clip(4e10 / numbers, SAMPLE, 1.5 * SAMPLE)), len(vectors) // 3)


def _with_own_rows(sample: Sample) -> Sample:
    """Rows as queries that find themselves."""
    rows, distances = np.hstack([sample.skip, sample.rows[:, :-1]]), np.pad(sample.distances[:, :-1], ((0, 0), (1, 0)))
    return sample._replace(kind="stored", skip=np.full_like(sample.skip, -1), rows=rows, distances=distances)


def _as_floats(rows: np.ndarray) -> np.ndarray:
    return rows.clip(-3e38, 3e38).astype(np.float32)


def _stacked(parts: list[Any]) -> Any:
    if isinstance(parts[0], np.ndarray):
        return np.vstack(parts)
    from scipy import sparse

    return sparse.csr_array(sparse.vstack(parts))


def _in_range(queries: Any, metric: int) -> Any:
    """Under ip a query's length does not matter, so each is scaled to keep its products within float32."""
    if metric != IP or not isinstance(queries, np.ndarray):
        return queries
    return np.ldexp(queries, -np.frexp(np.abs(queries).max(axis=1, keepdims=True))[1])
