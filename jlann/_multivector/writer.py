"""Making the next snapshot of an index of sets."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jlann._base import inputs
from jlann._base.progress import progress_bar
from jlann._index import writer as core
from jlann._multivector import design
from jlann._multivector.calibrate import SAMPLE, measure
from jlann._multivector.candidates import Candidates
from jlann._multivector.documents import Documents
from jlann._multivector.sample import Sample, held_out
from jlann._multivector.sets import Sets
from jlann._multivector.snapshot import Fitted, Snapshot

SMALLEST = 500  # fewer documents are searched exactly
_GROWTH = 2.0  # a refit is due at this many rows, against those that were fitted: less is more refits, for less gain


class Writer(NamedTuple):
    """Makes an index's next snapshot from its current one. Its methods mean what those of an `Index`'s writer do."""

    threads: int | None
    progress: bool

    @property
    def smallest(self) -> int:
        return SMALLEST

    @staticmethod
    def checked(old: Snapshot, sets: Sets) -> Sets:
        inputs.check_shape((sets.dim,), old.options.dim, "vectors")  # the file may just have been replaced
        return sets  # `Documents` checks their numbers as it stores them

    def stored(self, old: Snapshot, sets: Sets) -> dict[str, Documents]:
        documents = replace(old.documents, vectors=core.with_room(old.documents.vectors))
        return {"documents": documents.appended(sets, old.options, self.threads, self.progress)}

    def filed(self, old: Snapshot, new: Snapshot, sets: Sets | None, dead: np.ndarray, quick: bool) -> Snapshot:
        if old.fitted is None:
            return new
        candidates, first = old.fitted.candidates, old.ids.count
        if len(removed := dead[dead < first]):
            candidates = candidates.without(removed, self.threads)
        if len(added := np.setdiff1d(np.arange(first, new.ids.count), dead, assume_unique=True)):
            candidates = candidates.added(new.documents, added, self.threads)
        return replace(new, fitted=old.fitted._replace(candidates=candidates))

    @staticmethod
    def is_due(new: Snapshot) -> bool:
        if not new.fitted:
            return new.ids.live >= SMALLEST or core.has_many_dead(new.ids)
        outgrown = new.ids.count >= _GROWTH * new.fitted.rows
        return outgrown or core.has_many_dead(new.ids) or core.Writer.is_due(new.fitted.candidates.encodings._snapshot)

    def calibrated(self, old: Snapshot, queries: list[np.ndarray]) -> Snapshot:
        inputs.check_shape(queries[0].shape, old.options.dim, "queries")
        if old.fitted is None:
            return replace(old, queries=queries)
        candidates, documents, live = old.fitted.candidates, old.documents, old.ids.live_rows()
        sample = Sample.given(queries, documents, live, self.threads)
        if old.encoder is None:
            encoder = design.choose(documents, sample, np.random.default_rng(old.options.seed))
            if encoder._settings() != candidates.encoder._settings():
                candidates = Candidates.of(encoder, documents, old.options.seed, self.threads, self.progress)
                if len(dead := np.setdiff1d(np.arange(len(documents)), live, assume_unique=True)):
                    candidates = candidates.without(dead, self.threads)
        fitted = Fitted(candidates, measure(candidates, [sample], self.threads), old.fitted.rows)
        return replace(old, fitted=fitted, queries=queries)

    def refitted(self, old: Snapshot) -> Snapshot:
        documents, live = old.documents, old.ids.live_rows()
        if len(live) < len(documents):
            documents = documents.gathered(live, self.threads)
        else:
            documents = Documents(core.unshared(documents.vectors), core.own_tail(documents.bounds))
        fitted = self._fit(old, documents) if len(documents) >= SMALLEST else None
        fields = old.fields.gathered(live)
        return replace(old, documents=documents, ids=old.ids.compacted(), fitted=fitted, fields=fields)

    @staticmethod
    def packed(new: Snapshot, sets: Sets) -> tuple[np.ndarray, np.ndarray]:
        vectors = core.narrowed(new.documents.vectors, sets.checked(0, len(sets)))
        return np.diff(sets.bounds) * sets.dim, vectors

    @staticmethod
    def unpacked(old: Snapshot, count: int, sizes: np.ndarray, values: np.ndarray) -> Sets:
        dim = old.options.dim
        if len(sizes) != count or not 0 < sizes.min() <= sizes.max() <= len(values):
            raise ValueError("a record's sets have the wrong sizes")
        return Sets(values.reshape((sizes // dim).sum(), dim), sizes // dim)

    def _fit(self, old: Snapshot, documents: Documents) -> Fitted:
        rng = np.random.default_rng(old.options.seed)
        with progress_bar(self.progress, "sampling neighbours", len(documents)):
            if old.queries:
                samples = [Sample.given(old.queries, documents, np.arange(len(documents)), self.threads)]
            else:
                samples = held_out(documents, SAMPLE, rng, self.threads)
            encoder = old.encoder or design.choose(documents, samples[-1], rng)
        candidates = Candidates.of(encoder, documents, old.options.seed, self.threads, self.progress)
        with progress_bar(self.progress, "calibrating", len(samples[-1].queries)):
            return Fitted(candidates, measure(candidates, samples, self.threads), len(documents))
