"""Sample queries and their true neighbours: what an index is designed and calibrated by.

The usual queries are those that the user gave, or else rows. A row makes an easy query: its document's other chunks,
or its near-copies, are in the index and lie in its own bucket. So rows are also made into harder queries.
"""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from jlann._base.threads import Advance
from jlann._stages.common import bitmap
from jlann._stages.common.metric import COSINE, IP, is_binary, keys_of
from jlann._stages.common.storage import SPARSE, Store
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.exact.sieve import search_many
from jlann._stages.project.frame import Frame

SAMPLE = 1000
NEIGHBOURS = 100  # the largest k that is measured
_KNOWN = 2 * NEIGHBOURS  # true neighbours kept for each query: those past k spare its trace most scans
_MOST_HIDDEN = 200  # nearest rows
_NARROW_SHARE = 0.1
_REGIONS = (0.0, 0.5), (0.7, 0.9)  # as quantiles of the rows, by their buckets' numbers
_OCTAVES = 6  # of squared distance, in one level of scale
_RARE_SAMPLE, _MOST_RARE = 100, 6  # queries for a level that the sample hardly has, and how many such levels get them
_EXTRA = 200  # queries of each kind but the usual one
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
        return keys_of(metric, self.distances.astype(np.float64))


class Sampler(NamedTuple):
    """Makes samples for the rows of a store that are not `dead`."""

    vectors: Store
    dead: np.ndarray
    frame: Frame
    rng: np.random.Generator
    threads: int | None
    advance: Advance = None

    def samples(self, own: np.ndarray, given: Any) -> list[Sample]:
        """Samples of each kind, the usual queries first: those `given`, or for None the rows `own` as they are.

        Each of those rows counts as absent for the queries that are made from it.
        """
        own = own[:SAMPLE, None].astype(np.int32)
        if given is None:
            return self._with_rows_hidden("rows", self.vectors.take(own[:, 0]), own) + self._made_from(own)
        return self._with_rows_hidden("given", given, _no_rows(given)) + self._made_from(own)

    def completed(self, samples: list[Sample], buckets: np.ndarray, spreads: np.ndarray | None) -> list[Sample]:
        """With the kinds that need each row's bucket, and the buckets' spreads if they have their own."""
        usual, more = samples[0], self._of_regions(samples[0], buckets)
        if usual.kind == "given":
            return samples + more
        if spreads is not None:
            more += self._at_rare_scales(buckets, spreads, usual.skip[:, 0]) + self._beside_dense_spots(
                buckets, spreads
            )
        if self.frame.metric == IP and self.vectors.format != SPARSE:  # a filter makes any direction harder still
            kept = self.rng.random(len(buckets), np.float32) < _NARROW_SHARE
            more += self._among("narrow filter", samples[-1], kept)
        return samples + more

    def _at_rare_scales(self, buckets: np.ndarray, spreads: np.ndarray, sampled: np.ndarray) -> list[Sample]:
        """Rows from places far denser or sparser than any that the `sampled` rows cover well, a sample for each."""
        usual = max(np.median(spreads[buckets[sampled]]), 1e-30)
        levels = ((np.log2(np.maximum(spreads, 1e-30)) - np.log2(usual)) / _OCTAVES).round().astype(np.int8)
        found, levels = np.unique(levels).tolist(), levels[buckets]
        rare = [level for level in found if (levels[sampled] == level).sum() < _RARE_SAMPLE <= (levels == level).sum()]
        rare = sorted((level for level in rare if level), key=abs)[-_MOST_RARE:]
        picks = [self.rng.choice(np.flatnonzero(levels == level), _RARE_SAMPLE, replace=False) for level in rare]
        if not picks:
            return []
        own = np.concatenate(picks).astype(np.int32)
        whole = self._solved("rare", self.vectors.take(own), own[:, None], _KNOWN)
        return [whole.part(slice(at, at + _RARE_SAMPLE)) for at in range(0, len(own), _RARE_SAMPLE)]

    def _beside_dense_spots(self, buckets: np.ndarray, spreads: np.ndarray) -> list[Sample]:
        """Rows of dense spots, moved a little way out of them."""
        dense = np.flatnonzero(((spreads > 0) & (spreads < _DENSE_RADIUS**2))[buckets])
        if self.frame.metric == IP or self.vectors.format == SPARSE or len(dense) < max(len(buckets) / 100, _EXTRA):
            return []
        if is_binary(self.frame.metric):  # whose least step leads out of any such spot
            return []
        own = self.rng.choice(dense, _EXTRA, replace=False).astype(np.int32)
        lengths = np.sqrt(spreads[buckets[own], None]) * 10 ** self.rng.uniform(0, 1.5, (_EXTRA, 1))
        return [self._solved("beside a spot", self._moved(self.vectors.take(own), lengths), own[:, None], _KNOWN)]

    def _of_regions(self, sample: Sample, buckets: np.ndarray) -> list[Sample]:
        """Some of a sample's queries under filters that keep one region each, which most of the queries lie outside.

        `buckets` has a bucket for every row. Those with near numbers are near each other.
        """
        samples = []
        for number, (low, high) in enumerate(np.quantile(buckets[:: 1 + len(buckets) // 10_000], _REGIONS)):
            some = sample.part(np.arange(len(sample.rows))[number : 2 * _EXTRA : 2])
            samples += self._among("region", some, (low <= buckets) & (buckets <= high))
        return samples

    def _among(self, kind: str, sample: Sample, kept: np.ndarray) -> list[Sample]:
        """The sample's queries under a filter, unless that keeps too few rows."""
        kept = kept & ~bitmap.unpack(self.dead, len(kept))
        if np.count_nonzero(kept) <= _KNOWN:
            return []
        among = self._replace(dead=bitmap.pack(~kept))
        return [among._solved(kind, sample.queries, sample.skip, _KNOWN, np.flatnonzero(kept))]

    def _made_from(self, own: np.ndarray) -> list[Sample]:
        """Queries that are unlike the rows, each in its own way."""
        picks = [own[self.rng.permutation(len(own))[:_EXTRA]] for _ in range(4)]
        a, b, c, d = (self.vectors.take(some[:, 0]) for some in picks)
        kinds = {"part blank": self._part_blank(a), "between": self.between(a, b)}
        if not is_binary(self.frame.metric):
            kinds["mixture"] = self._mixed((0.5, a), (-0.5, b), (0.5, c), (-0.5, d))
        if self.vectors.format != SPARSE:
            kinds["any direction"] = self._in_any_direction(a)
        made = self._solved("", _stacked(list(kinds.values())), np.tile(picks[0], (len(kinds), 1)), _KNOWN)
        parts = (made.part(slice(at, at + len(picks[0]))) for at in range(0, len(made.rows), len(picks[0])))
        return [part._replace(kind=kind) for part, kind in zip(parts, kinds, strict=True)]

    def _solved(self, kind: str, queries: Any, skip: np.ndarray, depth: int, listed: np.ndarray = _ALL) -> Sample:
        metric, depth = self.frame.metric, min(depth, len(self.vectors) - int(np.unpackbits(self.dead).sum()) - 1)
        queries, plan = (
            _in_range(queries, metric),
            ExactPlan(self.vectors, metric, listed.astype(np.int32), self.dead, depth),
        )
        rows, distances = search_many(plan, self.frame, queries, self.threads, skip, self.advance)
        return Sample(kind, queries, skip, self.dead, rows.astype(np.int32), distances)

    def _with_rows_hidden(self, kind: str, queries: Any, skip: np.ndarray) -> list[Sample]:
        """The queries; some of them without a few or many of their nearest rows; and some without very many."""
        deep = self._solved(kind, queries, skip, _KNOWN + _MOST_HIDDEN)
        known = min(_KNOWN, deep.rows.shape[1])
        most = deep.rows.shape[1] - known

        def without(kind: str, absent: np.ndarray) -> Sample:
            some, kept = deep.part(slice(len(absent))), absent[:, None] + np.arange(known)
            nearest = np.where(np.arange(absent.max()) < absent[:, None], some.rows[:, : absent.max()], -1)
            rows, distances = (np.take_along_axis(x, kept, axis=1) for x in (some.rows, some.distances))
            return Sample(kind, some.queries, np.hstack([some.skip, nearest]), some.hidden, rows, distances)

        count = len(deep.rows)
        few_or_many = np.exp(self.rng.uniform(0, np.log(most + 1), min(count, 2 * _EXTRA))).astype(int).clip(0, most)
        return [
            without(kind, np.zeros(count, int)),
            without("without nearest", few_or_many),
            without("without surroundings", np.full(min(count, _EXTRA), most)),
        ]

    def between(self, rows: Any, others: Any) -> Any:
        if is_binary(self.frame.metric):
            return np.where(self.rng.random(rows.shape) < 0.5, rows, others)
        return self._mixed((0.5, rows), (0.5, others))

    def _part_blank(self, rows: Any) -> Any:
        """Each row with half of its numbers left out: a run of them, which in an image or a signal belong together."""
        if self.vectors.format == SPARSE:
            rows = rows.copy()
            rows.data *= self.rng.random(len(rows.data)) < 0.5
            return rows
        mean = self.frame.mean[: self.frame.dim]
        centred = self.frame.metric != COSINE and np.linalg.norm(mean) * self.frame.scale > 3  # zero would be absurd
        centred &= not is_binary(self.frame.metric)
        kept = (np.linspace(0, 1, rows.shape[1], endpoint=False) + self.rng.random((len(rows), 1))) % 1 < 0.5
        return np.where(kept, rows, mean if centred else 0).astype(np.float32)

    def _in_any_direction(self, rows: np.ndarray) -> np.ndarray:
        """As many queries that owe nothing to the rows: as far from the mean as those, or under ip from the origin."""
        if self.frame.metric == IP:
            return self.rng.standard_normal(rows.shape, np.float32)
        if is_binary(self.frame.metric):
            return self.rng.permuted(rows, axis=0)
        return self._moved(self._mixed((0, rows)), np.ones(1))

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
    """How many rows are made into queries."""
    return min(SAMPLE, len(vectors) // 3)


def query_count(vectors: Store) -> int:
    """About how many queries `Sampler.samples` finds the neighbours of."""
    return sample_size(vectors) + 4 * min(_EXTRA, sample_size(vectors))


def _no_rows(queries: Any) -> np.ndarray:
    return np.full((queries.shape[0], 1), -1, np.int32)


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
