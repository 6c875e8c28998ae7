"""`eval --against`: the true neighbours among the vectors that an index was built from, before it rounded them."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from jlann import _read
from jlann._base import inputs
from jlann._cli import console, indexes, sources
from jlann._cli.scoring import Trial, Truth
from jlann._read import Source
from jlann._search.graph import without_own
from jlann._stages.common import bitmap
from jlann._stages.common.predicate import UNLISTED
from jlann._stages.common.storage import FLOAT32, Store
from jlann._stages.exact.rows import ExactPlan
from jlann._stages.exact.sieve import search_many
from jlann._stages.project.frame import Frame

_NUMBERS_AT_ONCE = 1 << 24
_COMPARED = 200  # rows, to see that the file is the right one


class Originals:
    """A file with a row for each id of an index. It may have others too, and is read a part at a time."""

    def __init__(self, index: Any, args: Namespace) -> None:
        if indexes.holds_sets(index) or index._options.is_binary or index.info().get("stored_as") == "sparse":
            raise ValueError(f"--against is for single dense vectors of numbers, which {args.index} does not hold")
        about = Namespace(**{**vars(args), "inputs": [args.against]})
        with sources.reading(about):
            self._source: Source = _read.open_vectors(about.inputs, origin=index._origin, load=indexes.load)
        sources.check_fits(self._source, index, about)
        self._index, self._progress = index, args.progress
        self.ids = np.arange(self._source.count) if self._source.ids is None else self._source.ids
        kinds_differ = (self.ids.dtype == object) != (index.ids.dtype == object)
        if len(missing := index.ids if kinds_differ else index.ids[~_among(index.ids, self.ids)]):
            raise ValueError(f"{args.against} has no row with the id {missing.item(0)!r}, which {args.index} has")
        self._rows = np.flatnonzero(_among(self.ids, index.ids))
        self._by_id = np.argsort(self.ids, kind="stable")
        ids, own = self.sample(_COMPARED)
        stored, own = (self._compared(rows) for rows in (index.get(ids), own))
        allowed = 0.5 * np.square(stored - np.roll(own, 1, axis=0)).sum() + 1e-4 * np.square(own).sum()
        if np.square(stored - own).sum() > allowed and len(ids) > 1:
            raise ValueError(f"the rows of {args.against} are not those that {args.index} has under the same ids")

    def _compared(self, rows: np.ndarray) -> np.ndarray:
        rows = rows.astype(np.float64)
        if self._index.metric != "cosine":
            return rows
        return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-300)

    def _distances(self, queries: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """From each query to the original rows of its own ids."""
        rows, found = self._by_id[self.ids.searchsorted(ids, sorter=self._by_id)], np.empty(ids.shape)
        step = max(_NUMBERS_AT_ONCE // (ids.shape[1] * self._index.dim), 1)
        for at in (slice(start, start + step) for start in range(0, len(ids), step)):
            distinct, which = np.unique(rows[at], return_inverse=True)
            x = self._compared(_dense(self._source.vectors[distinct]).astype(np.float32))[which.reshape(rows[at].shape)]
            q = self._compared(queries[at, None])
            products = (self._index.metric == "cosine") - (x * q).sum(axis=2)
            found[at] = np.linalg.norm(x - q, axis=2) if self._index.metric == "l2" else products
        return found

    def sample(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The ids and vectors of some of the index's rows."""
        rows = np.random.default_rng(0).choice(self._rows, min(count, len(self._rows)), replace=False)
        return self.ids[rows], np.concatenate([self._read(row, row + 1) for row in rows.tolist()])

    def truth(self, trial: Trial) -> Truth:
        index, k, step = self._index, trial.k, max(_NUMBERS_AT_ONCE // self._index.dim, 1)
        is_wanted = _among(self.ids, index.ids if trial.where is None else index.select(trial.where))
        queries, metric, kept = (
            trial.queries.batch(0, len(trial.queries)),
            index._options.metric_code,
            k + (trial.own is not None),
        )
        rows: np.ndarray = np.zeros((len(queries), 0), np.int64)
        distances: np.ndarray = rows.astype(np.float32)
        with console.bar("searching the originals", len(self.ids), self._progress) as bar:
            for start in range(0, len(self.ids), step):
                if len(wanted := np.flatnonzero(is_wanted[start : start + step])):
                    part = self._read(start, start + step)[wanted]
                    store = Store.of(FLOAT32, index.dim, part.view(np.uint8))
                    plan = ExactPlan(store, metric, UNLISTED, bitmap.EMPTY, min(kept, len(part)))
                    found, far = search_many(plan, Frame.fit(metric, part[:1000]), queries, trial.threads)
                    rows, distances = np.hstack([rows, start + wanted[found]]), np.hstack([distances, far])
                    best = np.argsort(distances, axis=1, kind="stable")[:, :kept]
                    rows, distances = (np.take_along_axis(some, best, axis=1) for some in (rows, distances))
                bar.update(min(step, len(self.ids) - start))
        ids = self.ids[rows]
        if trial.own is not None:
            ids, distances = without_own(trial.own, ids, distances)
        return Truth(ids, self._distances(queries, ids[:, -1:])[:, 0], partial(self._distances, queries))

    def _read(self, start: int, stop: int) -> np.ndarray:
        with sources.locating(self._source, start):
            return self._index._options.checked_queries(_dense(self._source.vectors[start:stop]))[0]


def _dense(rows: Any) -> Any:
    return rows.toarray() if inputs.is_sparse(rows) else rows


def _among(ids: np.ndarray, others: np.ndarray) -> np.ndarray:
    if ids.dtype != object:
        return np.isin(ids, others)
    return np.fromiter(map(set(others).__contains__, ids), bool, len(ids))  # numpy would compare every pair
